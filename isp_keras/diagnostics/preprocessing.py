"""What is done to the data before the solve: faulty sensors go, and the calibration that was asked for is fitted."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.consistency import consistency_warnings, coverage_warnings
from isp_keras.diagnostics.faults import fault_warning
from isp_keras.diagnostics.sensors import loud_sensors, outlying_sensors
from isp_keras.inverse.calibration import calibrate
from isp_keras.inverse.coverage import Coverage
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.inverse.support import choose_region
from isp_keras.messages import Option
from isp_keras.physics.grid import Region
from isp_keras.settings import Settings

# The region for some data, and warnings about it.
RegionFinder = Callable[[Measurements], tuple[Region, list[str]]]
_MOST_LISTED = 4
# A doubt about the picture's scale is worth a warning from this share on.
_NOTICEABLE_SCALE = 0.005


@dataclass(frozen=True, eq=False)
class PreprocessedData:
    """`all_sensors` is the calibrated data of all sensors, and `data` is that less those `left_out`.

    sensor_warning: a warning about some of the other sensors. Any fault of the whole instrument would explain it away.
    """

    all_sensors: Measurements
    data: Measurements
    region: Region
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    left_out: list[int] = field(default_factory=list)
    calibration: dict[str, float] = field(default_factory=dict)
    sensor_warning: str | None = None


def preprocess(
    data: Measurements,
    asked: Settings,
    *,
    by_green: bool = False,
    allow_aliasing: bool = False,
    checks_sensors: bool = True,
) -> PreprocessedData:
    """Leave out faulty sensors, find the source's region, and calibrate. The two flags are those of `formulate`."""
    find_region = partial(choose_region, asked=asked, allow_aliasing=by_green or allow_aliasing)

    def less(sensors: list[int]) -> PreprocessedData:
        rest = data.without(sensors)
        mended = PreprocessedData(data, rest, *find_region(rest), left_out=sensors)
        return _calibrated(mended, asked, find_region) if asked.calibrate else mended

    if not checks_sensors:
        return less([])
    # A loud sensor is only a suspect, as it may stand close to the source. But it must not steer the first steps.
    mended = less(_spared(data, loud_sensors(data), by_green))
    found, doubtful = outlying_sensors(mended.all_sensors, mended.region)
    faulty = _spared(data, found, by_green)
    if faulty != mended.left_out:
        mended = less(faulty)
    if doubtful:
        cure = "check their places, their order in `u` and their gains, or leave them out"
        mended = replace(mended, sensor_warning=f"{_listed(data, doubtful)} fit far worse than the others; {cure}")
    if faulty:
        return replace(mended, notes=[f"left out {_listed(data, faulty)}, at odds with all others", *mended.notes])
    if found:
        cure = f"{asked.method} cannot bridge the gap that they would leave: use {Option('method', 'tv')}"
        return replace(mended, warnings=[*mended.warnings, f"{_listed(data, found)} seem faulty, but {cure}"])
    return mended


class Assessment(NamedTuple):
    """The `warnings` about some data, whether the first names a fault, and the `coverage` of Fourier space."""

    warnings: list[str]
    is_faulty: bool
    coverage: float


def assess(
    mended: PreprocessedData,
    formulation: Formulation,
    asked: Settings,
    *,
    seeks_faults: bool = True,
    searches: bool = True,
) -> Assessment:
    """Gather all warnings about the data, before any solve. `searches` is as for `fault_warning`."""
    data, fault = mended.data, mended.sensor_warning
    if seeks_faults:
        fault = fault_warning(data, formulation, asked.calibrate or (), searches) or fault
    coverage = Coverage(data, mended.region)
    # A fault spreads the source out, and what its region then lacks in coverage is beside the point.
    warnings = [fault] if fault else coverage_warnings(data, coverage, asked.nonnegative)
    return Assessment(warnings + mended.warnings + consistency_warnings(formulation), bool(fault), coverage.fraction)


def _spared(data: Measurements, sensors: list[int], by_green: bool) -> list[int]:
    """These sensors, if the method can do without them."""
    return [] if sensors and by_green and closed_boundary_unmet_reason(data.without(sensors)) else sensors


def _calibrated(mended: PreprocessedData, asked: Settings, find_region: RegionFinder) -> PreprocessedData:
    names, data = asked.calibrate or (), mended.data
    best, rival = calibrate(data, mended.region, names, asked.nonnegative, lambda data: find_region(data)[0])
    correction = best.correction
    rest = correction.apply(data)
    region, warnings = find_region(rest)
    note = "calibrated to " + " and ".join(correction.described(name, data) for name in best.names)
    unneeded = [name for name in names if name not in best.names]
    if unneeded:
        note += f"; the data call for no change of {' or '.join(unneeded)} besides"
    scale = abs(np.log(rival.correction.speed / correction.speed)) if rival else 0
    if rival and scale > _NOTICEABLE_SCALE:
        other = " and ".join(rival.correction.described(name, data) for name in rival.names)
        cure = f"name only the one that you doubt in {Option('calibrate')}"
        warnings = [*warnings, f"{other} fits as well, and would scale the picture by {scale:.1%}; {cure}"]
    if "phase" in best.names and best.is_negative:
        cure = f"if the source is positive, add {Option('nonnegative')}"
        warnings = [*warnings, f"the picture is mostly negative, and half a turn more of phase fits as well; {cure}"]
    values = {name: value for name, value in correction.values(data).items() if name in names}
    return PreprocessedData(
        correction.apply(mended.all_sensors), rest, region, warnings, [note], mended.left_out, values
    )


def _listed(data: Measurements, sensors: list[int]) -> str:
    points = data.boundary.points
    places = np.round(points / np.ptp(points), 6) * np.ptp(points) + 0.0
    shown = sensors[:_MOST_LISTED]
    named = [f"{data.numbers[sensor]} at ({', '.join(f'{x:.3g}' for x in places[sensor])})" for sensor in shown]
    more = f" and {len(sensors) - _MOST_LISTED} more" if len(sensors) > _MOST_LISTED else ""
    return f"{'sensor' if len(sensors) == 1 else 'sensors'} {', '.join(named)}{more} (counting from 0)"
