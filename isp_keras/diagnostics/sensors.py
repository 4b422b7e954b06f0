"""Tests for sensors whose data disagree with those of the others.

`outlying_sensors` judges each sensor by its residual, since a working sensor may well have unusually high or low power.
`high_power_sensors` is only a cheap screen before it. `find_jumps` finds discontinuities along a row of sensors, such
as swapped channels.

Both tests compare a mean of ν squared moduli with its typical value. For complex Gaussian noise that ratio is
distributed as χ²(2ν)/2ν, and q(ν, α) denotes the level that it exceeds with probability α. The thresholds are multiples
of q, so the false-alarm probabilities α below are nominal ones, before that safety factor.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import spatial, special

from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.goodness import MIN_EXPLAINED
from isp_keras.inverse.coarse import (
    LeastSquaresFit,
    coarse_problem,
    coarse_relative_residual,
    fit_least_squares,
    is_coarse_problem_cheap,
)
from isp_keras.physics.grid import Region

# A sensor is compared with this number of its nearest neighbours.
_NEIGHBOUR_COUNT = 6
# With fewer sensors in all, there is no reliable majority, and none is flagged.
_MIN_SENSORS_TO_COMPARE = 10
# A sensor with over this multiple of the typical power would draw the estimate of the region toward itself.
_HIGH_POWER_RATIO = 6
# Probability α that noise alone takes one sensor's residual above q(ν, α) times its expected value.
_OUTLIER_FALSE_ALARM_RATE = 1e-5
# An outlier's residual must exceed that level by this safety factor.
_OUTLIER_FACTOR = 3
# A faulty sensor's residual must also exceed this fraction of the typical power. A smaller one does no harm, and may be
# the discretisation error of the coarse grid.
_HARMFUL_RESIDUAL = 0.3
# Suspect sensors are reported only in groups of at least this size, whose residuals are harmful in sum.
_MIN_SUSPECTS = 3
# If a larger fraction of the sensors seems bad, the fault is taken to lie with the whole instrument.
_MAX_FAULTY_FRACTION = 0.1
# One outlier can mask a smaller one, so the test is repeated on the remaining sensors, for at most this many rounds.
_MAX_ROUNDS = 4
# Outliers are confirmed in a region that is wider by this factor, even if it then reaches past the sensors.
_MIN_WIDENING = 2
# It is widened further while it stays clear of the sensors, up to this factor.
_MAX_WIDENING = 3

# Probability α that noise alone takes one squared difference between sensors above q(ν, α) times its expected value.
_JUMP_FALSE_ALARM_RATE = 1e-4
# A jump must exceed that level by this safety factor.
_JUMP_FACTOR = 3
# A difference is compared with this number of differences on either side of it.
_JUMP_WINDOW = 2
# A jump's square must also exceed this fraction of the field's mean power.
_HARMFUL_JUMP = 0.01
# Sensors form a row where successive displacements between them differ by less than this fraction of their length.
_ROW_TOLERANCE = 0.45
# The jump test runs in up to this number of sub-bands, because a jump may show in only some: at low frequencies all
# sensors record nearly the same field, and at high ones even neighbours differ.
_MAX_SUB_BANDS = 6
# The test uses at most this number of wave numbers, from the start of each sub-band.
_SUB_BAND_SIZE = 8


def high_power_sensors(data: Measurements) -> list[int]:
    """Return the sensors whose mean |k u|² is far above the typical value, or none if too many are."""
    if data.u.shape[1] < _MIN_SENSORS_TO_COMPARE:
        return []
    power = _mean_by_sensor(data, data.k[:, None] ** 2 * np.abs(data.u) ** 2)
    suspects = np.flatnonzero(power > _HIGH_POWER_RATIO * _typical(power, _nearest_neighbours(data)))
    return suspects.tolist() if len(suspects) <= _MAX_FAULTY_FRACTION * len(power) else []


class Outliers(NamedTuple):
    """The sensors that fit badly, as columns of `u`.

    Attributes
    ----------
    faulty : list of int
        Sensors that stand out from their neighbours, and should be left out.
    suspect : list of int
        Sensors that fit badly as a group, so that the fault cannot be assigned to any one of them.
    """

    faulty: list[int]
    suspect: list[int]


def outlying_sensors(data: Measurements, region: Region, confirms: bool = True) -> Outliers:
    """Find the sensors whose data no source in or near the region can reconcile with the rest.

    A source is fitted to the low frequencies by least squares on a coarse grid. For sensor p, let e_p be its weighted
    squared residual and s_p its weighted squared data, both averaged over the wave numbers. Let ē_p and s̄_p be their
    typical values: the median over p's neighbours or over all sensors, whichever is larger. Then p is

    - faulty if e_p > 3 q(ν, α) ē_p and e_p > 0.3 s̄_p, and no neighbour has three times its residual or more;
    - otherwise suspect if e_p > 3 q(ν, α) median(e) and e_p > 0.1 s̄_p.

    Here ν is the effective number of wave numbers, and the false-alarm probability α is `_OUTLIER_FALSE_ALARM_RATE`.
    Faulty sensors are removed and the fit is repeated. Suspect sensors are reported only if there are three or more.
    If over a tenth of all sensors test as faulty, they are reported as suspect instead.

    A part of the source outside the region also leaves large residuals, at the sensors nearest to it. So outliers must
    persist in a wider region, in which the other sensors must fit.

    Parameters
    ----------
    data : Measurements
        The data of all sensors.
    region : Region
        The region that is thought to contain the source.
    confirms : bool
        If False, the wider region stops at the sensors, and the others need not fit. Runs that were stored without a
        list of left-out sensors began by that rule, and must resume with the same sensors.

    Returns
    -------
    Outliers
        Both lists are empty if the sensors are too few to compare, or if the coarse fit would be too costly.
    """
    outliers = _outliers_for_region(data, region)
    # The factor by which the region can grow before it reaches a sensor.
    clearance = data.boundary.distances(region.centre).min() / region.radius
    widening = min(max(clearance, _MIN_WIDENING if confirms else 1), _MAX_WIDENING)
    if not any(outliers) or widening == 1:
        return outliers
    wider = region.widened(widening)
    if not any(_outliers_for_region(data, wider)):
        return Outliers([], [])
    others = data.without(outliers.faulty + outliers.suspect)
    if confirms and 1 - coarse_relative_residual(others, wider) ** 2 < MIN_EXPLAINED:
        return Outliers([], [])
    return outliers


def _outliers_for_region(data: Measurements, region: Region) -> Outliers:
    kept = sensors = np.arange(data.u.shape[1])
    if len(sensors) < _MIN_SENSORS_TO_COMPARE or not is_coarse_problem_cheap(data, region):
        return Outliers([], [])
    for _ in range(_MAX_ROUNDS):
        is_faulty, is_suspect = _classify_residuals(data.among(kept), region)
        suspect, kept = kept[is_suspect & ~is_faulty], kept[~is_faulty]
        if not is_faulty.any():
            break
    faulty = np.setdiff1d(sensors, kept)
    if len(faulty) > _MAX_FAULTY_FRACTION * len(sensors):
        return Outliers([], np.union1d(faulty, suspect).tolist())
    return Outliers(faulty.tolist(), suspect.tolist() if len(suspect) >= _MIN_SUSPECTS else [])


def _classify_residuals(data: Measurements, region: Region) -> tuple[ndarray, ndarray]:
    """Run one round of the tests of `outlying_sensors`, and return the masks of faulty and of suspect sensors."""
    band, operator, weights = coarse_problem(data, region)
    fields, neighbours = np.array(band.fields), _nearest_neighbours(band)

    def power(values: ndarray) -> ndarray:
        return _mean_by_sensor(band, np.sum(weights * np.abs(values) ** 2, axis=0))

    def is_done(fit: LeastSquaresFit) -> bool:
        return fit.stalled or bool(np.all(power(fit.residual) <= _HARMFUL_RESIDUAL / _MIN_SUSPECTS * typical_power))

    typical_power = _typical(power(fields), neighbours)
    residual = fit_least_squares(operator, weights, fields, is_done).residual
    errors = power(residual)
    # A few wave numbers may carry most of the noise, so ν is Satterthwaite's effective count (Σ v)²/Σ v².
    variances = np.median(np.sum(weights * np.abs(residual) ** 2, axis=0), axis=1)
    sample_count = np.maximum(band.taken.mean(axis=0) * variances.sum() ** 2 / (np.sum(variances**2) or 1), 1)
    threshold = _OUTLIER_FACTOR * _noise_quantile(sample_count, _OUTLIER_FALSE_ALARM_RATE)
    # The fit spreads part of a sensor's error over its neighbours, so one round removes only the locally worst.
    is_locally_worst = _OUTLIER_FACTOR * errors > errors[neighbours].max(axis=1)
    relative_errors = errors / typical_power
    stands_out = errors > threshold * _typical(errors, neighbours)
    is_faulty = is_locally_worst & stands_out & (relative_errors > _HARMFUL_RESIDUAL)
    is_suspect = (errors > threshold * np.median(errors)) & (relative_errors > _HARMFUL_RESIDUAL / _MIN_SUSPECTS)
    return is_faulty, is_suspect


def find_jumps(data: Measurements) -> list[int]:
    """Find where the field is discontinuous between consecutive sensors.

    A radiated field is smooth, so two sensors with a jump between them are not really neighbours, or differ in gain.
    Let d_p be |u_{p+1} − u_p|² over its median across the sensors, averaged over ν wave numbers. There is a jump if

        d_p > 3 q(ν, α) max(1, d_{p−2}, d_{p−1}, d_{p+1}, d_{p+2}),

    where the false-alarm probability α is `_JUMP_FALSE_ALARM_RATE`, and if d_p also exceeds 1% of the mean of |u|² in
    the same units. Only sensors in a regular row are tested, since the field may well change across a gap or from the
    end of one row to the start of the next.

    Parameters
    ----------
    data : Measurements
        The data. Their sensors are taken in cyclic order, so the first follows the last.

    Returns
    -------
    list of int
        The columns p of `u` with a jump between p and p + 1 in any sub-band, in increasing order.
    """
    sub_bands = np.array_split(np.arange(len(data.k)), np.clip(len(data.k) // _SUB_BAND_SIZE, 1, _MAX_SUB_BANDS))
    return sorted({sensor for band in sub_bands for sensor in _jumps_in_band(data.at(band[:_SUB_BAND_SIZE]))})


def _jumps_in_band(data: Measurements) -> list[int]:
    u = data.u
    both_measured = data.taken & np.roll(data.taken, -1, axis=1)
    squares = np.abs(np.roll(u, -1, axis=1) - u) ** 2 * both_measured
    medians = np.median(squares, axis=1, keepdims=True)
    if not medians.all():
        return []
    differences = np.mean(squares / medians, axis=0)
    shifts = [shift for shift in range(-_JUMP_WINDOW, _JUMP_WINDOW + 1) if shift]
    largest_nearby = np.max([np.roll(differences, shift) for shift in shifts], axis=0)
    threshold = _JUMP_FACTOR * _noise_quantile(len(u), _JUMP_FALSE_ALARM_RATE)
    power = np.mean(np.mean(np.abs(u) ** 2, axis=1, keepdims=True) / medians)
    is_jump = (differences > threshold * np.maximum(largest_nearby, 1)) & (differences > _HARMFUL_JUMP * power)
    return np.flatnonzero(is_jump & _is_in_row(data.boundary.points)).tolist()


def _is_in_row(points: ndarray) -> ndarray:
    """Return, for each point, whether the displacement to the next one resembles those before and after it."""
    steps = np.roll(points, -1, axis=0) - points
    changes = [np.linalg.norm(np.roll(steps, shift, axis=0) - steps, axis=1) for shift in (-1, 1)]
    return np.max(changes, axis=0) < _ROW_TOLERANCE * np.linalg.norm(steps, axis=1)


def _noise_quantile(sample_count: ndarray | int, false_alarm_rate: float) -> ndarray:
    """Return q(ν, α), the level that χ²(2ν)/2ν exceeds with probability α."""
    return special.gammainccinv(sample_count, false_alarm_rate) / sample_count


def _mean_by_sensor(data: Measurements, squares: ndarray) -> ndarray:
    """Average an array of shape (M, P) over the wave numbers that each sensor measured."""
    return squares.sum(axis=0) / np.maximum(data.taken.sum(axis=0), 1)


def _nearest_neighbours(data: Measurements) -> ndarray:
    points = data.boundary.points
    return np.asarray(spatial.KDTree(points).query(points, _NEIGHBOUR_COUNT + 1)[1])[:, 1:]


def _typical(values: ndarray, neighbours: ndarray) -> ndarray:
    """Return, for each sensor, the median over its neighbours or that over all sensors, whichever is larger."""
    return np.maximum(np.median(values[neighbours], axis=1), np.median(values))
