"""The phase, delay and sound speed under which a source in a region fits the data best.

Sensors all round see every edge from both sides, and the two views agree only under the right values. Half a turn sees
it once, and a wrong value then only smears the picture. So each trial is a short `tv` solve, judged by its whole cost.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import optimize

from isp_keras.data.boundary import Boundary
from isp_keras.data.correction import Correction
from isp_keras.data.measurements import Measurements
from isp_keras.imaging.aligning import Aligning
from isp_keras.imaging.trial_fit import coarse_grid
from isp_keras.methods import tv
from isp_keras.methods.differences import variation
from isp_keras.progress import tracked
from isp_keras.waves.grid import Region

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


class Trial(NamedTuple):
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


class Alignment:
    """Trials on one set of data, which should be few enough for many solves of `steps` each.

    λ is `weight` times b's root mean square, over k_max.
    """

    def __init__(self, data: Measurements, region: Region, steps: int, weight: float) -> None:
        self._data, self._grid, self._steps = data, coarse_grid(data, region), steps
        self._weight = weight / (data.k[-1] * self._grid.spacing)
        self._misfit = Aligning(data, self._grid)
        self._distances = np.linalg.norm(data.boundary.points - region.centre, axis=1)
        k = data.k[:, None] * np.ones(len(self._distances))
        # To first order a lower speed delays each sensor by its distance, and shrinks the picture.
        self._shapes = {"phase": np.ones(k.shape), "delay": k / data.k[-1], "speed": k * self._distances}
        self._shapes["speed"] /= data.k[-1] * self._distances.mean()

    @property
    def is_far(self) -> bool:
        """Whether a usual error in the speed makes a longer path than a usual delay does."""
        return bool(self._distances.mean() > _FAR * self._grid.rho)

    def refine(self, names: tuple[str, ...], start: Correction) -> Trial:
        """The best values of `names` near `start`."""
        return self._with_both(names, start) if {"delay", "speed"} <= set(names) else self._descend(names, start)

    def search(self, names: tuple[str, ...], hint: Correction | None) -> Trial:
        """The best values of `names` anywhere in their range, or near a hint. They may hold one of delay and speed."""
        starts = self._scan(names)
        if set(names) - {"phase"}:
            hint = hint or Correction()
            path = hint.delay + (1 / hint.speed - 1) * self._distances.mean()
            starts.append(replace(self._along(path, names), phase=hint.phase if "phase" in names else 0))
        best = min((self._descend(names, start) for start in starts), key=lambda trial: trial.cost)
        return self._descend(names, best.correction) if "speed" in names and best.is_possible else best

    def _descend(self, names: tuple[str, ...], start: Correction) -> Trial:
        misfit = self._misfit if start.speed == 1 else Aligning(self._at_speed(start.speed), self._grid)
        k_max, turn = self._data.k[-1], self._turn(replace(start, speed=1))
        misfit.hold(turn, [self._shapes[name] for name in names])
        iterates = tracked(tv.iterate(misfit, self._weight, nonnegative=False), "trying a calibration", self._steps)
        values = next(itertools.islice(iterates, self._steps, None)).astype(float)
        amounts = dict.fromkeys(self._shapes, 0.0) | dict(zip(names, misfit.amounts.tolist(), strict=True))
        slowness = 1 / start.speed + amounts["speed"] / (k_max * self._distances.mean())
        found = Correction(start.phase + amounts["phase"], start.delay + amounts["delay"] / k_max, 1 / slowness)
        squares = misfit.squares(values)
        left = float(squares.sum())
        # Where a few wave numbers hold most of the noise, the others hardly count. Each sample is two real numbers.
        samples = 4 * left**2 / float(np.sum(squares**2))
        cost = left + 2 * self._weight * variation(misfit.inside, values) / len(values)
        return Trial(names, found, cost, left, misfit.floor(values), samples, bool(np.sum(values**3) < 0))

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

    def _with_both(self, names: tuple[str, ...], start: Correction) -> Trial:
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
