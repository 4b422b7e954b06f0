"""All that the rest of the package knows of a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.settings import Settings

NETWORK_OPTIONS = frozenset(
    {"engine", "depth", "width", "activation", "learning_rate", "network", "penalty", "callbacks", "optimizer"}
)


@dataclass(frozen=True)
class TrainingLength:
    """Steps of a full run, and by dimension those of `reproduce --quick` and roughly what one takes on one core."""

    full: int
    quick: Mapping[int, int]
    step_seconds: Mapping[int, float]


def _no_warnings(problem: Problem) -> list[str]:
    return []


def _always(problem: Problem) -> bool:
    return True


def _no_departures(record: Mapping[str, Any]) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Method:
    """A row of the table of methods.

    name, label, colour: what `--method` takes, what the report calls it, and its colour among other methods.
    options: the fields of `Settings` and `Training` that it heeds, beyond those that all methods do.
    by_green: it needs the paper's imaging function, even where the data allow a more precise misfit.
    inverts: it fits the data. One that only pictures them is not judged by its misfit, nor set beside a baseline.
    warnings: what can be said against it on a problem, before solving.
    departures: where a run's record leaves a published recipe that the method's name stands for.
    training: given if it trains a network, which brings TensorFlow, checkpoints and a progress bar.
    trains_on: whether it does so on a problem.
    in_report: `reproduce` runs it unasked.
    """

    name: str
    label: str
    colour: str
    solve: Callable[[Problem, Settings, Training], Solution]
    options: frozenset[str] = frozenset()
    by_green: bool = False
    inverts: bool = True
    warnings: Callable[[Problem], list[str]] = _no_warnings
    departures: Callable[[Mapping[str, Any]], dict[str, Any]] = _no_departures
    training: TrainingLength | None = None
    trains_on: Callable[[Problem], bool] = _always
    in_report: bool = True

    @property
    def learns_series(self) -> bool:
        """Whether its network is the paper's kind, from indices to coefficients."""
        return "depth" in self.options
