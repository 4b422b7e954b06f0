"""Whether the sensors of a closed boundary stand close enough for its harmonics.

The one place that looks at the sensors and picks a misfit.
"""

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.closed_boundary import Energy
from isp_keras.inverse.data_term import Misfit
from isp_keras.inverse.multipole import fit_beats_green, is_well_sampled, lack_for_moments
from isp_keras.inverse.sensor_data import SensorMisfit
from isp_keras.inverse.spectrum import Spectrum
from isp_keras.physics.grid import Grid, Region

# A ball may pass the nearest sensor by this factor, so that a ring's radius, rounded, serves as ρ.
ROUNDED_CLEARANCE = 1.001


def misfit_for(data: Measurements, grid: Grid, *, by_green: bool = False, however_few: bool = False) -> Misfit:
    """The misfit of the closed boundary where that serves, and else that of the sensors one by one.

    by_green: from the paper's imaging function, even where the data allow a more precise misfit.
    however_few: keep to the closed boundary's even if its sensors are too few.
    """
    if uses_boundary(data, grid.region, by_green or however_few):
        return boundary_misfit(data, grid, by_green)
    return SensorMisfit(data, grid)


def boundary_misfit(data: Measurements, grid: Grid, by_green: bool = False) -> Misfit:
    return Energy(data, Spectrum.of(data, grid, by_green=by_green))


def uses_boundary(data: Measurements, region: Region, however_few: bool = False) -> bool:
    if lack_for_moments(data) or region.radius > ROUNDED_CLEARANCE * data.boundary.clearance(region.centre):
        return False
    return however_few or is_well_sampled(data, region)


def green_costs_precision(data: Measurements, grid: Grid) -> bool:
    """Whether `by_green` makes any difference to `misfit_for`."""
    return not is_well_sampled(data, grid.region) or fit_beats_green(data, np.array(grid.centre), grid.rho)
