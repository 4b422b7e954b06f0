"""Quick, coarse pictures of the source, from which its region is found."""

import itertools
import math

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.extent import long_band
from isp_keras.imaging.misfit import Misfit
from isp_keras.methods import tv
from isp_keras.methods.tv_weight import choose_weight
from isp_keras.progress import tracked
from isp_keras.runs.sizes import require_bandwidth
from isp_keras.waves.grid import Grid, Region
from isp_keras.waves.quadrature import lattice

# Ghosts are weaker than the source, so what is this share of the peak of Σ|I_k| is the source itself.
_BRIGHT = 0.7
# A pilot image uses wave numbers up to this many over its radius, which keeps its grid small.
PILOT_BANDWIDTH = {2: 100, 3: 18}
# Its spacing is the radius over this share of k_max times the radius: five points to the shortest wave.
_PILOT_SAMPLING = 0.8
_LEAST_PILOT_GRID = 48
_PILOT_STEPS = 80
# A pilot must show no noise and may lose detail, so it is regularised this many times harder than `tv`.
_PILOT_WEIGHT = {2: 5.0, 3: 7.0}
# A blur of this width over k_max, and of two cells at most, flattens spikes finer than the data can see.
_BLUR, _WIDEST_BLUR = 0.7, 2
# The outline stands at this many times the background's median, 4σ if that is Gaussian noise,
# but always between these shares of the peak.
_ABOVE_BACKGROUND = 6
_LOWEST_LEVEL, _HIGHEST_LEVEL = 0.04, 0.08


def pilot_problem(data: Measurements, region: Region) -> tuple[Measurements, Grid]:
    part = long_band(data, PILOT_BANDWIDTH[data.dimension] / region.rho)
    require_bandwidth(part.k[-1] * region.rho, data.dimension)
    return part, region.grid(max(_LEAST_PILOT_GRID, 4 * math.ceil(_PILOT_SAMPLING * part.k[-1] * region.rho)))


def _points_where(chosen: ndarray, grid: Grid) -> ndarray:
    return lattice(grid.axes[:, grid.box[0]])[(chosen & grid.mask)[grid.box]]


def bright_points(misfit: Misfit) -> ndarray:
    """Where the paper's Σ|I_k| is near its peak."""
    total = np.sum([np.abs(misfit.imaging(m)) for m in range(len(misfit.k))], axis=0)
    return _points_where(total >= _BRIGHT * total.max(), misfit.grid)


def pilot(misfit: Misfit) -> ndarray:
    """The points where a quick deconvolution of the imaging function is not small.

    Σ|I_k| itself fades too slowly to outline a source: a threshold loses weak parts or takes in ripples.
    """
    grid = misfit.grid
    iterates = tv.iterate(misfit, _PILOT_WEIGHT[grid.dimension] * choose_weight(misfit), nonnegative=False)
    steps = tracked(iterates, "finding the source", _PILOT_STEPS)
    source = misfit.source(next(itertools.islice(steps, _PILOT_STEPS, None)))
    image = np.abs(ndimage.gaussian_filter(source, min(_BLUR / (misfit.k[-1] * grid.spacing), _WIDEST_BLUR)))
    background, peak = np.median(image[grid.mask]), image.max()
    level = np.clip(_ABOVE_BACKGROUND * background, _LOWEST_LEVEL * peak, _HIGHEST_LEVEL * peak)
    return _points_where(image >= level, grid)
