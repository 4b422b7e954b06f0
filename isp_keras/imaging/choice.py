"""The one place that looks at the sensors and picks a misfit."""

import numpy as np

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.energy import Energy
from isp_keras.imaging.estimate import fit_beats_green
from isp_keras.imaging.misfit import Misfit
from isp_keras.imaging.spectrum import Spectrum
from isp_keras.waves.grid import Grid


def misfit_for(data: Measurements, grid: Grid, *, by_green: bool = False) -> Misfit:
    """The most precise misfit that the data allow or, `by_green`, that of the paper's imaging function."""
    return Energy(data, Spectrum.of(data, grid, by_green=by_green))


def green_costs_precision(data: Measurements, grid: Grid) -> bool:
    """Whether `by_green` makes any difference to `misfit_for`."""
    return fit_beats_green(data, np.array(grid.centre), grid.rho)
