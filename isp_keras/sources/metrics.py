"""Comparison with a known source. These errors score a result and never influence a solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.physics.contours import zero_level_mesh
from isp_keras.physics.grid import Grid, deposit
from isp_keras.physics.quadrature import cell_offsets, lattice
from isp_keras.sources.base import Source
from isp_keras.utils.arrays import finite_array

# Samples per axis over which a grid cell's mean is taken, by dimension.
_SAMPLES_PER_CELL = {2: 8, 3: 4}
# Order of the quadrature rule whose nodes give a source's bounding box.
_BOUNDING_ORDER = 12
# Those nodes stop short of the support's edge, so the box is widened by this fraction of its size on each side.
_BOUNDING_MARGIN = 0.05
# A source counts as piecewise constant if it takes at most this many distinct values.
_MAX_LEVELS = 20
# Decimals to which values, relative to the peak, are rounded before they are counted.
_LEVEL_DECIMALS = 6
# Standard deviation, in grid cells, of the Gaussian blur that removes the grid's staircase from a true boundary.
_BLUR_CELLS = 0.7
# The side of SSIM's window in cells, which is scikit-image's default.
_SSIM_WINDOW = 7
# Wave vectors at which sources are compared. They have no symmetry, so a mirrored or rotated source differs there.
_SIGNATURE_WAVE_VECTORS = np.array([[0, 0, 0], [1.1, -2.3, 0.7], [4.7, 3.1, -5.3], [-7.9, 6.1, 2.9]])
# Relative difference that two quadratures of the same source may show at those wave vectors.
_SAME_SOURCE_TOLERANCE = 1e-8


@dataclass(frozen=True, eq=False)
class Truth:
    """A known source, discretised for comparison with a reconstruction.

    Attributes
    ----------
    source : ndarray, shape (N, N) or (N, N, N)
        The source's mean over each grid cell. Point samples would count an edge that falls on grid points as wholly
        inside or wholly outside.
    coefficients : ndarray of complex, shape (Q,)
        Its exact Fourier coefficients in the grid's basis.
    """

    source: ndarray
    coefficients: ndarray

    @classmethod
    def of(cls, source: Source, grid: Grid, indices: ndarray) -> "Truth":
        """Discretise a source on a grid, and compute its coefficients at the Fourier `indices`, shape (Q, n)."""
        wave_vectors = np.pi * indices / grid.half_width
        coefficients = source.transform(wave_vectors) * np.exp(1j * wave_vectors @ grid.centre) / grid.basis_norm
        return cls(cell_means(source, grid.axes), coefficients)

    def errors(self, source: ndarray, coefficients: ndarray) -> dict[str, float]:
        """Compute a reconstruction's relative errors, as fractions.

        "fourier_error" is E_Fourier = ‖f̂ − f̂_true‖ / ‖f̂_true‖ over the indices, the paper's equation (5.1), which sees
        only the lowest modes. "l2_error" is ‖f − f_true‖ / ‖f_true‖ over the whole grid.
        """
        return {
            "fourier_error": relative_error(coefficients, self.coefficients),
            "l2_error": relative_error(source, self.source),
        }


def relative_error(estimate: ndarray, true: ndarray) -> float:
    """Return ‖estimate − true‖ / ‖true‖, in the Euclidean norm over all entries."""
    return float(np.linalg.norm(estimate - true) / np.linalg.norm(true))


def permittivity_error(contrast: ndarray, true: ndarray) -> float:
    """Return the RRMSE of the scattering literature: the root mean square of (ε̂ − ε)/ε over cells, with ε = 1 + q."""
    return float(np.sqrt(np.mean(np.abs((contrast - true) / np.where(true == -1, 1, 1 + true)) ** 2)))


def image_quality(image: ndarray, true: ndarray) -> dict[str, float]:
    """Return "psnr", in decibels, and "ssim" over the whole arrays, whose data range is that of the true one and zero.

    Each axis of the arrays needs at least three cells. If either array is complex, the real and imaginary parts count
    as two channels of one image.
    """
    from skimage.metrics import structural_similarity  # Slow to import.

    window = min(_SSIM_WINDOW, *(size - 1 + size % 2 for size in true.shape))
    parts = (np.real, np.imag) if np.iscomplexobj(image) or np.iscomplexobj(true) else (np.real,)
    image, true = (np.array([part(values) for part in parts]) for values in (image, true))
    # Both measures are free of units, and scaling keeps the squares of tiny values from underflowing.
    data_range = max(true.max(), 0) - min(true.min(), 0)
    image, true = image / data_range, true / data_range
    mean_square = float(np.mean((image - true) ** 2))
    return {
        "psnr": -10 * math.log10(mean_square) if mean_square else math.inf,
        "ssim": float(structural_similarity(image, true, win_size=window, data_range=1, channel_axis=0)),
    }


def bounding_box(source: Source) -> ndarray:
    """Return the lower and the upper corner, shape (2, n), of a box that holds a source's support."""
    nodes = source.quadrature(_BOUNDING_ORDER)[0]
    margin = _BOUNDING_MARGIN * np.ptp(nodes, axis=0)
    return np.array([nodes.min(axis=0) - margin, nodes.max(axis=0) + margin])


def cell_means(source: Source, axes: Sequence[ndarray] | ndarray, count: int | None = None) -> ndarray:
    """Average a source over the cells about the points of evenly spaced axes, with `count` samples per axis.

    Point sources are added by `deposit`.
    """
    n, spacings = len(axes), np.array([np.ptp(axis) / (len(axis) - 1) for axis in axes])
    # Only the cells in the source's bounding box are sampled.
    lower, upper = bounding_box(source) + np.outer([-1, 1], spacings)
    near = [np.flatnonzero((low <= axis) & (axis <= high)) for axis, low, high in zip(axes, lower, upper, strict=True)]
    points = lattice([axis[cells] for axis, cells in zip(axes, near, strict=True)])
    offsets = spacings * cell_offsets(1, count or _SAMPLES_PER_CELL[n], n)
    sums = finite_array("the true source's values", sum(source(points + offset) for offset in offsets))
    means = np.zeros(tuple(map(len, axes)), sums.dtype)
    means[np.ix_(*near)] = sums
    positions, strengths = source.point_masses()
    return means / len(offsets) + (deposit(positions, strengths, axes) if len(positions) else 0)


def reaches_past(source: Source, axes: Sequence[ndarray]) -> bool:
    """Return whether part of a source lies more than a cell beyond the ends of evenly spaced axes."""
    nodes, weights = source.quadrature(_BOUNDING_ORDER)
    return any(
        np.any(np.abs(x - axis.mean()) > np.ptp(axis) / 2 + abs(axis[1] - axis[0]))
        for x, axis in zip(nodes[weights != 0].T, axes, strict=True)
    )


def true_outline(source: Source, grid: Grid) -> dict[str, ndarray]:
    """Return the boundaries of a known source as a mesh of "vertices" and "faces".

    For a piecewise-constant source they are its discontinuities. For any other, they are the contour on which |f| is
    half of its peak.
    """
    values = cell_means(source, grid.axes, count=1)
    values = np.abs(values) if np.iscomplexobj(values) else values
    peak = np.abs(values).max() or 1.0
    levels = np.unique(np.round(values / peak, _LEVEL_DECIMALS))
    if len(levels) > _MAX_LEVELS:
        return zero_level_mesh([np.abs(values / peak) - 0.5], grid.axes)
    thresholds = (levels[1:] + levels[:-1]) / 2
    level_sets = (ndimage.gaussian_filter(1.0 * (values / peak > level), _BLUR_CELLS) - 0.5 for level in thresholds)
    return zero_level_mesh(level_sets, grid.axes)


def sampled_coefficients(source: Source, grid: Grid, indices: ndarray) -> ndarray:
    """Approximate the source's Fourier coefficients by the FFT of its values at the grid points.

    The paper takes these as the true coefficients of all its 2D shapes but the square.
    """
    return grid.analyze(indices, source(lattice(grid.axes)))


def fourier_signature(source: Source, radius: float = 1.0) -> ndarray:
    """Sample the Fourier transform at a few wave vectors, enough to tell apart sources in a ball of this radius."""
    return source.transform(_SIGNATURE_WAVE_VECTORS[:, : source.dimension] / radius)


def is_same_source(source: Source, other: Source) -> bool:
    """Return whether two sources of about unit size are the same function, judging by their `fourier_signature`."""
    return (
        source.dimension == other.dimension
        and relative_error(fourier_signature(source), fourier_signature(other)) < _SAME_SOURCE_TOLERANCE
    )
