"""Breaks in the field between neighbouring sensors. A field is smooth, so two such sensors are no true neighbours."""

import numpy as np
from numpy import ndarray
from scipy import special

from isp_keras.data.measurements import Measurements

# Steps along a row differ by under this share of their length. Across a gap, or to another row, the field may jump.
_ALIKE = 0.45
# A jump's square is this many times that of each of so many steps on either side, times what noise alone reaches
# with the next chance. It is also the last share of the field's power.
_JUMP, _BESIDE, _CHANCE, _HARMFUL = 3, 2, 1e-4, 0.01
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
    chance = special.gammainccinv(len(u), _CHANCE) / len(u)
    power = np.mean(np.mean(np.abs(u) ** 2, axis=1, keepdims=True) / usual)
    is_jump = (sizes > _JUMP * chance * np.maximum(beside, 1)) & (sizes > _HARMFUL * power)
    return np.flatnonzero(is_jump & _in_a_row(data.boundary.points)).tolist()


def _in_a_row(points: ndarray) -> ndarray:
    """Whether the step from each point to the next is much like the steps before and after it."""
    steps = np.roll(points, -1, axis=0) - points
    changes = [np.linalg.norm(np.roll(steps, shift, axis=0) - steps, axis=1) for shift in (-1, 1)]
    return np.max(changes, axis=0) < _ALIKE * np.linalg.norm(steps, axis=1)
