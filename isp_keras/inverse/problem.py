"""What every solver takes and gives back. The true source is no part of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.formulation import Formulation, NoiseModel
from isp_keras.inverse.low_rank import LowRankModel, kept_wave_numbers
from isp_keras.messages import Option
from isp_keras.physics.grid import Grid, index_cube
from isp_keras.physics.kernel import modes_for

# From tensors of the indices (Q × n) and the complex coefficients (Q) to a real number.
Penalty = Callable[[Any, Any], Any]


@dataclass(frozen=True, eq=False)
class Problem:
    """The data as a least-squares problem, and the J up to which coefficients are wanted."""

    formulation: Formulation
    modes: int

    @property
    def grid(self) -> Grid:
        return self.formulation.grid

    @property
    def k(self) -> ndarray:
        return self.formulation.measurements.k

    @property
    def data_term(self) -> WeightedLeastSquares:
        return self.formulation.data_term

    @property
    def noise(self) -> NoiseModel:
        return self.formulation.noise

    def resampled(self, size: int) -> "Problem":
        """Return the same problem with `size` grid points along each axis."""
        return replace(self, formulation=self.formulation.resampled(size))

    def bootstrap_sample(self, generator: np.random.Generator) -> "Problem":
        """Return the problem for these data plus fresh noise, as strong as their own."""
        return replace(self, formulation=self.formulation.bootstrap_sample(generator))

    @property
    def modes_needed(self) -> int:
        """J by the paper's rule for these data."""
        return modes_for(self.k[-1], self.grid.half_width)

    @cached_property
    def low_rank(self) -> LowRankModel:
        return LowRankModel.of(self.formulation)

    def band_warnings(self) -> list[str]:
        """Of what `low_rank` leaves out."""
        k, kept = self.k, kept_wave_numbers(self.formulation)
        if kept in (0, len(k)):
            return []
        return [
            f"this method fits only the wave numbers up to {k[kept - 1]:.3g} of {k[-1]:.3g}, and may miss finer "
            f"detail; use {Option('method', 'tv')}, or give a smaller {Option('rho')}"
        ]

    @cached_property
    def indices(self) -> ndarray:
        return index_cube(self.modes, self.grid.dimension)


@dataclass(frozen=True, eq=False)
class Solution:
    """A solver's answer. `weight` is the regularisation weight that it chose from the data.

    A network also gives its final `loss`, and whether the user's callbacks `altered_by_callbacks` its training.
    `warnings`, `metrics` and `notes` join the result's metrics. `outline` is a mesh of the source's edges.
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


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A network in training. `state` is all that is needed to go on from here.

    `source` is given if it is more than the series of the `coefficients`.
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
    """How the caller takes part in training; solvers that do not train ignore it.

    restored: a snapshot's `state` and `step`, to go on from.
    """

    observe: Callable[[Snapshot], None] | None = None
    restored: tuple[list[ndarray], int] | None = None
    callbacks: Sequence[Any] = ()
    optimizer: Any = None
    network: Any = None
    penalty: Penalty | None = None

    @property
    def given(self) -> set[str]:
        """The user's options among these, where they are set."""
        objects = {name for name in ("optimizer", "network", "penalty") if getattr(self, name) is not None}
        return objects | {"callbacks"} if self.callbacks else objects
