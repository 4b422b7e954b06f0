"""The public `score`, which compares any image with a known source."""

import logging
import math
from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import fft

from isp_keras.data.validation import checked_axes
from isp_keras.errors import InputError
from isp_keras.physics.grid import index_cube
from isp_keras.settings import PAPER_MODES, whole_number
from isp_keras.sources.base import Source
from isp_keras.sources.metrics import cell_means, image_quality, reaches_past, relative_error
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.arrays import finite_array

logger = logging.getLogger(__name__)

# SSIM's window needs this many points along each axis.
_MIN_POINTS = 3


def score(
    image: ArrayLike,
    axes: Sequence[ArrayLike] | ndarray,
    truth: str | Source | ArrayLike,
    *,
    modes: int | None = None,
) -> dict[str, float]:
    """Compare an image with the true source, by the measures that every scored run reports.

    The true image holds the source's mean over the cell about each grid point.

    Parameters
    ----------
    image : array_like, shape (Nx, Ny) or (Nx, Ny, Nz)
        The real or complex reconstruction, indexed [x, y] or [x, y, z], such as `Result.source`.
    axes : sequence of array_like
        Its evenly spaced coordinates along each axis, such as `Result.axes`.
    truth : str, Source or array_like
        The true source, the name of a built-in shape, or the true image on the same grid.
    modes : int, optional
        The truncation index J of "fourier_error". The default is the paper's, 7 in 2D and 6 in 3D, or half of the
        shortest axis if that is less.

    Returns
    -------
    dict of str to float
        - "l2_error": the relative L² error ‖f − f_true‖ / ‖f_true‖, as a fraction.
        - "psnr": the peak signal-to-noise ratio 10 log₁₀(D² / mean (f − f_true)²) in decibels, where D is the range of
          the true values and zero.
        - "ssim": the mean structural similarity, over uniform windows of 7 points a side and with the data range D.
        - "fourier_error": the paper's E_Fourier (5.1), the relative error of the Fourier coefficients at the indices
          [−J + 1, J]ⁿ. The grid is taken as one period.

        If the image or the truth is complex, PSNR and SSIM take the real and imaginary parts as two channels.

    Raises
    ------
    InputError
        If the image is not finite, the shapes disagree, or the true source is zero on the grid.

    Notes
    -----
    A warning is logged if the true source reaches past the grid. Among grids that hold it, only "l2_error" is
    independent of the extent. An empty margin raises PSNR and SSIM, and a run's grid is twice as wide as its region. A
    wider grid also lowers the frequencies that E_Fourier covers; the paper's grid spans [−2, 2). Compare these three
    only between images on one grid, and pass a run's `settings["modes"]` to reproduce its E_Fourier.

    "paper" is the exception. Its run scores the network's coefficients, as the paper does, while its image is the real
    part of their series. That discards part of their error, so the image has the lower E_Fourier.

    References
    ----------
    Z. Wang, A. C. Bovik, H. R. Sheikh and E. P. Simoncelli, Image quality assessment: from error visibility to
    structural similarity, IEEE Trans. Image Process. 13 (2004).

    Examples
    --------
    >>> result = isp.run("kite", "tv")
    >>> sorted(isp.score(result.source, result.axes, "kite"))
    ['fourier_error', 'l2_error', 'psnr', 'ssim']
    """
    values = finite_array("`image`", image)
    if values.ndim not in PAPER_MODES or min(values.shape) < _MIN_POINTS:
        raise InputError(
            f"`image` has shape {values.shape}; give a 2D or 3D array with {_MIN_POINTS} or more points along each "
            "axis, and no batch or channel axis"
        )
    coordinates = checked_axes(axes, values.ndim, "the image is")
    if (lengths := tuple(map(len, coordinates))) != values.shape:
        raise InputError(f"`image` has shape {values.shape}, but `axes` have the lengths {lengths}; index it [x, y]")
    most = min(values.shape) // 2
    modes = min(PAPER_MODES[values.ndim], most) if modes is None else whole_number("modes", modes, 1, most)
    indices = index_cube(modes, values.ndim)

    true, true_coefficients = _discretised(truth, coordinates, indices)
    if not true.any():
        raise InputError("the true source is zero on this grid; check `axes` and their unit")
    return {
        "l2_error": relative_error(values, true),
        **image_quality(values, true),
        "fourier_error": relative_error(_coefficients(values, indices), true_coefficients),
    }


def _discretised(truth: str | Source | ArrayLike, axes: list[ndarray], indices: ndarray) -> tuple[ndarray, ndarray]:
    """Return the true image, and its coefficients as `_coefficients` scales them. Those of a `Source` are exact."""
    shape = tuple(map(len, axes))
    if not isinstance(truth, str | Source):
        true = finite_array("`truth`", truth)
        if true.shape != shape:
            raise InputError(f"`truth` has shape {true.shape}, but `image` has {shape}")
        return true, _coefficients(true, indices)
    source = as_source(truth)
    if source.dimension != len(axes):
        raise InputError(f"the truth is {source.dimension}D but the image is {len(axes)}D")
    if reaches_past(source, axes):
        logger.warning("the true source reaches past the grid, so the L² error, PSNR and SSIM leave out part of it")
    periods = np.array([len(axis) * (axis[-1] - axis[0]) / (len(axis) - 1) for axis in axes])
    wave_vectors = 2 * np.pi * indices / periods
    shift = np.exp(1j * wave_vectors @ [axis[0] for axis in axes])
    return cell_means(source, axes), source.transform(wave_vectors) * shift / abs(math.prod(periods))


def _coefficients(values: ndarray, indices: ndarray) -> ndarray:
    return fft.fftn(values, norm="forward")[tuple(indices.T)]
