"""The inputs and outputs that all reconstruction methods share. None of them contains the true source."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.inverse.coarse_image import CoarseImage
from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.formulation import Formulation, NoiseModel, spatial_band
from isp_keras.inverse.low_rank import LowRankModel, count_kept_wave_numbers
from isp_keras.messages import Option
from isp_keras.physics.grid import Grid, index_cube
from isp_keras.physics.kernel import modes_for

# A term added to a network's loss. It maps tensors of indices (Q, n) and complex coefficients (Q,) to a real scalar.
Penalty = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """A linear inverse problem, as a method receives it: for a source, or for a contrast after linearising.

    Attributes
    ----------
    formulation : Formulation
        The measurements as a least-squares data term on a grid, with a model of their noise.
    modes : int
        J. A solution reports its Fourier coefficients at the indices [−J + 1, J]ⁿ.
    coarse_image : CoarseImage or None
        The image from which the region was estimated, if it was. An iterative method may start from it.
    """

    formulation: Formulation
    modes: int
    coarse_image: CoarseImage | None = None

    @property
    def grid(self) -> Grid:
        """The grid, with the region that contains the source."""
        return self.formulation.grid

    @property
    def k(self) -> ndarray:
        """The wave numbers in increasing order, shape (M,)."""
        return self.formulation.measurements.k

    @property
    def band_limit(self) -> float:
        """The highest spatial frequency that the data see: k_max for a source, and twice that for a scatterer."""
        return spatial_band(self.formulation)[-1]

    @property
    def is_complex(self) -> bool:
        """Whether the source has an imaginary part."""
        return self.formulation.measurements.complex_valued

    def synthesize(self, coefficients: ndarray) -> ndarray:
        """Return the source on the grid that is the Fourier series with these coefficients at `indices`."""
        series = self.grid.synthesize(self.indices, coefficients)
        return series if self.is_complex else series.real

    @property
    def data_term(self) -> WeightedLeastSquares:
        """The data term ½⟨f, A f⟩ − ⟨f, b⟩."""
        return self.formulation.data_term

    @property
    def noise(self) -> NoiseModel:
        """The errors in the data, as estimated from the data themselves."""
        return self.formulation.noise

    def resampled(self, size: int) -> "Problem":
        """Return the same problem with `size` grid points along each axis."""
        return replace(self, formulation=self.formulation.resampled(size))

    def bootstrap_sample(self, generator: np.random.Generator) -> "Problem":
        """Return the problem for these data plus fresh noise, as strong as their own."""
        return replace(self, formulation=self.formulation.bootstrap_sample(generator))

    @property
    def modes_needed(self) -> int:
        """The J that these data need: the first integer above `band_limit` times R/π."""
        return modes_for(self.band_limit, self.grid.half_width)

    @cached_property
    def low_rank(self) -> LowRankModel:
        """The whitened low-rank model of the data, which omits the high frequencies of a large problem."""
        return LowRankModel.of(self.formulation)

    def band_warnings(self) -> list[str]:
        """Warn if `low_rank` keeps only some of the wave numbers."""
        k, kept = self.k, count_kept_wave_numbers(self.formulation)
        if kept in (0, len(k)):
            return []
        return [
            f"this method fits only the wave numbers up to {k[kept - 1]:.3g} of {k[-1]:.3g}, and may miss finer "
            f"detail; use {Option('method', 'tv')}, or give a smaller {Option('rho')}"
        ]

    @cached_property
    def indices(self) -> ndarray:
        """The Fourier indices of a solution's coefficients, shape (Q, n) with Q = (2J)ⁿ."""
        return index_cube(self.modes, self.grid.dimension)


@dataclass(frozen=True, eq=False)
class Solution:
    """The output of a method.

    Attributes
    ----------
    source : ndarray, in the shape of the grid
        The reconstruction f, in the user's units.
    coefficients : ndarray of complex, shape (Q,)
        Its Fourier coefficients at `Problem.indices`.
    steps : int
        The number of iterations that led to it.
    weight : float or None
        The regularisation parameter that was used, in the method's own units.
    warnings, notes : sequence of str
        Reasons to distrust the solution, and other messages about it. Both are added to the result's metrics.
    network : keras.Model or None
        The model that a long iterative run (see `Training`) ends with.
    loss : float or None
        The final loss of such a run.
    altered_by_callbacks : bool
        Whether the user's callbacks changed the course of training.
    metrics : mapping
        Further entries for the result's metrics.
    outline : mapping of str to ndarray
        The "vertices" and "faces" of a mesh of the source's edges, if the method finds them.
    posterior_std : ndarray or None
        The pointwise posterior standard deviation, if the method is Bayesian and the settings ask for `uncertainty`.
    predicted : ndarray of shape (fields, M, P), or None
        The fields of the solution at the sensors, if it lies off the grid, so that `source` only approximates it.
    """

    source: ndarray
    coefficients: ndarray
    steps: int
    weight: float | None = None
    warnings: Sequence[str] = ()
    network: Any = None
    loss: float | None = None
    altered_by_callbacks: bool = False
    metrics: Mapping[str, Any] = field(default_factory=dict)
    notes: Sequence[str] = ()
    outline: Mapping[str, ndarray] = field(default_factory=dict)
    posterior_std: ndarray | None = None
    predicted: ndarray | None = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The state of a long iterative run at one step: a network in training, or a level-set search.

    Attributes
    ----------
    step : int
        The number of steps taken.
    loss : float
        The value of the objective.
    losses : ndarray, shape (M,)
        The data loss at each wave number, or at the lowest ones if the method fits only those.
    coefficients : ndarray of complex, shape (Q,)
        The current Fourier coefficients, at `Problem.indices`.
    weights : dict of str to ndarray
        The model's parameters by name, for TensorBoard's histograms.
    state : list of ndarray
        Everything that is needed to resume from this step. A checkpoint stores it.
    source : ndarray or None
        The current source on the grid, or None if it is just the Fourier series of `coefficients`.
    """

    step: int
    loss: float
    losses: ndarray
    coefficients: ndarray
    weights: dict[str, ndarray]
    state: list[ndarray]
    source: ndarray | None = None


@dataclass(frozen=True)
class Training:
    """The caller's hooks into a long iterative run, and the objects that the user supplied.

    Such a run trains a network, searches for a parametric level set, or takes Gauss–Newton steps. Methods whose
    `Method.training` is None ignore all of this but `function`.

    Attributes
    ----------
    observe : callable or None
        Receives a `Snapshot` at intervals, for the history, the progress bar, TensorBoard and checkpoints.
    restored : tuple or None
        The `state` and the `step` of a snapshot from which to resume.
    callbacks : sequence of keras.callbacks.Callback
        The user's callbacks.
    optimizer : keras.optimizers.Optimizer, str or None
        The user's replacement for a spectral network's optimizer.
    network : keras.Model or None
        The user's replacement for the spectral network.
    penalty : callable or None
        The user's addition to a spectral network's loss.
    function : callable or None
        The user's replacement for the whole method. `Settings.method` then holds its name.
    """

    observe: Callable[[Snapshot], None] | None = None
    restored: tuple[list[ndarray], int] | None = None
    callbacks: Sequence[Any] = ()
    optimizer: Any = None
    network: Any = None
    penalty: Penalty | None = None
    function: Callable[[Any], Any] | None = None

    @property
    def given(self) -> set[str]:
        """The names of those of `callbacks`, `optimizer`, `network` and `penalty` that the user supplied."""
        objects = {name for name in ("optimizer", "network", "penalty") if getattr(self, name) is not None}
        return objects | {"callbacks"} if self.callbacks else objects
