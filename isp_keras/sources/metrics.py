"""Errors against a known source. They score results and never steer a solver."""

from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.physics.contours import zeros_of
from isp_keras.physics.grid import Grid
from isp_keras.physics.quadrature import cell_offsets, lattice
from isp_keras.sources.base import Source

_SAMPLES_PER_CELL = {2: 8, 3: 4}
# The nodes of a rule of this order come within the next share of a source's extent of its edge.
_BOUNDING_ORDER, _BOUNDING_MARGIN = 12, 0.05
# A source is piecewise constant if it takes up to so many values, to the next number of digits.
_MOST_LEVELS, _LEVEL_DIGITS = 20, 6
# Blurring by so many cells takes the grid's own steps out of a true outline.
_BLUR = 0.7
# Wave vectors with no symmetry among them, and how far two quadratures of one source may differ at these.
_PROBES, _SAME = np.array([[0, 0, 0], [1.1, -2.3, 0.7], [4.7, 3.1, -5.3], [-7.9, 6.1, 2.9]]), 1e-8


@dataclass(frozen=True, eq=False)
class Truth:
    """A source's mean over each grid cell, and its exact Fourier coefficients."""

    source: ndarray
    coefficients: ndarray

    @classmethod
    def of(cls, source: Source, grid: Grid, indices: ndarray) -> "Truth":
        wave_vectors = np.pi * indices / grid.half_width
        coefficients = source.transform(wave_vectors) * np.exp(1j * wave_vectors @ grid.centre) / grid.basis_norm
        return cls(_cell_means(source, grid, _SAMPLES_PER_CELL[grid.dimension]), coefficients)

    def errors(self, source: ndarray, coefficients: ndarray) -> dict[str, float]:
        """The paper's E_Fourier, and the relative L² error on the grid."""
        return {
            "fourier_error": relative_error(coefficients, self.coefficients),
            "l2_error": relative_error(source, self.source),
        }


def relative_error(found: ndarray, true: ndarray) -> float:
    return float(np.linalg.norm(found - true) / np.linalg.norm(true))


def _cell_means(source: Source, grid: Grid, count: int) -> ndarray:
    # Point samples would count an edge that falls on grid points as wholly in or wholly out.
    nodes = source.quadrature(_BOUNDING_ORDER)[0]
    margin = _BOUNDING_MARGIN * np.ptp(nodes, axis=0) + grid.spacing
    lower, upper = nodes.min(axis=0) - margin, nodes.max(axis=0) + margin
    near = [
        np.flatnonzero((low <= axis) & (axis <= high)) for axis, low, high in zip(grid.axes, lower, upper, strict=True)
    ]
    points = lattice([axis[cells] for axis, cells in zip(grid.axes, near, strict=True)])
    means = np.zeros(grid.shape)
    means[np.ix_(*near)] = sum(source(points + offset) for offset in cell_offsets(grid.spacing, count, grid.dimension))
    return means / count**grid.dimension


def true_outline(source: Source, grid: Grid) -> dict[str, ndarray]:
    """A mesh of where it jumps or, if it takes more than a few values, of where it is half of its peak."""
    values = _cell_means(source, grid, 1)
    peak = np.abs(values).max() or 1.0
    levels = np.unique(np.round(values / peak, _LEVEL_DIGITS))
    if len(levels) > _MOST_LEVELS:
        return zeros_of([np.abs(values / peak) - 0.5], grid.axes)
    between = (levels[1:] + levels[:-1]) / 2
    steps = (ndimage.gaussian_filter(1.0 * (values / peak > level), _BLUR) - 0.5 for level in between)
    return zeros_of(steps, grid.axes)


def sampled_coefficients(source: Source, grid: Grid, indices: ndarray) -> ndarray:
    """The FFT of the source's values at the grid's points, which the paper takes for the truth of most 2D shapes."""
    return grid.analyze(indices, source(lattice(grid.axes)))


def signature(source: Source, radius: float = 1.0) -> ndarray:
    """A few values of the transform, which tell apart sources within a ball of this radius."""
    return source.transform(_PROBES[:, : source.dimension] / radius)


def is_same_source(source: Source, other: Source) -> bool:
    return source.dimension == other.dimension and relative_error(signature(source), signature(other)) < _SAME
