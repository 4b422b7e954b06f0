"""Self-calibration: estimation of a constant phase, a time delay and the sound speed from the data themselves.

These errors multiply the sample at wave number k and sensor p by exp(iφ), where

    φ = phase + k · (delay + (1/speed − 1) · d_p)

and d_p is the sensor's distance from the region's centre. The term for the speed holds to first order, and leaves out
a change in the scale of the image.

Sensors that surround the source see every edge from both sides, and the two views agree only for the right values. A
180° aperture sees each edge once, so a wrong value merely smears the image and hardly raises the residual. Candidates
are therefore compared by the whole cost of a short total-variation (TV) reconstruction, penalty included. A separate
phase for each wave number is never fitted, because a round source then has false optima.

- `SelfCalibrationObjective` fits the source and the parameters together, by variable projection.
- `CalibrationSearch` fits one set of parameters. The problem has local minima, so it scans for starting values.
- `select_parameters` chooses the smallest set that the data call for, by Δχ² tests.
- `calibrate` does all of this twice: in a rough pass, and then in a fine one.
"""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import optimize

from isp_keras.data.instrument import Correction
from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import Boundary, sample_sensors
from isp_keras.inverse.coarse import (
    coarse_grid,
    effective_samples,
    fit_least_squares,
    half_wavelength,
    low_band,
    nominal_weights,
)
from isp_keras.inverse.data_term import sensor_operator
from isp_keras.inverse.total_variation import total_variation, tv_iterates
from isp_keras.operators.base import NormalOperator, estimate_norm
from isp_keras.physics.grid import Grid, Region
from isp_keras.utils.arrays import from_parts
from isp_keras.utils.progress import tracked

# ---- The objective ----

# Power iteration underestimates ‖A‖, by at most this factor.
_POWER_SAFETY_FACTOR = 1.15


class SelfCalibrationObjective:
    """The data term ½ Σ w |G f − u exp(−iφ)|², as a function of the source f with the phase error φ eliminated.

    The phase error is φ = φ₀ + Σ θ_j s_j, for a fixed φ₀ and a few basis functions s_j of wave number and sensor. Each
    evaluation of the gradient in f first moves θ toward its optimum for that f, which is an inexact form of variable
    projection. FISTA's momentum then carries f and θ together along the narrow valley in which one compensates for the
    other.

    The weights are scaled so that ‖A‖ ≈ 1. The data are scaled so that Σ w |u|² is the number of grid points, which
    makes the root mean square of b about 1. A and b are as in `WeightedLeastSquares`.

    Attributes
    ----------
    theta : ndarray
        The current coefficients θ, in radians. `gradient_step` updates them.
    norm : float
        ‖A‖ before the weights were scaled.

    References
    ----------
    G. H. Golub and V. Pereyra, The differentiation of pseudo-inverses and nonlinear least squares problems whose
    variables separate, SIAM J. Numer. Anal. 10 (1973).
    """

    def __init__(self, data: Measurements, grid: Grid) -> None:
        self.grid, self.inside, self.parts = grid, grid.mask[grid.box], 2 if data.complex_valued else 1
        self._operator, self._weights = sensor_operator(data, grid), nominal_weights(data, grid.region)
        (size,), normal = self._operator.image_shape, NormalOperator(self._operator, self._weights)
        self.norm = estimate_norm(normal.unscaled, size, "power", _POWER_SAFETY_FACTOR)
        self._weights = self._weights / self.norm
        fields, self.point_count = np.array(data.fields), size // self.parts
        self._fields = fields * np.sqrt(self.point_count / np.sum(self._weights * np.abs(fields) ** 2))
        self.reset(np.zeros(data.u.shape), [])

    def reset(self, phase_error: ndarray, basis: Sequence[ndarray]) -> None:
        """Restart from θ = 0, with φ₀ = `phase_error` and the basis functions s_j, all of shape (M, P)."""
        self._basis, self.theta = np.reshape(basis, (len(basis), phase_error.size)), np.zeros(len(basis))
        self._corrected = self._fields * np.exp(-1j * phase_error)

    def gradient_step(self, values: ndarray) -> ndarray:
        """Update θ for the source `values`, and then return a unit step of gradient descent in f."""
        predicted = self._operator.real_forward(values)
        if len(self._basis) and values.any():
            # Up to a constant, a further phase t costs −Σ Re z exp(−it), where z is this product of model and data.
            correlation = np.sum(self._weights * predicted.conj() * self._corrected, axis=0).ravel()
            # |z| bounds the curvature of each term, so this Newton-like step cannot overshoot.
            curvature = (self._basis * np.abs(correlation)) @ self._basis.T
            step = np.linalg.lstsq(curvature, self._basis @ correlation.imag)[0]
            self.theta += step
            self._corrected = self._corrected * np.exp(-1j * step @ self._basis).reshape(predicted.shape[1:])
        return values - self._operator.real_adjoint(self._weights * (predicted - self._corrected)).astype(values.dtype)

    def squared_residuals(self, values: ndarray) -> ndarray:
        """Return each sample's weighted squared residual, as a fraction of the data's Σ w |u|²."""
        return self._weights * np.abs(self._operator.real_forward(values) - self._corrected) ** 2 / self.point_count

    def debiased_square(self, values: ndarray) -> float:
        """Return the sum of `squared_residuals` once plain least squares has removed the prior's bias from `values`."""
        residual = self._corrected - self._operator.real_forward(values)
        # The fit never stops early, so that two results can be compared closely.
        fit = fit_least_squares(self._operator, self._weights, residual, lambda fit: False)
        return fit.residual_square / self.point_count

    def adjoint_image(self, phase_error: ndarray) -> ndarray:
        """Return the complex image GᴴW u exp(−iφ), which is real if φ is right and all directions are observed."""
        # For a complex source, every other entry is the same image times −i.
        return self._operator.adjoint(self._weights * self._fields * np.exp(-1j * phase_error))[:: self.parts]


# ---- The search for one set of parameters ----

# The scan covers relative errors of the speed up to this. For a delay, it covers the path that such an error adds on
# the way to the sensors, plus ρ.
_SPEED_SCAN_RANGE = 0.08
# A descent may leave the scanned range, but a ratio of speeds outside these bounds would mean a different medium.
_SPEED_BOUNDS = (0.75, 1.33)
# A typical error is 3% in the speed, or ρ/5 in the delay. The two add the same path for sensors this many ρ away.
_FAR_DISTANCE = 7
# The scan's step, in radians at the highest wave number.
_SCAN_STEP = 0.6
# The scan's maximum number of steps.
_MAX_SCAN_STEPS = 800
# The scan cannot distinguish paths that differ by π/Δk, so up to this many peaks of a score become starting values.
_MAX_PEAKS = 4
# A peak must reach this fraction of the highest one.
_MIN_PEAK_FRACTION = 0.9
# The tolerance on the ratio of speeds, when it is fitted together with a delay.
_SPEED_TOLERANCE = 3e-4
# A complex source must save this fraction of the TV penalty. For a real truth it saves about 1% on an open aperture.
_COMPLEX_PENALTY_GAIN = 0.1


class CalibrationFit(NamedTuple):
    """The result of fitting some calibration parameters. Squares and costs are fractions of the data's Σ w |u|².

    Attributes
    ----------
    names : tuple of str
        The fitted parameters, among "phase", "delay" and "speed".
    correction : Correction
        Their values.
    cost : float
        `residual_square` plus the penalty 2λ Σ|∇f|.
    residual_square : float
        The weighted sum of squared residuals of the TV reconstruction.
    debiased_square : float
        What remains of that sum after further steps of least squares with no prior.
    effective_samples : float
        The effective number of real samples in the residual.
    is_negative : bool
        Whether the reconstructed source is mostly negative.
    touches_sensors : bool
        Whether its peak lies within half a wavelength of a sensor.
    """

    names: tuple[str, ...]
    correction: Correction
    cost: float
    residual_square: float
    debiased_square: float
    effective_samples: float
    is_negative: bool
    touches_sensors: bool

    @property
    def has_plausible_speed(self) -> bool:
        """Whether the fitted speed could belong to the same medium as the stated one."""
        return _SPEED_BOUNDS[0] < self.correction.speed < _SPEED_BOUNDS[1]

    @property
    def has_typical_speed(self) -> bool:
        """Whether the fitted speed lies within the scanned range."""
        return abs(self.correction.speed - 1) < _SPEED_SCAN_RANGE


class CalibrationSearch:
    """Fits of calibration parameters to one set of data, each by short TV solves on a coarse grid.

    Parameters
    ----------
    data : Measurements
        The data, which should be few enough to allow many solves. `calibration_search` selects them.
    region : Region
        The region that contains the source.
    steps : int
        The number of FISTA iterations in each solve.
    weight : float
        The regularisation parameter λ, in units of the root mean square of b divided by k_max.
    """

    def __init__(self, data: Measurements, region: Region, steps: int, weight: float) -> None:
        self._data, self._grid, self._steps = data, coarse_grid(data, region), steps
        self._weight = weight / (data.k[-1] * self._grid.spacing)
        self._objective = SelfCalibrationObjective(data, self._grid)
        # The phase of a far-field pattern leaves out the path to the sensors.
        self._distances = (
            data.boundary.distances(region.centre) if data.directions is None else np.zeros(data.u.shape[1])
        )
        k = data.k[:, None] * np.ones(len(self._distances))
        # To first order, a lower speed delays each sensor in proportion to its distance, and shrinks the image.
        self._basis = {"phase": np.ones(k.shape), "delay": k / data.k[-1], "speed": k * self._distances}
        self._basis["speed"] /= data.k[-1] * self._distances.mean() or 1

    @property
    def has_far_sensors(self) -> bool:
        """Whether the sensors are so far away that a typical error in the speed outweighs a typical delay."""
        return bool(self._distances.mean() > _FAR_DISTANCE * self._grid.rho)

    def refine(self, names: tuple[str, ...], start: Correction) -> CalibrationFit:
        """Fit the parameters `names` locally, from `start`. With no names, this evaluates `start` as it is."""
        if {"delay", "speed"} <= set(names):
            return self._fit_delay_and_speed(names, start)
        return self._descend(names, start)

    def search(self, names: tuple[str, ...], hint: Correction | None) -> CalibrationFit:
        """Fit the parameters `names` over their whole range. They must not include both the delay and the speed.

        The starting values come from a scan and, for a delay or a speed, also from `hint` or else from no correction.
        """
        starts = self._scan(names)
        if set(names) - {"phase"}:
            hint = hint or Correction()
            path = hint.delay + (1 / hint.speed - 1) * self._distances.mean()
            starts.append(replace(self._correction_for_path(path, names), phase=hint.phase if "phase" in names else 0))
        best = min((self._descend(names, start) for start in starts), key=lambda fit: fit.cost)
        # A descent treats the change of speed only to first order, so repeat it from the speed found.
        return self._descend(names, best.correction) if "speed" in names and best.has_plausible_speed else best

    def fit_complex_source(self) -> CalibrationFit:
        """Fit the uncorrected data by a complex source, at a cost that can be compared with those of the other fits."""
        search = CalibrationSearch(replace(self._data, complex_valued=True), self._grid.region, self._steps, 1)
        # An objective's unit of f follows from its ‖A‖, which on an open aperture is larger for a complex source.
        search._weight = self._weight * math.sqrt(self._objective.norm / search._objective.norm)
        return search._descend((), Correction())

    def is_much_simpler(self, complex_fit: CalibrationFit, real_fit: CalibrationFit) -> bool:
        """Test whether a complex source lowers the cost of a real one by more than its extra unknowns alone would.

        On noise, each of the imaginary part's degrees of freedom lowers χ² by up to 1. It has about (k_max ρ/2)ⁿ.
        """
        dof = (self._data.k[-1] * self._grid.rho / 2) ** self._grid.dimension
        threshold = max(
            (dof + STRICT_MARGIN * _DELTA_CHI_SQUARE) * complex_fit.residual_square / complex_fit.effective_samples,
            _COMPLEX_PENALTY_GAIN * (real_fit.cost - real_fit.residual_square),
        )
        return bool(real_fit.cost - complex_fit.cost > threshold)

    def _descend(self, names: tuple[str, ...], start: Correction) -> CalibrationFit:
        """Run one TV solve from `start`, in which the parameters `names` are free."""
        objective = self._objective
        if start.speed != 1:
            objective = SelfCalibrationObjective(self._data_at_speed(start.speed), self._grid)
        k_max, phase_error = self._data.k[-1], self._phase_error(replace(start, speed=1))
        objective.reset(phase_error, [self._basis[name] for name in names])
        iterates = tracked(
            tv_iterates(objective.gradient_step, self._grid, self._weight, parts=objective.parts),
            "fitting a calibration",
            self._steps,
        )
        values = next(itertools.islice(iterates, self._steps, None)).astype(float)

        theta = dict.fromkeys(self._basis, 0.0) | dict(zip(names, objective.theta.tolist(), strict=True))
        slowness = 1 / start.speed + theta["speed"] / (k_max * self._distances.mean() or 1)
        correction = Correction(start.phase + theta["phase"], start.delay + theta["delay"] / k_max, 1 / slowness)
        squares = objective.squared_residuals(values)
        residual_square = float(squares.sum())
        source = from_parts(values, objective.parts)
        cost = residual_square + 2 * self._weight * total_variation(objective.inside, source) / len(source)
        debiased_square, is_negative = objective.debiased_square(values), bool(np.sum(values**3) < 0)
        peak = self._grid.points[np.argmax(np.abs(source))]
        touches = bool(self._data.boundary.distances(peak).min() < half_wavelength(self._data))
        return CalibrationFit(
            names, correction, cost, residual_square, debiased_square, effective_samples(squares), is_negative, touches
        )

    def _fit_delay_and_speed(self, names: tuple[str, ...], start: Correction) -> CalibrationFit:
        """Search over the speed, with a full solve for the other parameters at each value.

        Only the curvature of the wave fronts distinguishes a speed from a delay, so the first-order model will not do.
        """
        others, fits = tuple(name for name in names if name != "speed"), []

        def debiased_square_at(speed: float) -> float:
            # Start from the delay that keeps the travel time to a sensor at the mean distance.
            delay = start.delay + (1 / start.speed - 1 / speed) * self._distances.mean()
            fits.append(self._descend(others, Correction(start.phase, delay, float(speed))))
            return fits[-1].debiased_square

        optimize.minimize_scalar(
            debiased_square_at, bounds=_SPEED_BOUNDS, method="bounded", options={"xatol": _SPEED_TOLERANCE}
        )
        return min(fits, key=lambda fit: fit.debiased_square)._replace(names=names)

    def _scan(self, names: Collection[str]) -> list[Correction]:
        """Return the candidates at which the energy of the adjoint image's real part peaks, or its fraction does."""
        candidates = self._scan_candidates(names)
        energies, scores = np.empty((2, len(candidates)))
        for i, candidate in enumerate(candidates):
            image = self._objective.adjoint_image(self._phase_error(candidate))
            # For an image z, 2‖Re z exp(−it)‖² = ‖z‖² + Re exp(−2it) Σ z², so the best phase t has a closed form.
            energies[i], sum_of_squares = np.vdot(image, image).real, image @ image
            if self._data.complex_valued:
                # No phase is preferred, so the sharpest image stands in for the most nearly real one.
                scores[i] = np.linalg.norm(np.abs(image) ** 2)
                continue
            scores[i] = energies[i] + (abs(sum_of_squares) if "phase" in names else sum_of_squares.real)
            if "phase" in names:
                candidates[i] = replace(candidate, phase=float(np.angle(sum_of_squares)) / 2)
        return [candidates[i] for i in np.union1d(_highest_peaks(scores), _highest_peaks(scores / energies))]

    def _scan_candidates(self, names: Collection[str]) -> list[Correction]:
        k, distance = self._data.k, self._distances.mean()
        max_path = _SPEED_SCAN_RANGE * distance + (self._grid.rho if "delay" in names else 0)
        if "phase" in names and len(k) > 1:
            # Wave numbers Δk apart cannot distinguish a path of 2π/Δk from a constant phase.
            max_path = min(max_path, np.pi / np.median(np.diff(k)))
        count = min(math.ceil(max_path * k[-1] / _SCAN_STEP), _MAX_SCAN_STEPS // 2)
        paths = np.linspace(-max_path, max_path, 2 * count + 1).tolist() if set(names) - {"phase"} else [0.0]
        return [self._correction_for_path(path, names) for path in paths]

    def _correction_for_path(self, path: float, names: Collection[str]) -> Correction:
        """Return the speed if it is in `names`, or else the delay, that adds `path` at the sensors' mean distance."""
        if "speed" in names:
            return Correction(speed=float(np.clip(1 / (1 + path / self._distances.mean()), *_SPEED_BOUNDS)))
        return Correction(delay=path)

    def _phase_error(self, correction: Correction) -> ndarray:
        """Return the φ of the module's docstring, shape (M, P)."""
        paths = correction.delay + (1 / correction.speed - 1) * self._distances
        return correction.phase + self._data.k[:, None] * paths

    def _data_at_speed(self, speed: float) -> Measurements:
        """Model a higher speed by nearer sensors. That keeps the grid and the band, so costs stay comparable."""
        boundary, centre = self._data.boundary, self._grid.centre
        return replace(self._data, boundary=Boundary(centre + (boundary.points - centre) / speed, boundary.normals))


def _highest_peaks(values: ndarray) -> ndarray:
    """Return the indices of the highest local maximum and of those that come close to it."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    is_local_maximum = (values >= padded[:-2]) & (values >= padded[2:])
    peaks = np.flatnonzero(is_local_maximum & (values >= _MIN_PEAK_FRACTION * values.max()))
    return peaks[np.argsort(-values[peaks])[:_MAX_PEAKS]]


# ---- The choice between sets of parameters ----

# The Δχ² by which one more parameter must improve the fit. This is a significance of 4σ.
_DELTA_CHI_SQUARE = 16
# It must also lower the cost by this fraction of the TV penalty, which the prior's bias alone can gain on exact data.
_MIN_PENALTY_GAIN = 0.006
# A gain of this many times the threshold is certain evidence of an error. Well-calibrated data stay far below it.
STRICT_MARGIN = 4
# A difference in `debiased_square` below this may come from the numerical errors of the solves.
_MIN_DEBIASED_GAIN = 1e-5


class CalibrationChoice(NamedTuple):
    """The chosen fit and, if the data cannot distinguish a delay from a speed, another that fits as well."""

    best: CalibrationFit
    alternative: CalibrationFit | None


def select_parameters(
    search: CalibrationSearch, names: Collection[str], hint: Correction | None = None
) -> CalibrationChoice:
    """Fit the smallest non-empty subset of the parameters that explains the data as well as any other.

    The candidates are, in this order: the phase; the delay or the speed; and the phase with one of those two. A later
    candidate replaces an earlier one only if it `is_significantly_better`.

    Parameters
    ----------
    search : CalibrationSearch
        The search, which holds the data.
    names : collection of str
        The parameters that may be fitted: any of "phase", "delay" and "speed", in that order.
    hint : Correction, optional
        The result of a rough pass, as one more starting value. Only if it is given are the delay and the speed also
        tried together.

    Returns
    -------
    CalibrationChoice
        The chosen fit, and an alternative that fits as well if there is one.
    """
    phase_options = [(), ("phase",)] if "phase" in names else [()]
    path_names = [name for name in names if name != "phase"]
    # The phase comes first because, at evenly spaced wave numbers, some long path can mimic any phase.
    candidates = [CalibrationChoice(search.search(("phase",), hint), None)] if "phase" in names else []
    if path_names:
        candidates += [
            _choose_delay_or_speed(search, [search.search((*phase, name), hint) for name in path_names])
            for phase in phase_options
        ]
    choice = candidates[0]
    for later in candidates[1:]:
        choice = later if is_significantly_better(later.best, choice.best) else choice
    if hint and len(path_names) > 1 and choice.best.names != ("phase",):
        both = search.refine((*choice.best.names[:-1], *path_names), choice.best.correction)
        if has_smaller_residual(both, choice.best, STRICT_MARGIN):
            # A higher speed brings the sensors nearer, and least squares can then fit more of the noise. So the gain
            # counts only if the TV reconstruction shares it.
            is_confirmed = both.residual_square < choice.best.residual_square
            return CalibrationChoice(both, None) if is_confirmed else CalibrationChoice(choice.best, both)
    return choice


def is_significantly_better(fit: CalibrationFit, other: CalibrationFit, margin: float = 1) -> bool:
    """Test whether `fit` has a significantly lower cost than `other`, by a Δχ² test.

    Δχ² is the drop in cost divided by the noise variance, which is estimated as the residual's square per effective
    sample. The drop must also exceed a small fraction of the TV penalty. `margin` multiplies both thresholds.
    """
    threshold = max(
        _DELTA_CHI_SQUARE * fit.residual_square / fit.effective_samples,
        _MIN_PENALTY_GAIN * (fit.cost - fit.residual_square),
    )
    return other.cost - fit.cost > margin * threshold


def has_smaller_residual(fit: CalibrationFit, other: CalibrationFit, margin: float = 1) -> bool:
    """Apply the Δχ² test to the debiased residuals, without the TV penalty."""
    threshold = max(margin * _DELTA_CHI_SQUARE * fit.debiased_square / fit.effective_samples, _MIN_DEBIASED_GAIN)
    return other.debiased_square - fit.debiased_square > threshold


def _choose_delay_or_speed(search: CalibrationSearch, fits: list[CalibrationFit]) -> CalibrationChoice:
    """Choose between a fit with the delay and one with the speed, given in that order. There may be only one.

    The two give the same image at different scales, which the TV penalty would not treat alike. So the residual
    decides if it can, and the cost only if it differs greatly. Failing both, the likelier error is chosen, and the
    other becomes the alternative.
    """
    plausible = [fit for fit in fits if fit.has_plausible_speed]
    best, *others = sorted(plausible or fits, key=lambda fit: fit.debiased_square)
    if not others:
        return CalibrationChoice(best, None)
    other = others[0]
    if has_smaller_residual(best, other):
        return CalibrationChoice(best, None)
    if is_significantly_better(other, best, STRICT_MARGIN) or is_significantly_better(best, other, STRICT_MARGIN):
        return CalibrationChoice(min(fits, key=lambda fit: fit.cost), None)
    delay, speed = fits
    prefers_speed = speed.has_typical_speed and (search.has_far_sensors or speed is best)
    return CalibrationChoice(speed, delay) if prefers_speed else CalibrationChoice(delay, speed)


# ---- The rough pass and the fine pass ----


class _PassSize(NamedTuple):
    """The size of a pass: the highest kρ that it uses, its maximum number of sensors, and FISTA's steps per solve."""

    bandwidth: int
    sensors: int
    steps: int


_ROUGH_PASS = {2: _PassSize(bandwidth=40, sensors=150, steps=80), 3: _PassSize(bandwidth=11, sensors=300, steps=60)}
_FINE_PASS = {2: _PassSize(bandwidth=80, sensors=300, steps=200), 3: _PassSize(bandwidth=16, sensors=500, steps=150)}
# The TV weight of the rough pass, which is about what the method `tv` takes at 10% noise.
_ROUGH_WEIGHT = 0.05
# The bias of that weight would hide the faint difference between a delay and a speed. So the weight of the fine pass
# is this multiple of the rough pass's relative residual, and never more than `_ROUGH_WEIGHT`.
_FINE_WEIGHT_FACTOR = 0.1
# The minimum TV weight of the fine pass.
_MIN_FINE_WEIGHT = 0.004
# The region was estimated from data that may be miscalibrated, so the search widens it by this factor.
_REGION_MARGIN = 1.1


def unidentifiable_parameters(data: Measurements) -> dict[str, str]:
    """Return the parameters that these data cannot determine, each with the reason."""
    reasons = {}
    if data.complex_valued:
        reasons["phase"] = "a complex source absorbs any common phase"
    if data.directions is not None:
        reasons["speed"] = "in a far-field pattern, another sound speed only rescales the source"
    return reasons


def calibrate(
    data: Measurements,
    region: Region,
    names: Collection[str],
    nonnegative: bool,
    find_region: Callable[[Measurements], Region],
) -> CalibrationChoice:
    """Estimate the calibration errors of the data, in a rough pass and then a fine one.

    Parameters
    ----------
    data : Measurements
        The uncorrected measurements.
    region : Region
        The region for those data, in which the rough pass works.
    names : collection of str
        The parameters that may be fitted, as for `select_parameters`.
    nonnegative : bool
        Whether the source is known to be non-negative, which settles an ambiguity of π in the phase.
    find_region : callable
        Maps the roughly corrected data to the region in which the fine pass works.

    Returns
    -------
    CalibrationChoice
        The result of the fine pass. Its ``best.correction.apply(data)`` gives the calibrated data.
    """
    rough = select_parameters(calibration_search(data, region), names).best
    fine_search = calibration_search(data, find_region(rough.correction.apply(data)), rough)
    best, alternative = select_parameters(fine_search, names, rough.correction)
    return CalibrationChoice(resolve_sign_ambiguity(best, nonnegative), alternative)


def calibration_search(data: Measurements, region: Region, rough: CalibrationFit | None = None) -> CalibrationSearch:
    """Set up the rough pass or, given its result, the fine pass, on the low frequencies of u at some of the sensors."""
    bandwidth, sensors, steps = (_FINE_PASS if rough else _ROUGH_PASS)[data.dimension]
    weight = _ROUGH_WEIGHT
    if rough:
        weight = float(np.clip(_FINE_WEIGHT_FACTOR * math.sqrt(rough.residual_square), _MIN_FINE_WEIGHT, _ROUGH_WEIGHT))
    band = low_band(data.with_fields([data.u]), bandwidth / region.rho)
    subset = sample_sensors(data.boundary.points, sensors)
    return CalibrationSearch(band.among(subset), region.widened(_REGION_MARGIN), steps, weight)


def resolve_sign_ambiguity(fit: CalibrationFit, nonnegative: bool) -> CalibrationFit:
    """Choose between the fitted phase and that phase plus π, which fits equally well with the source negated.

    If the source is known to be `nonnegative`, take the phase that makes it mostly positive. Otherwise take the one
    nearer to zero. The result lies in [−π, π].
    """
    if "phase" not in fit.names:
        return fit
    flip = fit.is_negative if nonnegative else math.cos(fit.correction.phase) < 0
    phase = math.remainder(fit.correction.phase + math.pi * flip, 2 * math.pi)
    return fit._replace(correction=replace(fit.correction, phase=phase), is_negative=fit.is_negative != flip)
