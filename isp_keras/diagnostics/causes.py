"""Trial solves that look for the cause of a disagreement between the data and the forward model.

One rule applies to every candidate: it is named as the cause only if the data fit once it is corrected. A wrong phase,
delay or sound speed can mimic a source outside the region, and the reverse. So a correction of the instrument must also
beat the uncorrected data in a wider region, which may reach past the sensors. Nothing is ever corrected here.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from isp_keras.data.directions import Directions, are_unit_vectors
from isp_keras.data.instrument import Correction
from isp_keras.data.measurements import Measurements
from isp_keras.diagnostics.goodness import (
    MAX_MODEL_ERROR,
    SUSPECT_NOISE_LEVEL,
    data_error,
    explains_little,
    least_residual,
)
from isp_keras.errors import InputError
from isp_keras.inverse.calibration import (
    STRICT_MARGIN,
    CalibrationChoice,
    CalibrationFit,
    CalibrationSearch,
    calibration_search,
    has_smaller_residual,
    is_significantly_better,
    resolve_sign_ambiguity,
    select_parameters,
    unidentifiable_parameters,
)
from isp_keras.inverse.coarse import coarse_problem, coarse_relative_residual, is_coarse_problem_cheap
from isp_keras.inverse.formulation import Formulation, formulate
from isp_keras.inverse.noise import estimate_noise
from isp_keras.inverse.support import choose_region
from isp_keras.messages import Option
from isp_keras.physics.green import far_field_factor
from isp_keras.physics.grid import Region
from isp_keras.settings import CALIBRATION_NAMES, Settings

# The factor by which the region is widened, to test whether part of the source lies outside it.
WIDENING = 2
# A correction accounts for a model error if it leaves less than this fraction of its amplitude.
_REMAINING_FRACTION = 0.5
# A correction that does not is still mentioned if it halves the model error's power.
_NOTABLE_FRACTION = math.sqrt(0.5)
# A region counts as bounded by the sensors if it would reach one on growing by this factor.
_NEAR_SENSORS = 1.1
# A fitted phase within this angle of −π/4, modulo π, suggests 3D waves in data that are modelled as 2D.
_SPHERICAL_PHASE_TOLERANCE = math.radians(10)
# The opening of the advice to widen the region.
_FITS_OUTSIDE = "it would fit with a source outside the region"
# The factor between a far-field pattern and the Fourier transform, in 2D.
_GAMMA = "exp(iπ/4)/√(8πk)"


class Finding(NamedTuple):
    """A clause about a candidate cause. If it `is_cause`, the data fit once it is corrected, and it says how."""

    text: str
    is_cause: bool = True


def conjugation_advice() -> str:
    """Return the advice for data with the other time convention."""
    return f"the data look conjugated (time factor exp(+iωt)); try {Option('conjugate')}"


def may_be_complex(data: Measurements) -> bool:
    """Return whether the source is taken to be real, but need not be. That of time signals is a real pressure."""
    return not data.complex_valued and data.noise_floor is None


class CauseSearch:
    """The candidate causes for one problem.

    Parameters
    ----------
    formulation : Formulation
        The problem, with the estimates of its noise and its model error.
    settings : Settings
        The user's settings, which say what was calibrated already and whether the region was given.
    has_symptom : bool
        Whether the data are known not to fit. If they do fit, a correction needs stronger evidence.
    """

    def __init__(self, formulation: Formulation, settings: Settings, has_symptom: bool) -> None:
        self._formulation, self._settings, self._has_symptom = formulation, settings, has_symptom
        self._data, self._region = formulation.measurements, formulation.grid.region
        self._calibrated = settings.calibrate or ()
        self._region_options = [name for name in ("region", "rho", "centre") if getattr(settings, name) is not None]

    def far_field_pattern(self) -> Finding | None:
        """Try whether sensors at distance 1 from the origin are really the directions of a far-field pattern."""
        data = self._data
        is_field_alone = data.directions is None and data.dudn is None and data.noise_floor is None
        if not (is_field_alone and are_unit_vectors(data.boundary.points)):
            return None
        pattern = replace(data, boundary=Directions.of(data.boundary.points))
        remedy = "name the points `directions` in a file, or use `Measurements.from_far_field`"
        if self._fits_another_model(pattern):
            return Finding(f"the points are unit vectors, and the data would fit as a far-field pattern; {remedy}")
        if self._fits_with_gamma(pattern):
            return Finding(f"the data would fit as a far-field pattern once multiplied by {_GAMMA}; also {remedy}")
        return None

    def instrument(self, screens: bool) -> Finding | None:
        """Try the other time convention, and another phase, delay or sound speed.

        If `screens`, the costly global search runs only if one local fit gains significantly.
        """
        data = self._data
        if not is_coarse_problem_cheap(data, self._region):
            return None
        search, uncorrected = self._search, self._uncorrected
        if screens and not self._improves(search.refine(("phase", "delay"), Correction()), uncorrected):
            return None
        choice = select_parameters(search, [x for x in CALIBRATION_NAMES if x not in unidentifiable_parameters(data)])
        best = choice.best
        conjugated = calibration_search(data.conjugated(), self._region).refine((), Correction())
        if self._improves(conjugated, uncorrected) and not is_significantly_better(best, conjugated):
            fits = self._fits(self._reformulated(data.conjugated()))
            advice = f"{conjugation_advice()}, and if that fails, check the units"
            if data.directions is not None and may_be_complex(data):
                # In 2D, conjugating a pattern turns the source through the origin and multiplies it by −i.
                advice += f"; an imaginary source looks the same, and needs {Option('complex_valued')}"
            return Finding(advice) if fits else None
        if {*best.names} <= {*self._calibrated} or not (self._improves(best, uncorrected) and self._holds_wider(best)):
            return None

        # The factor that many papers leave out of a pattern has the same phase as that between 2D and 3D waves.
        if _suggests_spherical_waves(data, best) and self._fits_with_gamma(data):
            return Finding(f"the pattern seems to be the bare Fourier transform; multiply it by {_GAMMA}")
        corrected, values = self._reformulated(best.correction.apply(data)), _describe_choice(data, choice)
        if self._fits(corrected):
            prefers_complex = may_be_complex(data) and search.is_much_simpler(self._complex_fit, best)
            if prefers_complex and (finding := self.complex_source()):
                return finding
            claim = "it would fit" if self._has_symptom else "the data fit a much simpler source"
            return Finding(f"{claim} with {values}; {self._calibration_remedy(best, corrected)}")
        remaining = corrected.noise.model_error
        if MAX_MODEL_ERROR < remaining < _NOTABLE_FRACTION * self._formulation.noise.model_error:
            return Finding(f"even with {values}, {remaining:.0%} would not fit", is_cause=False)
        return None

    def complex_source(self) -> Finding | None:
        """Try whether a source with an imaginary part fits the data or, if a real one does too, is much simpler.

        On an aperture of 180° or less, a real source with long tails can mimic any complex one.
        """
        if not may_be_complex(self._data) or not is_coarse_problem_cheap(self._data, self._region):
            return None
        if not (self._has_symptom or self._search.is_much_simpler(self._complex_fit, self._uncorrected)):
            return None
        if not self._fits_another_model(replace(self._data, complex_valued=True)):
            return None
        claim = (
            "it would fit with a complex source" if self._has_symptom else "the data fit a much simpler complex source"
        )
        # With twice the unknowns, a source can also mimic a factor that changes smoothly with the frequency.
        advice = (
            f"add {Option('complex_valued')} or, if the source must be real, check whether it lies outside the region, "
            f"differs between frequencies or needs a {Option('response')}"
        )
        if self._data.directions is not None and self._data.wave_dimension == 2:
            advice += f"; a complex source would also hide a pattern that lacks its factor {_GAMMA}"
        return Finding(f"{claim}; {advice}")

    def support(self) -> Finding | None:
        """Try whether part of the source lies outside the region, or at or beyond the sensors."""
        data, region, wider = self._data, self._region, self._wider_region
        nearest = data.boundary.distances(region.centre).min()
        is_bounded = nearest < _NEAR_SENSORS * region.rho and not self._region_options
        # Within a closed boundary the model error does not depend on the region, so only one past the sensors can help.
        if (self._formulation.is_closed_boundary and nearest > wider.radius) or not self._wider_region_fits():
            return None
        if is_bounded or self._formulation.is_closed_boundary:
            box = Option("region", tuple(float(f"{end:.2g}") + 0.0 for end in _bounding_box(wider).ravel()))
            text = f"the source seems to reach the sensors or to lie beyond them; include them with {box}"
            text = f"{_FITS_OUTSIDE}; give {box}" if wider.front else text
        else:
            given = " and ".join(str(Option(name)) for name in self._region_options)
            text = f"{_FITS_OUTSIDE}; give a larger {Option('region' if region.half_sides else 'rho')}"
            text += f", or leave out {given} to have the region estimated" if given else ""
        # A wide region can also mimic a field that changes freely between frequencies, which a single pulse rules out.
        if data.noise_floor is None:
            text += f"; if the source cannot be there, it may differ between frequencies or need a {Option('response')}"
        return Finding(text)

    @cached_property
    def _search(self) -> CalibrationSearch:
        return calibration_search(self._data, self._region)

    @cached_property
    def _uncorrected(self) -> CalibrationFit:
        return self._search.refine((), Correction())

    @cached_property
    def _complex_fit(self) -> CalibrationFit:
        return self._search.fit_complex_source()

    def _fits_with_gamma(self, data: Measurements) -> bool:
        """Return whether data are a 2D far-field pattern that fits once it is multiplied by `far_field_factor`."""
        if data.directions is None or data.wave_dimension != 2:
            return False
        return self._fits_another_model(data.times(far_field_factor(data.k, 2)[:, None]))

    def _fits_another_model(self, data: Measurements) -> bool:
        """Return whether data fit under another model, which must not merely pass the model error off as noise."""
        formulation = self._reformulated(data)
        return self._fits(formulation) and not (
            self._has_symptom and data_error(formulation) > data_error(self._formulation)
        )

    def _improves(self, fit: CalibrationFit, uncorrected: CalibrationFit) -> bool:
        """Return whether a correction lowers the cost by the strict margin, and the residual significantly.

        The cost alone is not enough. A delay that moves a layer toward a linear array lowers the total variation that
        it needs, with no better fit. The residual is no evidence either if the corrected source touches the sensors,
        where the coarse grid cannot resolve its near field.
        """
        return (
            is_significantly_better(fit, uncorrected, STRICT_MARGIN)
            and has_smaller_residual(fit, uncorrected)
            and (self._has_symptom or not fit.touches_sensors)
        )

    def _holds_wider(self, fit: CalibrationFit) -> bool:
        """Return whether a correction still gives a simpler source than none does, in the wider region."""
        if not is_coarse_problem_cheap(self._data, self._wider_region):
            return True
        search = calibration_search(self._data, self._wider_region)
        return is_significantly_better(search.refine(fit.names, fit.correction), search.refine((), Correction()))

    def _reformulated(self, corrected: Measurements) -> Formulation:
        """Return the problem that a run on corrected data would pose, in the region that it would choose."""
        grid = self._formulation.grid
        with suppress(InputError):
            grid = choose_region(corrected, self._settings).region.grid(grid.size)
        return formulate(corrected, grid)

    def _fits(self, corrected: Formulation) -> bool:
        """Return whether corrected data have no model error, and have lost most of the error that was the symptom."""
        if corrected.noise.model_error > MAX_MODEL_ERROR or explains_little(corrected, least_residual(corrected)):
            return False
        before = self._formulation
        if before.noise.model_error > MAX_MODEL_ERROR:
            return corrected.noise.model_error < _REMAINING_FRACTION * before.noise.model_error
        # With few sensors, a fault passes for noise.
        return not self._has_symptom or data_error(corrected) < _REMAINING_FRACTION * data_error(before)

    @cached_property
    def _wider_region(self) -> Region:
        """The region widened by `WIDENING`. If the user gave it, this also holds the one that the data suggest."""
        wider = self._region.widened(WIDENING)
        if not (self._region_options and self._has_symptom) or self._formulation.is_closed_boundary:
            return wider
        try:
            found = choose_region(self._data, Settings()).region
        except InputError:
            return wider
        return _enclosing_ball(wider, found)

    def _wider_region_fits(self) -> bool:
        """Return whether the wider region accounts for what the present one leaves of the data, beyond their noise."""
        wider = self._wider_region
        if not is_coarse_problem_cheap(self._data, wider):
            return False
        band, _, weights = coarse_problem(self._data, wider)
        noise = np.sum(weights * estimate_noise(band, wider).variance[..., None])
        noise_fraction = noise / np.sum(weights * np.abs(band.fields) ** 2)
        before, after = (coarse_relative_residual(band, region) ** 2 for region in (self._region, wider))
        excess = before - noise_fraction
        is_accounted_for = excess > MAX_MODEL_ERROR**2 and after - noise_fraction < _REMAINING_FRACTION**2 * excess
        # Data that no source explains pass for noise, so the residual must also be small in itself.
        return bool(is_accounted_for and after < _REMAINING_FRACTION**2)

    def _calibration_remedy(self, fit: CalibrationFit, corrected: Formulation) -> str:
        names = ",".join(name for name in CALIBRATION_NAMES if name in (*fit.names, *self._calibrated))
        remedy = f"add {Option('calibrate', names)}"
        if _suggests_spherical_waves(self._data, fit):
            remedy += f", or {Option('spherical_waves')} if the waves spread in 3D, which causes this very phase"
        if "phase" in fit.names and may_be_complex(self._data):
            remedy += f", or {Option('complex_valued')} if the source itself has this phase"
        # A probe's response can mimic a phase with a delay, but it also has a magnitude, which no fit recovers.
        if len(fit.names) > 1 or corrected.noise.level > SUSPECT_NOISE_LEVEL:
            remedy += f", or {Option('response')} if the probe's frequency response may be the cause"
        return remedy


def _enclosing_ball(first: Region, second: Region) -> Region:
    """Return the smallest ball that holds the balls around two regions, cut off at the `front` of the second."""
    small, large = sorted((first, second), key=lambda region: region.radius)
    offset = np.subtract(small.centre, large.centre)
    distance = float(np.linalg.norm(offset))
    radius = max(large.radius, (distance + small.radius + large.radius) / 2)
    centre = large.centre + offset * (radius - large.radius) / (distance or 1)
    return replace(second, centre=tuple(centre.tolist()), rho=radius, half_sides=None)


def _bounding_box(region: Region) -> np.ndarray:
    """Return the bounds, shape (n, 2), of a ball, or of the part of it that lies within its `front`.

    A box on both sides of a straight array would share the source with its mirror image.
    """
    centre, sides = np.array(region.centre)[:, None], np.array([-1, 1])
    if region.front is None:
        return centre + region.rho * sides
    direction = np.array(region.front[0])[:, None]
    cut = region.front[1] - np.sum(centre * direction)
    # Where the ball's extreme along an axis is cut off, the rim of the cut takes its place.
    rim = cut * direction + sides * np.sqrt(np.maximum((region.rho**2 - cut**2) * (1 - direction**2), 0))
    return centre + np.where(region.rho * sides * direction >= cut, region.rho * sides, rim)


def _suggests_spherical_waves(data: Measurements, fit: CalibrationFit) -> bool:
    """Return whether the phase is near −π/4, the far-field phase of the 3D Green's function relative to the 2D one."""
    offset = math.remainder(fit.correction.phase + math.pi / 4, math.pi)
    return data.wave_dimension == 2 and abs(offset) < _SPHERICAL_PHASE_TOLERANCE


def _describe_choice(data: Measurements, choice: CalibrationChoice) -> str:
    def describe(fit: CalibrationFit) -> str:
        correction = resolve_sign_ambiguity(fit, nonnegative=False).correction
        return " and ".join(correction.describe(name, data) for name in fit.names)

    if choice.alternative:
        return f"{describe(choice.best)} (or equally well with {describe(choice.alternative)})"
    return describe(choice.best)
