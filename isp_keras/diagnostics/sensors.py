"""Sensors that disagree with the others. Any sensor may be loud or quiet, so it is its residual that tells.

Breaks in the field between neighbouring sensors. A field is smooth, so two such sensors are no true neighbours.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import spatial, special

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coarse import LeastSquaresFit, coarse_problem, fit_least_squares, is_coarse_problem_cheap
from isp_keras.physics.grid import Region

# A sensor is judged beside so many of its nearest. With fewer than the next number in all, none can be outvoted.
_NEIGHBOURS, _FEWEST = 6, 10
# One with this many times the power of most of those would draw the search for the source toward itself.
_LOUD = 6
# Its residual must be this many times theirs, times what noise alone reaches with the next chance.
_FAULTY, _CHANCE = 3, 1e-5
# It must also be this share of the power of a usual sensor. Less does no harm, and may be the coarse grid's own error.
_HARMFUL = 0.3
# So many sensors do that harm between them.
_CROWD = 3
# More than this share of bad sensors is a fault of the whole instrument.
_MOST = 0.1
# One bad sensor can hide a lesser one, so the rest are tried again, up to so many times.
_ROUNDS = 4
# What is found must hold in a region up to this many times as wide.
_WIDER = 3


def loud_sensors(data: Measurements) -> list[int]:
    if data.u.shape[1] < _FEWEST:
        return []
    power = _by_sensor(data, data.k[:, None] ** 2 * np.abs(data.u) ** 2)
    loud = np.flatnonzero(power > _LOUD * _usual(power, _neighbours(data)))
    return loud.tolist() if len(loud) <= _MOST * len(power) else []


class Outliers(NamedTuple):
    """`faulty` ones stand out from their neighbours. `doubtful` ones fit badly in a crowd, so any may be at fault."""

    faulty: list[int]
    doubtful: list[int]


def outlying_sensors(data: Measurements, region: Region) -> Outliers:
    """Those that no source in the region, or near it, can bring into line with the rest."""
    found = _outlying_within(data, region)
    room = np.linalg.norm(data.boundary.points - region.centre, axis=1).min() / region.radius
    if not (found.faulty or found.doubtful) or room <= 1:
        return found
    # A part of the source that the region leaves out is loudest at the sensors nearest to it.
    wider = _outlying_within(data, region.widened(min(room, _WIDER)))
    return found if wider.faulty or wider.doubtful else wider


def _outlying_within(data: Measurements, region: Region) -> Outliers:
    kept = every = np.arange(data.u.shape[1])
    if len(every) < _FEWEST or not is_coarse_problem_cheap(data, region):
        return Outliers([], [])
    for _ in range(_ROUNDS):
        worst, bad = _outliers(data.among(kept), region)
        doubtful, kept = kept[bad & ~worst], kept[~worst]
        if not worst.any():
            break
    faulty = np.setdiff1d(every, kept)
    if len(faulty) > _MOST * len(every):
        return Outliers([], np.union1d(faulty, doubtful).tolist())
    return Outliers(faulty.tolist(), doubtful.tolist() if len(doubtful) >= _CROWD else [])


def _outliers(data: Measurements, region: Region) -> tuple[ndarray, ndarray]:
    """Which sensors fit far worse than their neighbours, and which than most others."""
    part, operator, weights = coarse_problem(data, region)
    fields, near = np.array(part.fields), _neighbours(part)

    def power(values: ndarray) -> ndarray:
        return _by_sensor(part, np.sum(weights * np.abs(values) ** 2, axis=0))

    def is_done(fit: LeastSquaresFit) -> bool:
        return fit.stalled or bool(np.all(power(fit.residual) <= _HARMFUL / _CROWD * usual))

    usual = _usual(power(fields), near)
    residual = fit_least_squares(operator, weights, fields, is_done).residual
    left = power(residual)
    # The noise of a few wave numbers may outweigh all the others'.
    profile = np.median(np.sum(weights * np.abs(residual) ** 2, axis=0), axis=1)
    samples = np.maximum(part.taken.mean(axis=0) * profile.sum() ** 2 / (np.sum(profile**2) or 1), 1)
    chance = special.gammainccinv(samples, _CHANCE) / samples
    # The fit spreads some of a sensor's error over its neighbours, so only the worst of them goes at a time.
    is_worst = _FAULTY * left > left[near].max(axis=1)
    harm = left / usual
    is_faulty = is_worst & (left > _FAULTY * chance * _usual(left, near)) & (harm > _HARMFUL)
    return is_faulty, (left > _FAULTY * chance * np.median(left)) & (harm > _HARMFUL / _CROWD)


def _by_sensor(data: Measurements, squares: ndarray) -> ndarray:
    return squares.sum(axis=0) / np.maximum(data.taken.sum(axis=0), 1)


def _neighbours(data: Measurements) -> ndarray:
    points = data.boundary.points
    return np.asarray(spatial.KDTree(points).query(points, _NEIGHBOURS + 1)[1])[:, 1:]


def _usual(values: ndarray, near: ndarray) -> ndarray:
    return np.maximum(np.median(values[near], axis=1), np.median(values))


# Steps along a row differ by under this share of their length. Across a gap, or to another row, the field may jump.
_ALIKE = 0.45
# A jump's square is this many times that of each of so many steps on either side, times what noise alone reaches
# with the next chance. It is also the last share of the field's power.
_JUMP, _BESIDE, _JUMP_CHANCE, _JUMP_HARMFUL = 3, 2, 1e-4, 0.01
# Long waves may be too alike to show a jump, and short ones too unlike. So up to so many runs of so many are tried.
_RUNS, _WAVE_NUMBERS = 6, 8


def jumps(data: Measurements) -> list[int]:
    """The sensors after which the data break off. After the last comes the first."""
    runs = np.array_split(np.arange(len(data.k)), np.clip(len(data.k) // _WAVE_NUMBERS, 1, _RUNS))
    return sorted({sensor for run in runs for sensor in _jumps_at(data.at(run[:_WAVE_NUMBERS]))})


def _jumps_at(data: Measurements) -> list[int]:
    u = data.u
    taken = data.taken & np.roll(data.taken, -1, axis=1)
    steps = np.abs(np.roll(u, -1, axis=1) - u) ** 2 * taken
    usual = np.median(steps, axis=1, keepdims=True)
    if not usual.all():
        return []
    sizes = np.mean(steps / usual, axis=0)
    shifts = [shift for shift in range(-_BESIDE, _BESIDE + 1) if shift]
    beside = np.max([np.roll(sizes, shift) for shift in shifts], axis=0)
    chance = special.gammainccinv(len(u), _JUMP_CHANCE) / len(u)
    power = np.mean(np.mean(np.abs(u) ** 2, axis=1, keepdims=True) / usual)
    is_jump = (sizes > _JUMP * chance * np.maximum(beside, 1)) & (sizes > _JUMP_HARMFUL * power)
    return np.flatnonzero(is_jump & _in_a_row(data.boundary.points)).tolist()


def _in_a_row(points: ndarray) -> ndarray:
    """Whether the step from each point to the next is much like the steps before and after it."""
    steps = np.roll(points, -1, axis=0) - points
    changes = [np.linalg.norm(np.roll(steps, shift, axis=0) - steps, axis=1) for shift in (-1, 1)]
    return np.max(changes, axis=0) < _ALIKE * np.linalg.norm(steps, axis=1)
