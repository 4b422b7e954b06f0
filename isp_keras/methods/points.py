"""The method `points`: the number, the positions and the strengths of point sources, off the grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import ndimage, special
from scipy.spatial.distance import cdist

from isp_keras.inverse.coarse import coarse_grid
from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.data_term import sensor_operator
from isp_keras.inverse.formulation import by_sensors
from isp_keras.inverse.point_fit import WIDTH_TERMS, PointFit, PointModel
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.physics.grid import Grid, deposit
from isp_keras.settings import Settings
from isp_keras.utils.progress import task_bar

# The default limit on the number of points.
_MAX_POINTS = 30
# The probability that noise alone adds a point, anywhere in the region.
_FALSE_ALARM_RATE = 1e-3
# Before the search gives up, it tries this many places for a new point, or this many points to remove.
_TRIALS = 3
# The second search starts from the peaks of the ℓ¹ image that reach this fraction of the highest.
_MIN_START_LEVEL = 0.15
# A point counts as outside the region if the region would have to grow by more than this factor to hold it.
_REGION_SLACK = 1.1
# Exact data have no noise to test against, so the variance counts as at least this fraction of its first estimate.
_MIN_VARIANCE_RATIO = 0.01


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Find point sources by greedy selection, with all of them refined off the grid after each change.

    A new point starts at the highest peak of the adjoint of the residual. It is kept if it lowers χ² by more than
    noise could anywhere in the region: a likelihood-ratio test, with a Bonferroni correction for the (k_max ρ)ⁿ
    resolution cells. Points that no longer pass that test are removed again. On sparse data a greedy start can end in a
    local minimum, so the search runs again from the peaks of an ℓ¹ reconstruction, and the better result is kept. The
    standard errors are those of the inverse Fisher information, for the noise that the residual shows.

    Parameters
    ----------
    problem : Problem
        The measurements, with their region and the estimate of their noise.
    settings : Settings
        Its `weight` multiplies the test's threshold, and its `steps` replaces the limit of 30 points.
    training : Training
        Not used.

    Returns
    -------
    Solution
        Its metrics list the points, the strongest first. Its image shares each strength among the nearest grid points.

    References
    ----------
    K. Bredies and H. K. Pikkarainen, Inverse problems in spaces of measures, ESAIM Control Optim. Calc. Var. 19 (2013).
    B. Mamandipoor, D. Ramasamy and U. Madhow, Newtonized orthogonal matching pursuit: frequency estimation over the
    continuum, IEEE Trans. Signal Process. 64 (2016).
    """
    formulation, grid = by_sensors(problem.formulation), problem.grid
    model = PointModel(formulation.measurements, formulation.noise.estimate.variance)
    cells = max(1.0, problem.k[-1] * grid.rho) ** grid.dimension
    threshold = settings.weight * float(special.chdtri(2 if problem.is_complex else 1, _FALSE_ALARM_RATE / cells))
    # Half of the samples are kept for estimating the noise.
    limit = min(settings.steps or _MAX_POINTS, model.sample_count // (2 * (grid.dimension + 2)))
    search = _Search(model, grid, threshold)
    path = search.add_points(np.empty((0, grid.dimension)), limit)
    image = problem.coarse_image or CoarseImage(model.data.with_fields([model.data.u]), grid.region)
    starts = _peaks(np.abs(image.smoothed), image.grid, _MIN_START_LEVEL)[:limit]
    ends = path[-1], search.add_points(starts, limit)[-1]
    fit, rival = sorted(map(search.remove_points, ends), key=search.cost)

    wave_vectors = np.pi * problem.indices / grid.half_width
    coefficients = np.exp(-1j * wave_vectors @ (fit.positions - grid.centre).T) @ fit.strengths / grid.basis_norm
    return Solution(
        deposit(fit.positions, fit.strengths.astype(complex if problem.is_complex else float), grid.axes),
        coefficients,
        steps=len(path) - 1,
        weight=threshold,
        warnings=_warnings(search, fit, rival, path, limit),
        metrics={"points": _describe(fit, search.variance_ratio(fit))},
        predicted=model.predict(fit),
    )


class _Search:
    """Forward selection and backward elimination of points, each by a Δχ² test against `threshold`."""

    def __init__(self, model: PointModel, grid: Grid, threshold: float) -> None:
        self.model, self.threshold, self.grid = model, threshold, coarse_grid(model.data, grid.region)
        self._operator = sensor_operator(replace(model.data, complex_valued=False), self.grid, few_passes=True)
        self._sensitivity = self._operator.sensitivity()

    def variance_ratio(self, fit: PointFit) -> float:
        """Return the noise's variance according to the residual, as a multiple of its first estimate."""
        return max(fit.chi_squared / (self.model.sample_count - len(fit.descent)), _MIN_VARIANCE_RATIO)

    def cost(self, fit: PointFit) -> float:
        """Return χ², plus the threshold for each point."""
        return fit.chi_squared + self.threshold * self.variance_ratio(fit) * len(fit.positions)

    def is_rival(self, other: PointFit, fit: PointFit) -> bool:
        """Return whether another fit costs hardly more, although it has no point within 1/k_max of one of these."""
        gaps = cdist(fit.positions, other.positions).min(axis=1, initial=np.inf)
        is_close = self.cost(other) - self.cost(fit) < self.threshold * self.variance_ratio(fit) / 2
        return is_close and bool(gaps.max() * self.model.data.k[-1] > 1)

    def add_points(self, start: ndarray, limit: int) -> list[PointFit]:
        """Return the fit from the positions `start`, and then one for each further point that passes the test."""
        path = [self.model.refine(start)]
        with task_bar("adding points", unit="point") as bar:
            while len(path[-1].positions) < limit:
                fit = path[-1]
                # Sources that are still missing inflate the residual, and must not pass for noise.
                required = fit.chi_squared - self.threshold * min(self.variance_ratio(fit), 1)
                trials = (self.model.refine(np.vstack([fit.positions, place])) for place in self._candidates(fit))
                if (larger := next((trial for trial in trials if trial.chi_squared < required), None)) is None:
                    break
                path.append(larger)
                bar.update()
        return path

    def remove_points(self, fit: PointFit) -> PointFit:
        """Drop points, the least certain first, for as long as the others can take their place."""
        while len(fit.positions):
            allowed = fit.chi_squared + self.threshold * self.variance_ratio(fit)
            weakest = np.argsort(np.abs(fit.strengths) / fit.standard_errors()[:, 0])[:_TRIALS]
            trials = (self.model.refine(np.delete(fit.positions, index, axis=0)) for index in weakest)
            if (smaller := next((trial for trial in trials if trial.chi_squared < allowed), None)) is None:
                break
            fit = smaller
        return fit

    def looks_extended(self, fit: PointFit, path: Sequence[PointFit]) -> bool:
        """Test whether small round blobs describe the data better than the points of `fit` do.

        They do if giving those points a width lowers χ² significantly. But enough points can mimic any source, as the
        nodes of a quadrature rule do. So the fewer points of each earlier fit on the `path` are given widths too. Such
        a model pays `threshold` for each point, as `fit` does, and Akaike's 2 for each number that describes a width.
        """
        count, scale = len(fit.positions), self.variance_ratio(fit)
        per_point = WIDTH_TERMS * (2 if self.model.data.complex_valued else 1)

        def gain(other: PointFit) -> float:
            return (fit.chi_squared - self.model.chi_squared_with_widths(other)) / scale

        return gain(fit) > special.chdtri(per_point * count, _FALSE_ALARM_RATE) or any(
            gain(path[fewer]) + self.threshold * (count - fewer) > 2 * per_point * fewer
            for fewer in reversed(range(1, min(count, len(path))))
        )

    def _candidates(self, fit: PointFit) -> ndarray:
        """Return the highest peaks of the residual's correlation with the field of a point source."""
        residual = self.model.weights * (np.array(self.model.data.fields) - self.model.predict(fit))
        adjoint = self._operator.adjoint if self.model.data.complex_valued else self._operator.real_adjoint
        scores = np.abs(adjoint(residual)) / np.sqrt(self._sensitivity)
        return _peaks(self.grid.scatter(scores), self.grid)[:_TRIALS]


def _peaks(image: ndarray, grid: Grid, level: float = 0) -> ndarray:
    """Return the places (K, n) of an image's local maxima above a fraction `level` of its peak, the highest first."""
    values = image[grid.mask]
    peaks = np.flatnonzero((values == ndimage.maximum_filter(image, 3)[grid.mask]) & (values > level * values.max()))
    return grid.points[peaks[np.argsort(-values[peaks], kind="stable")]]


def _describe(fit: PointFit, variance_ratio: float) -> list[dict[str, Any]]:
    """List the points for the metrics. JSON has no complex numbers, so a complex strength is a pair."""
    if not len(fit.positions):
        return []
    n, errors, points = fit.positions.shape[1], fit.standard_errors() * math.sqrt(variance_ratio), []
    for index in np.argsort(-np.abs(fit.strengths), kind="stable"):
        strength, is_complex = fit.strengths[index].item(), np.iscomplexobj(fit.strengths)
        points.append(
            {
                "position": fit.positions[index].tolist(),
                "position_std": errors[index, -n:].tolist(),
                "strength": [strength.real, strength.imag] if is_complex else strength,
                "strength_std": errors[index, :-n].squeeze().tolist(),
            }
        )
    return points


def _warnings(search: _Search, fit: PointFit, rival: PointFit, path: Sequence[PointFit], limit: int) -> list[str]:
    count, use_tv = len(fit.positions), f"for an extended source, use {Option('method', 'tv')}"
    if not count:
        return [f"no point source stands out from the noise; lower {Option('weight')} or, {use_tv}"]
    if count == limit:
        remedy = f"raise {Option('steps')} or, {use_tv}"
        return [f"the search stopped at its limit of {limit} point(s), and there may be more; {remedy}"]
    if search.looks_extended(fit, path):
        return [
            f"the source looks extended: blobs of some width explain the data as well as these {count} point(s) do, so "
            f"the points may only approximate its shape or, on sparse data, stand in for fewer; {use_tv}"
        ]
    warnings, grid, n = [], search.grid, search.grid.dimension
    if search.is_rival(rival, fit):
        warnings.append(
            f"{len(rival.positions)} point(s) in other places fit about as well, so the data do not determine the "
            "source; add sensors or frequencies"
        )
    errors = fit.standard_errors()[:, -n:].max(axis=1) * math.sqrt(search.variance_ratio(fit))
    if loose := np.count_nonzero(errors * search.model.data.k[-1] > 1):
        warnings.append(
            f"the data do not fix the places of {loose} of the {count} point(s), whose standard errors exceed a sixth "
            "of the shortest wavelength; their number and strengths are unreliable too, so add sensors or frequencies"
        )
    if outside := np.count_nonzero(~grid.region.widened(_REGION_SLACK).contains(fit.positions)):
        warnings.append(
            f"{outside} of the {count} point(s) lie well outside the region, where others may have been missed; "
            f"give a larger {Option('region' if grid.half_sides else 'rho')}"
        )
    return warnings


POINTS = Method(
    name="points",
    label="point sources, fitted off the grid",
    colour="#882255",
    solve=solve,
    options=frozenset({"weight", "complex_valued"}),
    reads_samples=True,
    is_off_grid=True,
    in_report=False,
)
