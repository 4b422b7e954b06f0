"""The weighted least-squares data term, which is all that a solver sees of the data."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.operators.base import ComplexSource, LinearOperator, NormalOperator
from isp_keras.operators.fourier import FarFieldRadiation
from isp_keras.operators.green_table import check_table_size
from isp_keras.operators.radiation import RegionRadiation
from isp_keras.physics.grid import Grid
from isp_keras.utils.arrays import from_parts, to_parts


class WeightedLeastSquares:
    """The data term ½ Σ w |G f − u|², for a source f on the region of a grid.

    Up to a constant it equals ½⟨f, A f⟩ − ⟨f, b⟩, with A = Re GᴴWG and b = Re GᴴW u. Solvers work with these normal
    equations in units in which max |b| = 1 and ‖A‖ ≈ 1, so that step sizes and regularisation parameters do not depend
    on the user's units. In those units a source is a vector of `values`, one for each point of the region. They
    are always real: a complex source has two for each point, as `ComplexSource` lays them out.

    Parameters
    ----------
    grid : Grid
        The grid, whose `mask` is the region.
    operator : LinearOperator
        G, from values at `grid.points` to data. Its second-last data axis runs over the wave numbers.
    data : ndarray
        The data u.
    weights : ndarray
        The weights w, in the shape of the data.
    normal : NormalOperator, optional
        A, if there is a faster way to apply it than G and then its adjoint.
    out_of_range : callable, optional
        Returns a part of u that is known to be orthogonal to G f for every real f. It adds only a constant to the data
        term, which `losses_by_wave_number` leaves out.
    """

    def __init__(
        self,
        grid: Grid,
        operator: LinearOperator,
        data: ndarray,
        weights: ndarray,
        normal: NormalOperator | None = None,
        out_of_range: Callable[[], ndarray | float] = lambda: 0.0,
    ) -> None:
        self.grid, self.operator, self.data, self.weights = grid, operator, data, weights
        self.normal = normal or NormalOperator(operator, weights)
        self._out_of_range = out_of_range

    def with_data(self, data: ndarray) -> "WeightedLeastSquares":
        """Return the term for other data, which shares this one's operator and the estimate of its norm."""
        return WeightedLeastSquares(self.grid, self.operator, data, self.weights, self.normal, self._out_of_range)

    @cached_property
    def preconditioned(self) -> "WeightedLeastSquares":
        """The same term with a step size for each point, for gradient methods. Its `values` have another unit."""
        term = WeightedLeastSquares(
            self.grid, self.operator, self.data, self.weights, self.normal.preconditioned, self._out_of_range
        )
        term._unscaled_rhs = self._unscaled_rhs
        return term

    @cached_property
    def rhs(self) -> ndarray:
        """The right-hand side b, scaled to a maximum modulus of 1."""
        return self._unscaled_rhs / self.rhs_scale

    @cached_property
    def rhs_scale(self) -> float:
        """The maximum of |b| in the user's units."""
        return float(np.abs(self._unscaled_rhs).max()) or 1.0

    @property
    def source_scale(self) -> float:
        """The source, in the user's units, for which `values` are 1."""
        return self.rhs_scale / self.normal.norm

    def gradient_step(self, values: ndarray) -> ndarray:
        """Return f − S (A f − b), for the `step_sizes` S of the normal operator, in the precision of `values`."""
        rhs, step_sizes = self.rhs.astype(values.dtype, copy=False), self.normal.step_sizes
        if step_sizes is None:
            return values + rhs - self.normal(values)
        return values + step_sizes * (rhs - self.normal(values))

    def to_image(self, values: ndarray) -> ndarray:
        """Return `values` as a real or complex array on the whole grid, with no change of units."""
        return self.grid.scatter(from_parts(values, self.operator.parts))

    def to_source(self, values: ndarray) -> ndarray:
        """Return `values` as a source on the whole grid, in the user's units."""
        return self.source_scale * self.to_image(values)

    def to_values(self, source: ndarray) -> ndarray:
        """Return the `values` of a source that is given on the whole grid, in the user's units."""
        return region_values(source, self.grid, self.operator) / self.source_scale

    def back_projection(self) -> ndarray:
        """Return the multiple of b that fits the data best, as a source on the whole grid."""
        b = self.rhs
        return self.to_image(b * self.rhs_scale * (b @ b) / (self.normal.quadratic_form(b) or 1.0))

    def losses_by_wave_number(self, values: ndarray) -> ndarray:
        """Return each wave number's part (M,) of the region's mean of f·Af − 2f·b + constant; 0 for an exact fit."""
        data = (self.data - self._out_of_range()) / self.source_scale
        squares = self.weights * np.abs(self.operator.real_forward(values) - data) ** 2
        sums = np.sum(squares.reshape(-1, *squares.shape[-2:]), axis=(0, 2))
        return sums / (self.normal.norm * len(values) * self.operator.pixel_weight)

    @cached_property
    def _unscaled_rhs(self) -> ndarray:
        return self.operator.real_adjoint(self.weights * self.data)


def region_values(source: ndarray, grid: Grid, operator: LinearOperator) -> ndarray:
    """Return a source on the whole grid as the real vector that the operator takes."""
    values = source[grid.mask]
    return to_parts(values.astype(complex)) if operator.parts == 2 else values


def sensor_operator(data: Measurements, grid: Grid, few_passes: bool = False) -> LinearOperator:
    """Return the operator from the unknowns in the region to the measured fields, for the geometry of these data."""
    operator: LinearOperator
    if data.directions is not None:
        operator = FarFieldRadiation(data.k, data.directions, grid, data.wave_dimension, data.gains)
    else:
        points, normals = data.boundary.points, None if data.dudn is None else data.boundary.normals
        operator = RegionRadiation(data.k, points, normals, grid, data.wave_dimension, data.gains, few_passes)
    return ComplexSource(operator) if data.complex_valued else operator


def can_tabulate(data: Measurements, grid: Grid) -> bool:
    """Return whether the tables of `sensor_operator` would be within the size limits."""
    if data.directions is not None:
        return True
    step = RegionRadiation.table_step(data.k, grid)
    try:
        check_table_size(len(data.fields) * len(data.k), data.boundary.points, grid.region, step)
    except InputError:
        return False
    return True


def check_pair_count(pairs: float) -> None:
    """Raise an `InputError` if a `pair_count` is beyond the limit."""
    remedy = f"give a smaller {Option('rho')} or {Option('region')}, lower {Option('grid')}, or keep fewer sensors"
    limits.require_at_most(pairs, limits.PAIRS, "sensors times unknowns", remedy)


def pair_count(data: Measurements, grid: Grid) -> int:
    """Return the number of pairs of a measured field at a sensor and a point, which sets the cost of one pass."""
    return len(data.fields) * data.u.shape[1] * int(np.count_nonzero(grid.mask))
