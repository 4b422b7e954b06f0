"""The method `points`: the number, the positions and the strengths of point sources, off the grid."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy import ndarray
from scipy import ndimage, special
from scipy.spatial.distance import cdist

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coarse import coarse_grid
from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.data_term import can_tabulate, sensor_operator
from isp_keras.inverse.formulation import by_sensors
from isp_keras.inverse.point_fit import WIDTH_TERMS, PointFit, PointModel
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.physics.grid import Grid, Region, deposit
from isp_keras.settings import Settings
from isp_keras.utils.progress import task_bar

# The default limit on the number of points.
_MAX_POINTS = 30
# The probability that noise alone adds a point, anywhere in the region.
_FALSE_ALARM_RATE = 1e-3
# Before the search gives up, it tries this many positions for a new point, or this many points to remove.
_TRIALS = 3
# The second search starts from the peaks of the ℓ¹ image that reach this fraction of the highest.
_MIN_START_LEVEL = 0.15
# A point counts as outside the region if the region would have to grow by more than this factor to hold it.
_REGION_SLACK = 1.1
# A region this many times as wide is searched last.
_WIDENING = 4
# That is done only if it has at most about this many pairs of a sensor and a grid point.
_MAX_WIDER_PAIRS = 20_000_000
# A residual with over this multiple of the noise variance gives a warning. Its estimate is seldom off by as much.
_MAX_VARIANCE_RATIO = 2.5
# Exact data have no noise to test against, so the variance counts as at least this fraction of its first estimate.
_MIN_VARIANCE_RATIO = 0.01


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Find point sources by greedy selection, with all of them refined off the grid after each change.

    A new point starts at the highest peak of the adjoint of the residual. It is kept if it lowers χ² by more than
    noise could anywhere in the region: a likelihood-ratio test, with a Bonferroni correction for the (k_max ρ)ⁿ
    resolution cells. That is more sensitive than the discrepancy principle, since a weak point changes χ² by less than
    the uncertainty of the noise level does. Points that no longer pass the test are removed again.

    On sparse data a greedy start can end in a local minimum, so the search runs again from the peaks of an ℓ¹
    reconstruction, and the better result is kept. Unless the problem is large, a wider region is then searched too.

    The standard errors are those of the inverse Fisher information, for the noise level that the residual gives. They
    hold if the number of points and the forward model are right.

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
    threshold = _threshold(problem, grid.region, settings.weight)
    limit = min(settings.steps or _MAX_POINTS, _most_points(model))
    search = _Search(model, grid.region, threshold, limit)
    image = problem.coarse_image or CoarseImage(model.data.with_fields([model.data.u]), grid.region)
    path = search.add_points(np.empty((0, grid.dimension)))
    second_path = search.add_points(_peaks(np.abs(image.smoothed), image.grid, _MIN_START_LEVEL)[:limit])
    fit, runner_up = sorted((search.remove_points(each[-1]) for each in (path, second_path)), key=search.cost)
    # A faint or distant point can escape the estimate of the region.
    if _is_cheap(model.data, region := grid.region.widened(_WIDENING)):
        wider = _Search(model, region, _threshold(problem, region, settings.weight), limit)
        if len(fit.positions) == limit or wider.with_another_point(fit):
            wider_path = wider.add_points(np.empty((0, grid.dimension)))
            if wider.cost(other := wider.remove_points(wider_path[-1])) < wider.cost(fit) - wider.threshold:
                fit, runner_up, path = other, fit, wider_path

    wave_vectors = np.pi * problem.indices / grid.half_width
    coefficients = np.exp(-1j * wave_vectors @ (fit.positions - grid.centre).T) @ fit.strengths / grid.basis_norm
    return Solution(
        deposit(fit.positions, fit.strengths.astype(complex if problem.is_complex else float), grid.axes),
        coefficients,
        steps=len(path) - 1,
        weight=threshold,
        warnings=_warnings(search, fit, runner_up, path),
        metrics={"points": _describe(fit, search.variance_ratio(fit))},
        predicted=model.predict(fit),
    )


class _Search:
    """Forward selection and backward elimination of points, each by a Δχ² test against `threshold`."""

    def __init__(self, model: PointModel, region: Region, threshold: float, limit: int) -> None:
        self.model, self.threshold, self.limit, self.grid = model, threshold, limit, coarse_grid(model.data, region)
        self._operator = sensor_operator(replace(model.data, complex_valued=False), self.grid, few_passes=True)
        self._sensitivity = self._operator.sensitivity()

    def variance_ratio(self, fit: PointFit) -> float:
        """Return the noise's variance according to the residual, as a multiple of its first estimate."""
        return max(fit.chi_squared / (self.model.sample_count - len(fit.descent)), _MIN_VARIANCE_RATIO)

    def cost(self, fit: PointFit) -> float:
        """Return χ², plus the threshold for each point."""
        return fit.chi_squared + self.threshold * self.variance_ratio(fit) * len(fit.positions)

    def fits_as_well(self, other: PointFit, fit: PointFit) -> bool:
        """Return whether another fit costs hardly more, although it has no point within 1/k_max of one of these."""
        gaps = cdist(fit.positions, other.positions).min(axis=1, initial=np.inf)
        is_close = self.cost(other) - self.cost(fit) < self.threshold * self.variance_ratio(fit) / 2
        return is_close and bool(gaps.max() * self.model.data.k[-1] > 1)

    def add_points(self, start: ndarray) -> list[PointFit]:
        """Return the fit from the positions `start`, and then one for each further point that passes the test."""
        path = [self.model.refine(start)]
        with task_bar("adding points", unit="point") as bar:
            while len(path[-1].positions) < self.limit and (larger := self.with_another_point(path[-1])):
                path.append(larger)
                bar.update()
        return path

    def with_another_point(self, fit: PointFit) -> PointFit | None:
        """Return a fit with one more point that passes the test, or None if there is none."""
        # Sources that are still missing inflate the residual, and must not pass for noise.
        required = fit.chi_squared - self.threshold * min(self.variance_ratio(fit), 1)
        trials = (self.model.refine(np.vstack([fit.positions, position])) for position in self._candidates(fit))
        return next((trial for trial in trials if trial.chi_squared < required), None)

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
        nodes of a quadrature rule do. So the fewer points of each earlier fit on the `path` are given widths too. The
        penalty of such a model is `threshold` for each point, as for `fit`, and Akaike's 2 for each width parameter.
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


def _threshold(problem: Problem, region: Region, factor: float) -> float:
    """Return the Δχ² that a point must gain, for a search among the resolution cells of a region."""
    cells = max(1.0, problem.k[-1] * region.rho) ** len(region.centre)
    return factor * float(special.chdtri(2 if problem.is_complex else 1, _FALSE_ALARM_RATE / cells))


def _most_points(model: PointModel) -> int:
    """Return the number of points whose unknowns leave at least half of the samples for estimating the noise."""
    return model.sample_count // (2 * (model.data.dimension + 2))


def _is_cheap(data: Measurements, region: Region) -> bool:
    grid = coarse_grid(data, region)
    return data.u.shape[1] * (grid.size / 2) ** data.dimension <= _MAX_WIDER_PAIRS and can_tabulate(data, grid)


def _peaks(image: ndarray, grid: Grid, level: float = 0) -> ndarray:
    """Return the positions (K, n) of an image's local maxima above `level` times its peak, the highest first."""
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


def _warnings(search: _Search, fit: PointFit, runner_up: PointFit, path: Sequence[PointFit]) -> list[str]:
    grid, count, ratio = search.grid, len(fit.positions), search.variance_ratio(fit)
    use_tv = f"for an extended source, use {Option('method', 'tv')}"
    widen = f"give a larger {Option('region' if grid.half_sides else 'rho')}"
    if not count:
        return [f"no point source stands out from the noise; lower {Option('weight')} or, {use_tv}"]

    warnings = []
    if count == _most_points(search.model):
        warnings.append(f"the data are too few for more than {count} point(s), and there may be more; {use_tv}")
    elif count == search.limit:
        remedy = f"raise {Option('steps')}, {widen} or, {use_tv}"
        warnings.append(f"the search stopped at its limit of {count} point(s), and there may be more; {remedy}")
    elif search.looks_extended(fit, path):
        warnings.append(
            f"the source looks extended: blobs of some width explain the data as well as these {count} point(s) do, so "
            f"the points may only approximate its shape or, on sparse data, stand in for fewer; {use_tv}"
        )
    elif search.fits_as_well(runner_up, fit):
        warnings.append(
            f"{len(runner_up.positions)} point(s) in other places fit about as well, so the data do not determine the "
            "source; add sensors or frequencies"
        )
    elif ratio > _MAX_VARIANCE_RATIO:
        warnings.append(
            f"the residual is {math.sqrt(ratio):.1f} times the estimated noise, so points may be missing; {widen}"
        )
    errors = fit.standard_errors() * math.sqrt(ratio)
    is_uncertain = errors[:, -grid.dimension :].max(axis=1) * search.model.data.k[-1] > 1
    if unresolved := np.count_nonzero(is_uncertain | (errors[:, 0] > np.abs(fit.strengths))):
        warnings.append(
            f"the data do not resolve {unresolved} of the {count} point(s), whose standard errors exceed their "
            "strengths or a sixth of the shortest wavelength; a close pair of opposite signs may be a dipole"
        )
    if outside := np.count_nonzero(~grid.region.widened(_REGION_SLACK).contains(fit.positions)):
        warnings.append(
            f"{outside} of the {count} point(s) lie well outside the region, where the image may not show them and "
            f"others may have been missed; {widen}"
        )
    return warnings


POINTS = Method(
    name="points",
    label="point sources, fitted off the grid",
    colour="#AA4499",
    solve=solve,
    options=frozenset({"weight", "complex_valued"}),
    reads_samples=True,
    is_off_grid=True,
    in_report=False,
)
