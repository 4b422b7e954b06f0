"""From measurements to a data term and a model of its noise.

There are two formulations. `SensorFormulation` fits the field at each sensor, wherever the sensors stand.
`ClosedBoundaryFormulation` first turns data on a closed boundary into samples of the source's Fourier transform, whose
normal operator is a fast convolution. Both give the same kind of data term, so no solver needs to know which it has.
"""

from typing import Protocol, Self

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.closed_boundary import ClosedBoundaryFormulation
from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.multipole import closed_boundary_unmet_reason, is_well_sampled
from isp_keras.inverse.sensor_data import SensorFormulation
from isp_keras.physics.grid import Grid, Region

# A ball may pass the nearest sensor by this factor, so that a ring's rounded radius can serve as ρ.
ROUNDED_CLEARANCE = 1.001


class NoiseModel(Protocol):
    """The errors in the data, as estimated from the data themselves."""

    @property
    def level(self) -> float:
        """‖noise‖/‖clean data‖, as in the paper's noise formula."""

    @property
    def model_error(self) -> float:
        """The relative size of the systematic error: what no real source explains, and is not random noise."""

    @property
    def random_fraction(self) -> float:
        """The fraction of `rhs_std` that is random noise."""

    def rhs_std(self, term: WeightedLeastSquares) -> float:
        """Return the standard deviation of the error in `term.rhs`, with the model error counted as more noise."""


class Formulation(Protocol):
    """Measurements, posed as a least-squares problem on a grid.

    Attributes
    ----------
    name : str
        Stored as "misfit" in settings.json. A run resumes only in the formulation that it began in.
    is_closed_boundary : bool
        Whether the data see every edge from both sides, so that no source can explain a fault of the instrument away.
    band_factor : float
        The highest spatial frequency of the unknown that a wave number k sees, over k. It is 1 for a source.
    """

    name: str
    is_closed_boundary: bool
    band_factor: float
    measurements: Measurements
    grid: Grid

    @property
    def data_term(self) -> WeightedLeastSquares:
        """The data term, in which precise wave numbers have more weight."""

    @property
    def noise(self) -> NoiseModel: ...

    def evenly_weighted(self) -> WeightedLeastSquares:
        """Return the data term whose weights cover Fourier space evenly, as a back-projection needs."""

    def imaging_function(self, m: int) -> ndarray:
        """Return the complex image of the m-th wave number alone, on the grid and zero outside the region."""

    def relative_residual(self, source: ndarray) -> float:
        """Return ‖field of the source − data‖/‖clean data‖, for a source on the grid."""

    def resampled(self, size: int) -> Self:
        """Return the same problem with `size` grid points along each axis."""

    def low_pass(self, count: int, size: int) -> Self:
        """Return the problem of the lowest `count` wave numbers, weighted by their precision, on a grid of `size`."""

    def bootstrap_sample(self, generator: np.random.Generator) -> Self:
        """Return the problem for these data plus fresh noise, as strong as their own."""


def spatial_band(formulation: Formulation) -> ndarray:
    """Return the highest spatial frequency of the unknown that each wave number sees, shape (M,)."""
    return formulation.band_factor * formulation.measurements.k


def formulate(
    data: Measurements,
    grid: Grid,
    *,
    by_green: bool = False,
    allow_undersampling: bool = False,
    as_listed: bool = False,
) -> Formulation:
    """Pose the problem on the closed boundary if the sensors allow it, and otherwise sensor by sensor.

    Parameters
    ----------
    data : Measurements
        The measurements.
    grid : Grid
        The grid, with the region that holds the source.
    by_green : bool
        Use Green's formula, as the paper's imaging function does, even if the data allow a more precise estimate.
        This implies `allow_undersampling`.
    allow_undersampling : bool
        Keep to the closed boundary even if its sensors are too few to resolve the field.
    as_listed : bool
        As in `estimate_noise`.

    Returns
    -------
    Formulation
        The data term and its noise model. Both are computed when first needed.
    """
    if uses_boundary(data, grid.region, by_green or allow_undersampling):
        return ClosedBoundaryFormulation.of(data, grid, by_green=by_green)
    return SensorFormulation(data, grid, as_listed=as_listed)


def by_sensors(formulation: Formulation) -> SensorFormulation:
    """Return the same problem posed sensor by sensor, whose noise and bootstrap samples are those of the raw data."""
    if isinstance(formulation, SensorFormulation):
        return formulation
    return SensorFormulation(formulation.measurements, formulation.grid)


def uses_boundary(data: Measurements, region: Region, allow_undersampling: bool = False) -> bool:
    """Return whether `formulate` takes the closed boundary."""
    if closed_boundary_unmet_reason(data) or region.radius > ROUNDED_CLEARANCE * data.boundary.clearance(region.centre):
        return False
    return allow_undersampling or is_well_sampled(data, region)
