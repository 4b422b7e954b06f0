"""Simulated measurements of either kind: the field of a source, or the field that a medium scatters."""

import math

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.illumination import Illumination
from isp_keras.data.measurements import Measurements
from isp_keras.data.scattering import ScatteringData
from isp_keras.data.sensors import FULL_CIRCLE_DEGREES, partial_ring
from isp_keras.data.simulate import Setup, noisy_fields
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.operators.scattering_model import ScatteringModel, check_size
from isp_keras.physics.quadrature import unit_circle
from isp_keras.settings import checked_seed
from isp_keras.sources.base import Source
from isp_keras.sources.metrics import bounding_box, cell_means
from isp_keras.utils.blas import serial_blas
from isp_keras.utils.progress import tracked

# The grid has at least this many cells along the scatterer's longest side, by dimension. That is at least 1.5 times as
# fine as a reconstruction's default grid, which avoids the inverse crime.
_MIN_CELLS = {2: 101, 3: 53}
# It has at least this many points to the shortest wavelength inside the medium.
_POINTS_PER_WAVELENGTH = {2: 30, 3: 14}
# The number of plane waves, if only the contrast is given.
DEFAULT_WAVES = {2: 16, 3: 24}
# The default wave numbers in 3D, where the paper's ten would take a long time.
_DEFAULT_3D_BAND = (2.0, 4.0, 6.0)
# Relative residual of each Lippmann–Schwinger solve.
_TOLERANCE = 1e-4


def measure(setup: Setup, shape: Source, seed: int) -> Measurements | ScatteringData:
    """Simulate noisy data of a shape, which is a scatterer if the setup has incident waves or a contrast."""
    if not setup.is_scattering:
        return setup.measure(shape, seed)
    seed, n, contrast = checked_seed(seed), shape.dimension, true_contrast(setup, shape)
    if len(shape.point_masses()[0]):
        raise InputError(f"a point source cannot scatter; leave out {Option('incident')} and {Option('contrast')}")
    k, count, points = wave_numbers(setup, n), wave_count(setup, n), setup.sensors_around(shape).points
    remedy = "use fewer wave numbers, incident waves or sensors"
    limits.require_at_most(len(k) * count * len(points), limits.ARRAY_ENTRIES, "the data's size", remedy)
    incidence = unit_circle(count)[0] if n == 2 else partial_ring(1, count, FULL_CIRCLE_DEGREES, n).points
    with serial_blas:
        clean = scattered_field(contrast, k, points, Illumination(incidence, is_plane=True))
    return ScatteringData(k, points, noisy_fields([clean], setup.noise, seed)[0], incidence)


def wave_numbers(setup: Setup, dimension: int) -> ndarray:
    """Return the wave numbers of a scattering setup, in rising order."""
    return np.array(_DEFAULT_3D_BAND) if dimension == 3 and setup.k is None else setup.wave_numbers


def wave_count(setup: Setup, dimension: int) -> int:
    """Return the number of incident waves of a scattering setup."""
    return setup.incident or DEFAULT_WAVES[dimension]


def true_contrast(setup: Setup, shape: Source) -> Source:
    """Return the unknown that a setup makes of a shape: the shape itself, or its multiple by the contrast."""
    return shape if setup.contrast is None else setup.contrast * shape


def scattered_field(contrast: Source, k: ndarray, points: ndarray, illumination: Illumination) -> ndarray:
    """Compute the scattered field (M, S, P) on a fine grid that is fitted to the scatterer."""
    n, (lower, upper) = contrast.dimension, bounding_box(contrast)

    def axes_for(spacing: float) -> list[ndarray]:
        shape = [math.ceil(side / spacing) + 2 for side in upper - lower]
        remedy = f"lower {Option('k')}, {Option('contrast')} or {Option('incident')}"
        check_size(shape, [spacing] * n, len(illumination.vectors), remedy)
        return [
            x + spacing * (np.arange(size) - (size - 1) / 2) for x, size in zip((lower + upper) / 2, shape, strict=True)
        ]

    spacing = (upper - lower).max() / _MIN_CELLS[n]
    q = cell_means(contrast, axes := axes_for(spacing))
    if not q.any():
        raise InputError("the contrast is zero everywhere")
    finest = 2 * np.pi / (k.max() * math.sqrt(np.abs(1 + q).max(initial=1)) * _POINTS_PER_WAVELENGTH[n])
    if finest < spacing:
        q = cell_means(contrast, axes := axes_for(finest))
    # One model for each wave number, so that its fields are freed before the next.
    models = (ScatteringModel(k[[m]], points, axes, illumination, q != 0, _TOLERANCE) for m in range(len(k)))
    return np.concatenate([model.solve(q[q != 0]).data for model in tracked(models, "simulating", len(k), "wave")])
