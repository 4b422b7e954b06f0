"""The two steps between the measurements and the solve.

`preprocess` leaves out faulty sensors, chooses the region, and applies any calibration that the user asked for.
`assess` then collects the warnings about the data that remain.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.consistency import consistency_warnings
from isp_keras.diagnostics.coverage import aperture_warnings, coverage_warnings, point_source_warnings
from isp_keras.diagnostics.faults import Diagnosis, diagnose
from isp_keras.diagnostics.sensors import high_power_sensors, outlying_sensors
from isp_keras.errors import InputError
from isp_keras.inverse.calibration import calibrate, unidentifiable_parameters
from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.coverage import Coverage
from isp_keras.inverse.formulation import Formulation
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.inverse.support import Support, choose_region
from isp_keras.messages import Option
from isp_keras.physics.grid import Region
from isp_keras.settings import Settings

# A function that returns the source's region for some data.
RegionFinder = Callable[[Measurements], Support]

# A message names at most this number of sensors, and counts the rest.
_MAX_LISTED_SENSORS = 4
# Two calibrations that fit equally well trigger a warning if their images differ in scale by more than this fraction.
_MAX_SCALE_AMBIGUITY = 0.005


@dataclass(frozen=True, eq=False)
class PreprocessedData:
    """Data that are ready to be inverted, with their region and a record of what was done to them.

    Attributes
    ----------
    all_sensors : Measurements
        The data of all sensors, including faulty ones, after any calibration.
    data : Measurements
        The data to invert: `all_sensors` without the sensors in `left_out`.
    region : Region
        The ball or box that contains the source.
    warnings : list of str
        Warnings about the region, the calibration, and faulty sensors that had to be kept.
    notes : list of str
        Messages that say what was changed.
    left_out : list of int
        The faulty sensors, as columns of `all_sensors.u`.
    calibration : dict of str to float
        The fitted value of each parameter that the user asked to calibrate.
    sensor_warning : str or None
        A warning about sensors that fit badly but were kept. It is separate from `warnings` because `assess` drops it
        on finding another cause of the bad fit.
    image : CoarseImage or None
        The coarse image from which the region was estimated, if it was.
    """

    all_sensors: Measurements
    data: Measurements
    region: Region
    warnings: list[str]
    notes: list[str] = field(default_factory=list)
    left_out: list[int] = field(default_factory=list)
    calibration: dict[str, float] = field(default_factory=dict)
    sensor_warning: str | None = None
    image: CoarseImage | None = None

    @property
    def left_out_numbers(self) -> list[int]:
        """The faulty sensors, as they are numbered in the user's data."""
        return self.all_sensors.numbers[self.left_out].tolist()


class Assessment(NamedTuple):
    """The outcome of the checks before a solve.

    Attributes
    ----------
    warnings : list of str
        All warnings about the data.
    diagnosis : Diagnosis
        Whether and why the data disagree with the forward model. Its warnings come first in `warnings`.
    coverage : float
        The fraction of Fourier space that the data cover, as in `Coverage.fraction`.
    """

    warnings: list[str]
    diagnosis: Diagnosis
    coverage: float


def preprocess(
    data: Measurements,
    settings: Settings,
    *,
    by_green: bool = False,
    allow_undersampling: bool = False,
    checks_sensors: bool = True,
    confirms_outliers: bool = True,
    final_region: Callable[[Region], Region] = lambda region: region,
    left_out: Sequence[int] | None = None,
) -> PreprocessedData:
    """Leave out faulty sensors, choose the source's region, and calibrate the data if the settings ask for it.

    Parameters
    ----------
    data : Measurements
        The data as given.
    settings : Settings
        The user's settings. Whatever they leave open about the region is estimated from the data.
    by_green, allow_undersampling : bool
        As for `formulate`. With `by_green`, faulty sensors are kept if the boundary would not be closed without them.
    checks_sensors : bool
        Whether to look for faulty sensors.
    confirms_outliers : bool
        As `confirms` in `outlying_sensors`.
    final_region : callable, optional
        Maps the region that was found to the one that is used. A resumed run keeps its region in this way.
    left_out : sequence of int, optional
        The sensors to leave out whatever the checks find, as they are numbered in the user's data.
    """
    for name, reason in unidentifiable_parameters(data).items():
        if name in (settings.calibrate or ()):
            raise InputError(f"the {name} cannot be calibrated: {reason}; leave it out of {Option('calibrate')}")
    find_region = partial(choose_region, asked=settings, allow_undersampling=by_green or allow_undersampling)

    def without(sensors: list[int]) -> PreprocessedData:
        rest = data.without(sensors)
        region, warnings, image = find_region(rest)
        found = PreprocessedData(data, rest, region, list(warnings), left_out=sensors, image=image)
        found = _apply_calibration(found, settings, find_region) if settings.calibrate else found
        return replace(found, region=final_region(found.region))

    if not checks_sensors:
        return without([])
    # A sensor with unusually high power would bias the region and the calibration, so the first pass omits it. It may
    # only be close to the source, however, so the residuals of all sensors decide which are faulty.
    result = without(_removable(data, high_power_sensors(data), by_green))
    faulty, suspect = outlying_sensors(result.all_sensors, result.region, confirms_outliers)
    removed = _removable(data, faulty, by_green)
    if left_out is not None and data.numbers[removed].tolist() != list(left_out):
        faulty = removed = np.flatnonzero(np.isin(data.numbers, left_out)).tolist()
    if removed != result.left_out:
        result = without(removed)
    if suspect:
        remedy = "check their positions, their order in `u` and their gains, or leave them out"
        warning = f"{_describe_sensors(data, suspect)} fit far worse than the others; {remedy}"
        result = replace(result, sensor_warning=warning)
    if removed:
        note = f"left out {_describe_sensors(data, removed)}, whose data are inconsistent with the rest"
        return replace(result, notes=[note, *result.notes])
    if faulty:
        remedy = f"{settings.method} needs them to close the boundary; use {Option('method', 'tv')} to leave them out"
        warning = f"the data of {_describe_sensors(data, faulty)} seem faulty, but {remedy}"
        return replace(result, warnings=[*result.warnings, warning])
    return result


def assess(
    preprocessed: PreprocessedData,
    formulation: Formulation,
    settings: Settings,
    *,
    seeks_faults: bool = True,
    searches: bool = True,
    seeks_points: bool = False,
) -> Assessment:
    """Collect all warnings about the data, before the solve.

    Parameters
    ----------
    preprocessed : PreprocessedData
        The result of `preprocess`.
    formulation : Formulation
        The formulation of `preprocessed.data`.
    settings : Settings
        The user's settings.
    seeks_faults : bool
        Whether to look for a fault of the whole instrument.
    searches : bool
        Whether that may include trial solves, as for `diagnose`.
    seeks_points : bool
        Whether the method fits point sources, and so needs less of Fourier space than an image does.
    """
    data = preprocessed.data
    diagnosis = diagnose(formulation, settings, searches, preprocessed.image) if seeks_faults else Diagnosis()
    if preprocessed.sensor_warning and not (diagnosis.has_cause or diagnosis.is_unusable):
        # Sensors that fit badly are a more specific cause than the `likely_causes` of a model error.
        diagnosis = diagnosis._replace(warnings=(preprocessed.sensor_warning, *diagnosis.warnings))
    coverage = Coverage(data, preprocessed.region)
    gaps = diagnosis.qualify(coverage_warnings(data, coverage, settings.nonnegative))
    gaps += aperture_warnings(data, coverage)
    warnings = [
        *diagnosis.warnings,
        *(point_source_warnings(data, coverage) if seeks_points else gaps),
        *preprocessed.warnings,
        *consistency_warnings(formulation),
    ]
    return Assessment(warnings, diagnosis, coverage.fraction)


def _removable(data: Measurements, sensors: list[int], by_green: bool) -> list[int]:
    """Return these sensors, or none if Green's formula is needed and would not apply without them."""
    return [] if sensors and by_green and closed_boundary_unmet_reason(data.without(sensors)) else sensors


def _apply_calibration(
    uncalibrated: PreprocessedData, settings: Settings, find_region: RegionFinder
) -> PreprocessedData:
    """Fit the parameters in `settings.calibrate`, correct the data, and choose the region again."""
    names, data = settings.calibrate or (), uncalibrated.data
    best, alternative = calibrate(
        data, uncalibrated.region, names, settings.nonnegative, lambda data: find_region(data).region
    )
    correction = best.correction
    corrected = correction.apply(data)
    support = find_region(corrected)
    warnings = list(support.warnings)

    note = "calibrated to " + " and ".join(correction.describe(name, data) for name in best.names)
    unneeded = [name for name in names if name not in best.names]
    if unneeded:
        note += f"; the data need no correction of the {' or '.join(unneeded)}"
    # A delay and a wrong speed can fit equally well, but only the speed rescales the image.
    scale = abs(np.log(alternative.correction.speed / correction.speed)) if alternative else 0
    if alternative and scale > _MAX_SCALE_AMBIGUITY:
        other = " and ".join(alternative.correction.describe(name, data) for name in alternative.names)
        remedy = f"if you know either the delay or the speed, leave it out of {Option('calibrate')}"
        warnings.append(f"{other} fits equally well, and would rescale the image by {scale:.1%}; {remedy}")
    # A phase of π only negates the source, so the data cannot determine its sign.
    if "phase" in best.names and best.is_negative:
        remedy = f"if the source is positive, add {Option('nonnegative')}"
        warnings.append(f"the image is mostly negative, and the phase is determined only up to 180°; {remedy}")

    values = {name: value for name, value in correction.values(data).items() if name in names}
    all_sensors, left_out = correction.apply(uncalibrated.all_sensors), uncalibrated.left_out
    return PreprocessedData(
        all_sensors, corrected, support.region, warnings, [note], left_out, values, image=support.image
    )


def _describe_sensors(data: Measurements, sensors: list[int]) -> str:
    points = data.boundary.points
    # Rounding prints a coordinate such as 1e-17 as 0, and adding 0.0 turns −0 into 0.
    positions = np.round(points / np.ptp(points), 6) * np.ptp(points) + 0.0
    shown = sensors[:_MAX_LISTED_SENSORS]
    named = [f"{data.numbers[sensor]} at ({', '.join(f'{x:.3g}' for x in positions[sensor])})" for sensor in shown]
    more = f" and {len(sensors) - _MAX_LISTED_SENSORS} more" if len(sensors) > _MAX_LISTED_SENSORS else ""
    return f"{'sensor' if len(sensors) == 1 else 'sensors'} {', '.join(named)}{more} (counting from 0)"
