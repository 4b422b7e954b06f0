"""Figures of what an operator can resolve: its singular values and its point-spread function.

Both treat the source as real, so the operator G acts as the real matrix [Re G; Im G].
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy import ndarray
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse import linalg as sparse_linalg

from isp_keras.data.validation import checked_axes
from isp_keras.errors import InputError
from isp_keras.operators.base import LinearOperator
from isp_keras.plots.canvas import COORDINATES, ColourScale, Figure, letter_panels, panels, plain, widen_gaps
from isp_keras.plots.fields import draw_image
from isp_keras.settings import positive_number, whole_number
from isp_keras.utils.arrays import real_array

# A matrix with up to this many complex entries is decomposed whole, in a few seconds at most.
_MAX_DENSE_ENTRIES = 2**22
# The relative accuracy of the iterative solvers.
_TOLERANCE = 1e-4
# The most singular values that may be asked for.
_MAX_COUNT = 10_000
# Below this fraction of the largest, singular values reflect the operator's own interpolation error.
_ACCURACY = 1e-4
# The smallest damping, which is as far above that floor as a point-spread function needs.
_MIN_DAMPING = 1e-3


def singular_values(operators: LinearOperator | Mapping[str, LinearOperator], count: int = 300) -> Figure:
    """Plot the leading singular values of one or more operators on real sources, relative to the largest of each.

    The number of values above the relative noise level is about the number of features that the data determine. The
    plot ends at 10⁻⁴, below which the values depend on the operator's discretisation.

    Parameters
    ----------
    operators : operator, or mapping of str to operator
        An `operators.Radiation`, or the `operator` that your own method receives. Several are given by their labels.
    count : int, default 300
        How many values to compute. A large operator takes about four passes for each.

    Returns
    -------
    matplotlib.figure.Figure
        One logarithmic panel.

    Raises
    ------
    InputError
        If there is no operator, or `count` is not a positive whole number.
    """
    labelled = operators if isinstance(operators, Mapping) and operators else {"": operators}
    count = whole_number("count", count, 1, _MAX_COUNT)
    figure, ((ax,),) = panels(1, 1, 4.2, 3.2)
    for label, operator in labelled.items():
        values = _leading_singular_values(_checked(operator), count)
        # One value below the floor carries the curve to the axis.
        values = values[: np.sum(values >= _ACCURACY * values[0]) + 1]
        ax.semilogy(np.arange(1, len(values) + 1), values / values[0], label=plain(label))
    ax.set(xlabel="$i$", ylabel=r"$\sigma_i / \sigma_1$", ylim=(_ACCURACY, 1.5))
    ax.grid(alpha=0.3)
    if any(labelled):
        ax.legend(fontsize=9)
    return figure


def point_spread(
    operator: LinearOperator, axes: Sequence[ArrayLike] | ndarray, at: ArrayLike | None = None, damping: float = 0.03
) -> Figure:
    """Plot the point-spread function: the image that Tikhonov regularisation makes of a point source's exact data.

    With A = Re GᴴG, this is (A + α)⁻¹ A δ, where α = (`damping` σ₁)² and δ is 1 in one cell. Nonlinear methods such as
    "tv" have no such function, and can be sharper than this on sources that suit them.

    Parameters
    ----------
    operator : operator
        An `operators.Radiation`, or the `operator` that your own method receives.
    axes : sequence of array_like
        The operator's evenly spaced coordinates along each axis.
    at : array_like, shape (n,), optional
        The point, which moves to the nearest grid point. The default is the grid's middle.
    damping : float, default 0.03
        The fraction of the largest singular value below which components are suppressed, from 0.001 on. Noisier data
        need a larger one.

    Returns
    -------
    matplotlib.figure.Figure
        The function divided by its peak, in each coordinate plane through the point, and then along each axis with its
        full width at half maximum.

    Raises
    ------
    InputError
        If the axes do not match the operator, or the point is outside the grid or radiates nothing.
    """
    shape = _checked(operator).image_shape
    coordinates = checked_axes(axes, len(shape), "the operator is")
    if (lengths := tuple(map(len, coordinates))) != shape:
        raise InputError(f"the operator takes images of shape {shape}, but `axes` have the lengths {lengths}")
    if positive_number("damping", damping) < _MIN_DAMPING:
        raise InputError(f"damping must be at least {_MIN_DAMPING}, or the image shows the operator's own error")
    index = tuple(size // 2 for size in shape) if at is None else _nearest_index(coordinates, at)
    image = _point_spread(operator, index, damping)

    def section(*kept: int) -> ndarray:
        return image[tuple(slice(None) if axis in kept else at for axis, at in enumerate(index))]

    long = [axis for axis, size in enumerate(shape) if size > 1]
    planes = [(across, up) for across in long for up in long if across < up]
    figure, (row,) = panels(1, len(planes) + 1, 3.4, 3.1)
    for ax, (across, up) in zip(row, planes, strict=False):
        labels, plane = (COORDINATES[across], COORDINATES[up]), (coordinates[across], coordinates[up])
        drawn = draw_image(ax, section(across, up), plane, ColourScale.signed([image]), "point-spread function", labels)
    if planes:
        figure.colorbar(drawn, ax=row[:-1], shrink=0.8)
    widen_gaps(figure)
    for axis, style in zip(long, ("-", "--", ":"), strict=False):
        offsets = coordinates[axis] - coordinates[axis][index[axis]]
        width = _half_maximum_width(offsets, section(axis))
        label = f"along {COORDINATES[axis]}" + ("" if width is None else f", FWHM {width:.2g}")
        row[-1].plot(offsets, section(axis), style, label=label)
    row[-1].set(xlabel="distance from the point", ylabel="relative amplitude", ylim=(None, 1.15 + 0.15 * len(long)))
    row[-1].legend(loc="upper right", fontsize=8, frameon=False)
    row[-1].grid(alpha=0.3)
    letter_panels(row)
    return figure


def _checked(operator: object) -> LinearOperator:
    if not isinstance(operator, LinearOperator):
        raise InputError(
            f"this figure needs an operator, not {type(operator).__name__}; build one with "
            "operators.Radiation(data.k, data.boundary.points, axes), or take `linearize(q)` of a Scattering"
        )
    return operator


def _nearest_index(axes: Sequence[ndarray], at: ArrayLike) -> tuple[int, ...]:
    point = real_array("`at`", at).ravel()
    if len(point) != len(axes) or not all(axis.min() <= x <= axis.max() for axis, x in zip(axes, point, strict=True)):
        raise InputError(f"`at` must be {len(axes)} coordinates within the grid")
    return tuple(int(np.abs(axis - x).argmin()) for axis, x in zip(axes, point, strict=True))


def _as_real(operator: LinearOperator) -> sparse_linalg.LinearOperator:
    """Return the real matrix from a flat image to the real and imaginary parts of its data, scaled to about 1."""
    shape, data_shape = operator.image_shape, operator.data_shape
    # ARPACK's tolerance has an absolute floor, which the user's units must not reach.
    unit = float(np.linalg.norm(operator.real_adjoint(np.ones(data_shape, complex))) / math.sqrt(math.prod(data_shape)))
    return sparse_linalg.LinearOperator(
        (2 * math.prod(data_shape), math.prod(shape)),
        matvec=lambda f: operator.real_forward(f.reshape(shape) / unit).ravel().view(float),
        rmatvec=lambda u: operator.real_adjoint((u.ravel() / unit).view(complex).reshape(data_shape)).ravel(),
        dtype=float,
    )


def _leading_singular_values(operator: LinearOperator, count: int) -> ndarray:
    """Return up to `count` singular values in falling order, times a common factor."""
    real = _as_real(operator)
    if math.prod(real.shape) <= 2 * _MAX_DENSE_ENTRIES or count >= min(real.shape):
        matrix = operator.matrix()
        return linalg.svdvals(np.vstack([matrix.real, matrix.imag]))[:count]
    return _largest(real, count)


def _largest(real: sparse_linalg.LinearOperator, count: int) -> ndarray:
    start = np.random.default_rng(0).standard_normal(min(real.shape))
    values = sparse_linalg.svds(real, count, tol=_TOLERANCE, v0=start, return_singular_vectors=False)
    return np.sort(values)[::-1]


def _point_spread(operator: LinearOperator, index: tuple[int, ...], damping: float) -> ndarray:
    real, point = _as_real(operator), np.zeros(operator.image_shape)
    point[index] = 1
    data = real @ point.ravel()
    if not data.any():
        raise InputError("the operator ignores this point; give an `at` within its region")
    damp = damping * _largest(real, 1)[0]
    # The damped problem's condition number is 1/damping, so the tolerance shrinks with it.
    image = sparse_linalg.lsqr(real, data, damp, atol=_TOLERANCE * damping, btol=0, iter_lim=math.ceil(20 / damping))[0]
    return image.reshape(operator.image_shape) / image.max()


def _half_maximum_width(offsets: ndarray, values: ndarray) -> float | None:
    """Return the width of the main lobe at half of its height, or None if the grid ends before it falls that far."""
    peak, ends = int(values.argmax()), []
    for side in (slice(peak, None), slice(peak, None, -1)):
        positions, heights = offsets[side], values[side] / values[peak]
        below = int(np.argmax(heights < 0.5))
        if not below:
            return None
        ends.append(np.interp(0.5, heights[[below, below - 1]], positions[[below, below - 1]]))
    return float(abs(ends[0] - ends[1]))
