"""A misfit that turns the data's phases to suit each source that it is shown.

The turn of a sample is Σ θ_j s_j, over a few shapes s_j. Minimising over θ inside the gradient lets a solver's
momentum carry the source and θ together, along the narrow valley in which one makes up for the other.

The phase, delay and sound speed under which a source in a region fits the data best.

Sensors all round see every edge from both sides, and the two views agree only under the right values. Half a turn sees
it once, and a wrong value then only smears the picture. So each trial is a short `tv` solve, judged by its whole cost.

Fitting the phase, the delay and the sound speed, with as few of them as the data call for.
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
from isp_keras.data.sensors import Boundary
from isp_keras.inverse.coarse import coarse_grid, even_weights, fit_least_squares, low_band
from isp_keras.inverse.data_term import sensor_operator
from isp_keras.inverse.total_variation import total_variation, tv_iterates
from isp_keras.operators.base import NormalOperator, estimate_norm
from isp_keras.physics.grid import Grid, Region
from isp_keras.utils.progress import tracked

# ‖A‖ is at most this many times its estimate.
_NORM_PADDING = 1.15


class SelfCalibrationObjective:
    """½ Σ w |G f − u exp(−iθ·s)|², in units that make ‖A‖ and the root mean square of b about 1."""

    def __init__(self, data: Measurements, grid: Grid) -> None:
        self.grid, self.inside = grid, grid.mask[grid.box]
        self._map, self._weights = sensor_operator(data, grid), even_weights(data, grid.region)
        (size,), normal = self._map.image_shape, NormalOperator(self._map, self._weights)
        self._weights = self._weights / estimate_norm(normal.unscaled, size, "power", _NORM_PADDING)
        fields = np.array(data.fields)
        self._fields = fields * np.sqrt(size / np.sum(self._weights * np.abs(fields) ** 2))
        self.hold(np.zeros(data.u.shape), [])

    def hold(self, turn: ndarray, shapes: Sequence[ndarray]) -> None:
        """Start again from the data turned by `turn`, free to turn further by `shapes` (each M × P)."""
        self._shapes, self.amounts = np.reshape(shapes, (len(shapes), turn.size)), np.zeros(len(shapes))
        self._turned = self._fields * np.exp(-1j * turn)

    def gradient_step(self, values: ndarray) -> ndarray:
        """Take a step in θ, and then return a unit step of gradient descent in f."""
        fields = self._map.real_forward(values)
        if len(self._shapes) and values.any():
            agreement = np.sum(self._weights * fields.conj() * self._turned, axis=0).ravel()
            # |z| bounds the curvature of Re z exp(−it), so the step cannot overshoot.
            curvature = (self._shapes * np.abs(agreement)) @ self._shapes.T
            step = np.linalg.lstsq(curvature, self._shapes @ agreement.imag)[0]
            self.amounts += step
            self._turned = self._turned * np.exp(-1j * step @ self._shapes).reshape(fields.shape[1:])
        return values - self._map.real_adjoint(self._weights * (fields - self._turned)).astype(values.dtype)

    def squares(self, values: ndarray) -> ndarray:
        """Of the residual, weighted. Those of the data sum to 1."""
        return self._weights * np.abs(self._map.real_forward(values) - self._turned) ** 2 / len(values)

    def floor(self, values: ndarray) -> float:
        """The sum of `squares` once plain least squares has taken a prior's bias out of `values`."""
        residual = self._turned - self._map.real_forward(values)
        # Every step is taken, so that two floors can be compared closely.
        return fit_least_squares(self._map, self._weights, residual, lambda fit: False).residual_square / len(values)

    def image(self, turn: ndarray) -> ndarray:
        """Gᴴw u of the turned data, which is real where the turn is right and all directions are seen."""
        return self._map.adjoint(self._weights * self._fields * np.exp(-1j * turn))


# The sound speed is scanned within this share, and the delay within that share of the way to the sensors, plus ρ.
_SPEED_RANGE = 0.08
# A descent may go further, but a speed outside these is no error of the same medium.
_SPEEDS = (0.75, 1.33)
# Speeds are off by some 3%, and delays by some fifth of ρ. They are alike at this many times ρ.
_FAR = 7
# The scan steps by this many radians of the shortest wave, and takes up to so many steps.
_SCAN_STEP, _MOST_SCANNED = 0.6, 800
# It cannot tell paths that are π/Δk apart, so it hands on up to so many peaks that reach this share of the highest.
_MOST_PEAKS, _AS_HIGH = 4, 0.9
# The search for a speed beside a delay ends within this share.
_SPEED_TOLERANCE = 3e-4


class CalibrationFit(NamedTuple):
    """The fit of `names` to so many real `samples`.

    cost: the residual's square, which is `left`, plus 2λ Σ|∇f|; both as shares of the data's square.
    floor: what is left with no prior at all.
    is_negative: the source mostly is.
    """

    names: tuple[str, ...]
    correction: Correction
    cost: float
    left: float
    floor: float
    samples: float
    is_negative: bool

    @property
    def is_possible(self) -> bool:
        return _SPEEDS[0] < self.correction.speed < _SPEEDS[1]

    @property
    def is_usual(self) -> bool:
        return abs(self.correction.speed - 1) < _SPEED_RANGE


class CalibrationSearch:
    """Trials on one set of data, which should be few enough for many solves of `steps` each.

    λ is `weight` times b's root mean square, over k_max.
    """

    def __init__(self, data: Measurements, region: Region, steps: int, weight: float) -> None:
        self._data, self._grid, self._steps = data, coarse_grid(data, region), steps
        self._weight = weight / (data.k[-1] * self._grid.spacing)
        self._misfit = SelfCalibrationObjective(data, self._grid)
        self._distances = np.linalg.norm(data.boundary.points - region.centre, axis=1)
        k = data.k[:, None] * np.ones(len(self._distances))
        # To first order a lower speed delays each sensor by its distance, and shrinks the picture.
        self._shapes = {"phase": np.ones(k.shape), "delay": k / data.k[-1], "speed": k * self._distances}
        self._shapes["speed"] /= data.k[-1] * self._distances.mean()

    @property
    def is_far(self) -> bool:
        """Whether a usual error in the speed makes a longer path than a usual delay does."""
        return bool(self._distances.mean() > _FAR * self._grid.rho)

    def refine(self, names: tuple[str, ...], start: Correction) -> CalibrationFit:
        """The best values of `names` near `start`."""
        return self._with_both(names, start) if {"delay", "speed"} <= set(names) else self._descend(names, start)

    def search(self, names: tuple[str, ...], hint: Correction | None) -> CalibrationFit:
        """The best values of `names` anywhere in their range, or near a hint. They may hold one of delay and speed."""
        starts = self._scan(names)
        if set(names) - {"phase"}:
            hint = hint or Correction()
            path = hint.delay + (1 / hint.speed - 1) * self._distances.mean()
            starts.append(replace(self._along(path, names), phase=hint.phase if "phase" in names else 0))
        best = min((self._descend(names, start) for start in starts), key=lambda trial: trial.cost)
        return self._descend(names, best.correction) if "speed" in names and best.is_possible else best

    def _descend(self, names: tuple[str, ...], start: Correction) -> CalibrationFit:
        misfit = self._misfit if start.speed == 1 else SelfCalibrationObjective(self._at_speed(start.speed), self._grid)
        k_max, turn = self._data.k[-1], self._turn(replace(start, speed=1))
        misfit.hold(turn, [self._shapes[name] for name in names])
        iterates = tracked(
            tv_iterates(misfit.gradient_step, self._grid, self._weight), "trying a calibration", self._steps
        )
        values = next(itertools.islice(iterates, self._steps, None)).astype(float)
        amounts = dict.fromkeys(self._shapes, 0.0) | dict(zip(names, misfit.amounts.tolist(), strict=True))
        slowness = 1 / start.speed + amounts["speed"] / (k_max * self._distances.mean())
        found = Correction(start.phase + amounts["phase"], start.delay + amounts["delay"] / k_max, 1 / slowness)
        squares = misfit.squares(values)
        left = float(squares.sum())
        # Where a few wave numbers hold most of the noise, the others hardly count. Each sample is two real numbers.
        samples = 4 * left**2 / float(np.sum(squares**2))
        cost = left + 2 * self._weight * total_variation(misfit.inside, values) / len(values)
        return CalibrationFit(names, found, cost, left, misfit.floor(values), samples, bool(np.sum(values**3) < 0))

    def _at_speed(self, speed: float) -> Measurements:
        """Faster sound is as good as nearer sensors. That keeps the grid and the band, and so the costs comparable."""
        boundary, centre = self._data.boundary, self._grid.centre
        return replace(self._data, boundary=Boundary(centre + (boundary.points - centre) / speed, boundary.normals))

    def _turn(self, correction: Correction) -> ndarray:
        paths = correction.delay + (1 / correction.speed - 1) * self._distances
        return correction.phase + self._data.k[:, None] * paths

    def _scan(self, names: Collection[str]) -> list[Correction]:
        """Where the adjoint picture's real part is strongest, and where it is the largest share of it."""
        candidates = self._candidates(names)
        powers, strengths = np.empty((2, len(candidates)))
        for number, candidate in enumerate(candidates):
            image = self._misfit.image(self._turn(candidate))
            powers[number], square = np.vdot(image, image).real, image @ image
            strengths[number] = powers[number] + (abs(square) if "phase" in names else square.real)
            if "phase" in names:
                candidates[number] = replace(candidate, phase=float(np.angle(square)) / 2)
        return [candidates[number] for number in np.union1d(_peaks(strengths), _peaks(strengths / powers))]

    def _candidates(self, names: Collection[str]) -> list[Correction]:
        k, distance = self._data.k, self._distances.mean()
        reach = _SPEED_RANGE * distance + (self._grid.rho if "delay" in names else 0)
        if "phase" in names and len(k) > 1:
            # Wave numbers Δk apart cannot tell a path of 2π/Δk from a phase.
            reach = min(reach, np.pi / np.median(np.diff(k)))
        count = min(math.ceil(reach * k[-1] / _SCAN_STEP), _MOST_SCANNED // 2)
        paths = np.linspace(-reach, reach, 2 * count + 1).tolist() if set(names) - {"phase"} else [0.0]
        return [self._along(path, names) for path in paths]

    def _along(self, path: float, names: Collection[str]) -> Correction:
        """What makes the mean sensor late by this path."""
        if "speed" in names:
            return Correction(speed=float(np.clip(1 / (1 + path / self._distances.mean()), *_SPEEDS)))
        return Correction(delay=path)

    def _with_both(self, names: tuple[str, ...], start: Correction) -> CalibrationFit:
        """Only the wave fronts' curvature tells the two apart, so each speed is tried in full, with its best delay."""
        others, trials = tuple(name for name in names if name != "speed"), []

        def floor(speed: float) -> float:
            delay = start.delay + (1 / start.speed - 1 / speed) * self._distances.mean()
            trials.append(self._descend(others, Correction(start.phase, delay, float(speed))))
            return trials[-1].floor

        optimize.minimize_scalar(floor, bounds=_SPEEDS, method="bounded", options={"xatol": _SPEED_TOLERANCE})
        return min(trials, key=lambda trial: trial.floor)._replace(names=names)


def _peaks(values: ndarray) -> ndarray:
    """The highest, and those that come near it."""
    padded = np.pad(values, 1, constant_values=-np.inf)
    peaks = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]) & (values >= _AS_HIGH * values.max()))
    return peaks[np.argsort(-values[peaks])[:_MOST_PEAKS]]


# A rough look takes wave numbers up to this many over ρ, so many sensors and so many steps a solve. Then a close one.
_ROUGH = {2: (40, 150, 80), 3: (11, 300, 60)}
_CLOSE = {2: (80, 300, 200), 3: (16, 500, 150)}
# The rough look's weight is about what `tv` takes at 10% noise. Its bias would hide the faint difference between
# delay and speed, so the close look takes this share of the rough one's residual, but no less than the last.
_WEIGHT, _WEIGHT_PER_NOISE, _LEAST_WEIGHT = 0.05, 0.1, 0.004
# The region was found from data that may be off, so the trials get this many times as much room.
_ROOM = 1.1
# One more value to fit must lower the cost by this many times a sample's share of the residual, which is 4σ,
# and by the next share of the variation's cost: `tv`'s own bias gains that much on exact data.
_CHI_SQUARE, _LEAST_GAIN = 16, 0.006
# By this many times that, the data are sure to be off. Sound ones stay well below.
STRICT_MARGIN = 4
# Residuals that differ by less than this share of the data's square may differ by the trials' own errors.
_LEAST_FLOOR = 1e-5


def calibration_search(data: Measurements, region: Region, rough: CalibrationFit | None = None) -> CalibrationSearch:
    """For a rough look or, after one, for a close look."""
    bandwidth, sensors, steps = (_CLOSE if rough else _ROUGH)[data.dimension]
    weight = float(np.clip(_WEIGHT_PER_NOISE * math.sqrt(rough.left), _LEAST_WEIGHT, _WEIGHT)) if rough else _WEIGHT
    part, count = low_band(data.with_fields([data.u]), bandwidth / region.rho), data.u.shape[1]
    # At random, since every so-manyth sensor of an array may all stand in one row.
    some = np.sort(np.random.default_rng(0).permutation(count)[:sensors])
    return CalibrationSearch(part.among(some), region.widened(_ROOM), steps, weight)


class CalibrationChoice(NamedTuple):
    """The `best` trial and, if the data cannot tell delay from speed, its `alternative` with the other of the two."""

    best: CalibrationFit
    alternative: CalibrationFit | None


def is_significantly_better(better: CalibrationFit, other: CalibrationFit, margin: float = 1) -> bool:
    least = max(_CHI_SQUARE * better.left / better.samples, _LEAST_GAIN * (better.cost - better.left))
    return other.cost - better.cost > margin * least


def _fits_closer(better: CalibrationFit, other: CalibrationFit, margin: float = 1) -> bool:
    """Between delay and speed the residual alone must decide: they give one picture, at two scales."""
    return other.floor - better.floor > max(margin * _CHI_SQUARE * better.floor / better.samples, _LEAST_FLOOR)


def select_parameters(
    trials: CalibrationSearch, names: Collection[str], hint: Correction | None = None
) -> CalibrationChoice:
    """The fewest of `names` that fit as well as any. With a `hint`, delay and speed are also tried together."""
    phases = [(), ("phase",)] if "phase" in names else [()]
    paths = [name for name in names if name != "phase"]
    found = [CalibrationChoice(trials.search(("phase",), hint), None)] if "phase" in names else []
    if paths:
        found += [_delay_or_speed(trials, [trials.search((*phase, path), hint) for path in paths]) for phase in phases]
    # In this order, as evenly spaced wave numbers let some long path pass for any phase.
    verdict = found[0]
    for later in found[1:]:
        verdict = later if is_significantly_better(later.best, verdict.best) else verdict
    if hint and len(paths) > 1 and verdict.best.names != ("phase",):
        both = trials.refine((*verdict.best.names[:-1], *paths), verdict.best.correction)
        return CalibrationChoice(both, None) if _fits_closer(both, verdict.best, STRICT_MARGIN) else verdict
    return verdict


def _delay_or_speed(trials: CalibrationSearch, tried: list[CalibrationFit]) -> CalibrationChoice:
    best, *others = sorted([trial for trial in tried if trial.is_possible] or tried, key=lambda trial: trial.floor)
    if not others:
        return CalibrationChoice(best, None)
    other = others[0]
    if _fits_closer(best, other):
        return CalibrationChoice(best, None)
    if is_significantly_better(other, best, STRICT_MARGIN) or is_significantly_better(best, other, STRICT_MARGIN):
        return CalibrationChoice(min(tried, key=lambda trial: trial.cost), None)
    delay, speed = tried
    prefers_speed = speed.is_usual and (trials.is_far or speed is best)
    return CalibrationChoice(speed, delay) if prefers_speed else CalibrationChoice(delay, speed)


def calibrate(
    data: Measurements,
    region: Region,
    names: Collection[str],
    nonnegative: bool,
    find_region: Callable[[Measurements], Region],
) -> CalibrationChoice:
    """Roughly in the `region` of the data as they are, and then closely in that of the data so mended."""
    rough = select_parameters(calibration_search(data, region), names).best
    trials = calibration_search(data, find_region(rough.correction.apply(data)), rough)
    best, rival = select_parameters(trials, names, rough.correction)
    return CalibrationChoice(resolve_sign_ambiguity(best, nonnegative), rival)


def resolve_sign_ambiguity(trial: CalibrationFit, nonnegative: bool) -> CalibrationFit:
    """Half a turn of phase only negates the source. Take the least phase, unless the source's sign is known."""
    if "phase" not in trial.names:
        return trial
    is_turned = trial.is_negative if nonnegative else math.cos(trial.correction.phase) < 0
    phase = math.remainder(trial.correction.phase + math.pi * is_turned, 2 * math.pi)
    return trial._replace(correction=replace(trial.correction, phase=phase), is_negative=trial.is_negative != is_turned)
