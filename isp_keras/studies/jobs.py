"""The values that a sweep gives one argument, each with the label that names it in folders, tables and figures.

One run of a study, as plain data that can travel to any worker.
"""

import io
import logging
import re
import tempfile
import zipfile
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.data.measurements import fingerprint
from isp_keras.data.sensors import Boundary
from isp_keras.data.simulate import Setup
from isp_keras.data.validation import finite_numbers
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Training
from isp_keras.io import storage
from isp_keras.io.results import METRICS
from isp_keras.messages import uses_flags, using_flags
from isp_keras.methods.base import Method
from isp_keras.methods.registry import METHODS
from isp_keras.physics.grid import Region
from isp_keras.physics.kernel import modes_for
from isp_keras.runs.folder import LOCK
from isp_keras.runs.pipeline import Output
from isp_keras.runs.plan import describe_training
from isp_keras.settings import make_settings, take
from isp_keras.sources.metrics import signature
from isp_keras.sources.phantoms import as_source
from isp_keras.studies.experiments import Experiment
from isp_keras.utils.threads import one_thread

Label = str | int | float
# Arguments whose single value is a list of numbers, and those that take objects.
_VECTORS = ("k", "centre", "region")
_OBJECTS = ("shape", "sensors", "network", "penalty")
_UNSWEPT = ("optimizer", "callbacks")
# A label is part of a folder's name.
_LABEL = re.compile(r"[^\W_][\w.+-]{0,39}")


def choices(name: str, given: Any) -> dict[Label, Any]:
    """From one value, several, or a dict of them by the user's own labels."""
    if name in _UNSWEPT:
        raise InputError(f"a sweep cannot take `{name}`; loop over `run` instead")
    found: dict[Label, Any] = {}
    if isinstance(given, Mapping) and name in _VECTORS + _OBJECTS:
        found = {_checked(label): value for label, value in given.items()}
    else:
        for value in _listed(name, given):
            label = _label(name, value)
            # A plain value that is given twice is one value; two others of one label are told apart by number.
            is_taken = label in found and not isinstance(value, Label)
            found[f"{label}-{len(found) + 1}" if is_taken else label] = value
    if not found:
        raise InputError(f"a sweep needs at least one value of `{name}`")
    return found


def _listed(name: str, given: Any) -> list[Any]:
    if name == "sensors" and _is_matrix(given) and len(given):
        return [given]
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values = [value.item() if isinstance(value, np.generic) else value for value in (given if several else [given])]
    is_one_vector = name in _VECTORS and values and all(isinstance(value, Real) for value in values)
    return [values] if is_one_vector else values


def _is_matrix(given: Any) -> bool:
    """Whether it is rows of numbers, such as one set of points."""
    if not isinstance(given, list | tuple | np.ndarray):
        return False
    return all(isinstance(row, list | tuple | np.ndarray) and all(isinstance(x, Real) for x in row) for row in given)


def _label(name: str, value: Any) -> Label:
    if name in _VECTORS and value is not None:
        numbers = finite_numbers(name, value, float).ravel()
        if name == "k":
            return f"{numbers.min():g}-{numbers.max():g}x{len(numbers)}"
        return ",".join(f"{x:g}" for x in numbers)
    if isinstance(value, Label):
        return value
    if name not in _VECTORS + _OBJECTS:
        raise InputError(f"a sweep cannot vary `{name}` like that; give names or single numbers")
    own_name = getattr(value, "__name__", "")
    return "none" if value is None else own_name if _LABEL.fullmatch(own_name) else "own"


def _checked(label: Any) -> str:
    if not isinstance(label, str) or not _LABEL.fullmatch(label):
        raise InputError(
            f"{label!r} cannot name a folder; label it with up to 40 letters, digits, `.`, `+`, `-` or `_`"
        )
    return label


_LONGEST_CAUSE = 300


@dataclass(frozen=True)
class Job:
    """`name` is the run's folder within the study, and `options` are its columns in the table.

    method: the row that the experiment names. It travels too, as a worker's table lacks rows added at run time.
    network: the user's own, packed, so that every run starts from the same weights.
    digest: of what the labels in `options` stand for, if any is no plain value.
    flags: whether its messages name flags, as the caller's do.
    """

    name: str
    options: dict[str, Any]
    experiment: Experiment
    method: Method | None
    network: Any
    digest: str | None
    flags: bool


def make_job(values: Mapping[str, Any], labels: Mapping[str, Label], unused: Collection[str] = ()) -> Job:
    """From single values of `run`'s arguments, and their labels. It checks what can be checked without running.

    unused: arguments that are meant for the study's other methods.
    """
    rest = {name: value for name, value in values.items() if name not in unused}
    shape, setup = rest.pop("shape"), take(Setup, rest)
    training = Training(network=rest.pop("network", None), penalty=rest.pop("penalty", None))
    experiment = Experiment.of(shape, setup, make_settings(rest), training)
    settings, source = experiment.settings, as_source(shape)
    rho = settings.rho or Region.between(settings.region or ()).rho
    modes = settings.modes or modes_for(setup.wave_numbers[-1], 2 * rho)
    described = describe_training(settings, training, source.dimension, modes)

    digest = network = None
    if any(not isinstance(value, Label) or value != labels[name] for name, value in values.items()):
        points = setup.sensors.points if isinstance(setup.sensors, Boundary) else np.empty(0)
        arrays = signature(source, rho), setup.wave_numbers, points, settings.region or settings.centre
        digest = fingerprint(map(np.asarray, arrays), str(described))
    if training.network is not None:
        from isp_keras.training.user_objects import PackedNetwork

        network = PackedNetwork.of(training.network, source.dimension)
        experiment = replace(experiment, training=replace(training, network=None))
    columns = {**labels, "noise": setup.noise}
    named = [f"{name}={columns[name]}" for name in sorted(columns.keys() - {"shape", "method"})]
    folder = "_".join([str(labels["shape"]), settings.method, *named])
    return Job(folder, columns, experiment, METHODS.get(settings.method), network, digest, uses_flags())


def describe(error: BaseException) -> str:
    """One line. A long one keeps both of its ends, as Keras names the cause last."""
    text, half = " ".join(f"{type(error).__name__}: {error}".split()), _LONGEST_CAUSE // 2
    return text if len(text) <= _LONGEST_CAUSE else f"{text[:half]} … {text[-half:]}"


def perform(job: Job, folder: Path) -> str | None:
    """Do or resume the run in `folder`; returns why it failed, if it did."""
    if job.method:
        METHODS[job.method.name] = job.method
    # A study records each run's warnings in its table, so workers need not print them.
    logger = logging.getLogger("isp_keras")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        experiment = job.experiment
        if job.network:
            experiment = replace(experiment, training=replace(experiment.training, network=job.network.unpack()))
        with one_thread(), using_flags(job.flags):
            experiment.run(Output(out=folder, resume=True, figures=False))
    except Exception as error:
        return describe(error)
    finally:
        logger.setLevel(level)
    return None if (folder / METRICS).exists() else "the result could not be written; is the disk full?"


def perform_packed(job: Job) -> bytes | str:
    """Do the run on a machine that shares no disk with the caller: its folder as a zip, or why it failed."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, packed = Path(scratch), io.BytesIO()
        if failure := perform(job, folder):
            return failure
        with zipfile.ZipFile(packed, "w") as archive:
            for path in folder.rglob("*"):
                if path.is_file() and path.name != LOCK:
                    archive.write(path, path.relative_to(folder))
    return packed.getvalue()


def unpack(packed: bytes, folder: Path) -> None:
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        # The metrics go last, since they mark the run as finished.
        for name in sorted(archive.namelist(), key=lambda name: name == METRICS):
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise OSError(f"a worker sent {name}, which lies outside the run folder")
            storage.write_bytes(folder / name, archive.read(name))
