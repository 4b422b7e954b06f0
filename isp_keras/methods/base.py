"""The description of a reconstruction method, which is all that the rest of the package knows about it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.settings import Settings

# The options of a method that trains a spectral network.
NETWORK_OPTIONS = frozenset(
    {"engine", "depth", "width", "activation", "learning_rate", "network", "penalty", "callbacks", "optimizer"}
)


@dataclass(frozen=True)
class TrainingLength:
    """The length and the cost of a method's long iterative run.

    Attributes
    ----------
    full : int
        The default number of steps.
    quick : mapping of int to int
        The number of steps in the quick form of `reproduce`, by dimension.
    step_seconds : mapping of int to float
        The approximate time of one step on one core, by dimension.
    """

    full: int
    quick: Mapping[int, int]
    step_seconds: Mapping[int, float]


def no_warnings(problem: Problem) -> list[str]:
    """Return no warnings, for a method that has none to give before it solves."""
    return []


def _always(problem: Problem) -> bool:
    return True


def _no_departures(record: Mapping[str, Any]) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Method:
    """A reconstruction method: its solver, the options that it takes, and how a run should treat it.

    Attributes
    ----------
    name : str
        The value of the `method` option that selects it.
    label : str
        A short description, for reports.
    colour : str
        Its colour in figures that compare methods.
    solve : callable
        The solver, which maps a `Problem`, the `Settings` and a `Training` to a `Solution`.
    options : frozenset of str
        The fields of `Settings` and `Training` that it uses, besides those that all methods share.
    by_green : bool
        Whether it needs the paper's imaging function, from Green's formula, even where the data allow a more precise
        estimate. Such a method needs a closed boundary and a ball.
    inverts : bool
        Whether it fits the data. A back-projection does not, so it is neither judged by its residual nor compared with
        the baseline.
    reads_samples : bool
        Whether it reads the measured samples instead of the data term, so that a bootstrap must add its noise to those.
    is_off_grid : bool
        Whether it fits a few sources off the grid, and sets `Solution.predicted`. Such a fit needs no full coverage of
        Fourier space, and is not blurred by noise, so the warnings that concern images do not apply.
    warnings : callable
        Returns the reasons why the method may not suit a problem, before it is solved.
    departures : callable
        Returns the entries of a run's stored settings that differ from the published method of this name.
    training : TrainingLength or None
        Set if the solve is a long iterative run, with snapshots, checkpoints and a progress bar. Such a run need not
        train a network: `levelset` fits a parametric level set by simulated annealing and Levenberg–Marquardt steps,
        `best` runs `levelset` among its candidates, and scattering data take Gauss–Newton steps.
    trains_on : callable
        Returns whether `training` applies to a given problem.
    in_report : bool
        Whether `reproduce` runs it by default.
    """

    name: str
    label: str
    colour: str
    solve: Callable[[Problem, Settings, Training], Solution]
    options: frozenset[str] = frozenset()
    by_green: bool = False
    inverts: bool = True
    reads_samples: bool = False
    is_off_grid: bool = False
    warnings: Callable[[Problem], list[str]] = no_warnings
    departures: Callable[[Mapping[str, Any]], dict[str, Any]] = _no_departures
    training: TrainingLength | None = None
    trains_on: Callable[[Problem], bool] = _always
    in_report: bool = True

    @property
    def uses_keras(self) -> bool:
        """Whether its run imports TensorFlow."""
        return self.training is not None and "callbacks" in self.options

    @property
    def is_network(self) -> bool:
        """Whether it trains a Keras network by gradients."""
        return "optimizer" in self.options

    @property
    def is_spectral_network(self) -> bool:
        """Whether it trains the paper's kind of network, which maps Fourier indices to coefficients."""
        return "depth" in self.options
