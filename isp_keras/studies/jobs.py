"""A job: one run of a study, described by plain data that can be sent to any worker process or machine."""

import io
import logging
import tempfile
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.data.measurements import fingerprint
from isp_keras.data.sensors import Boundary
from isp_keras.data.simulate import Setup
from isp_keras.inverse.problem import Training
from isp_keras.io import storage
from isp_keras.io.results import METRICS_FILE
from isp_keras.messages import uses_flags, using_flags
from isp_keras.methods.base import Method
from isp_keras.methods.registry import METHODS
from isp_keras.methods.user_function import describe_function
from isp_keras.physics.grid import Region
from isp_keras.physics.kernel import modes_for
from isp_keras.runs.folder import LOCK
from isp_keras.runs.pipeline import Output
from isp_keras.runs.plan import describe_training
from isp_keras.settings import make_settings, pop_options
from isp_keras.sources.metrics import fourier_signature
from isp_keras.sources.phantoms import as_source
from isp_keras.studies.experiments import Experiment
from isp_keras.utils.threads import one_thread

# What stands for an argument's value in folder names, tables and figures. A string or a number is its own label.
Label = str | int | float

# Longer error messages are shortened to about this number of characters.
_MAX_ERROR_LENGTH = 300


@dataclass(frozen=True)
class Job:
    """One run of a study.

    Attributes
    ----------
    name : str
        The name of the run's folder within the study.
    options : dict
        The label of each argument's value. These are the run's first columns in the study's table.
    experiment : Experiment
        What to run, without the user's own network.
    method : Method or None
        The experiment's entry in `METHODS`, or None for "auto" and for a function. It is sent along because a worker's
        registry lacks the methods that the caller registered at run time.
    network : PackedNetwork or None
        The user's own network, serialised so that every run starts from the same weights.
    digest : str or None
        A hash of the values behind the labels, or None if every value is its own label.
    uses_flags : bool
        Whether the run's messages spell options as command-line flags, as the caller's do.
    """

    name: str
    options: dict[str, Any]
    experiment: Experiment
    method: Method | None
    network: Any
    digest: str | None
    uses_flags: bool


def make_job(values: Mapping[str, Any], labels: Mapping[str, Label], unused: Collection[str] = ()) -> Job:
    """Build a job, and check everything that can be checked without running it.

    Parameters
    ----------
    values : mapping
        One value for each argument of `run` that is given, including "shape" and "method". None is the default.
    labels : mapping
        The label of each of those values.
    unused : collection of str
        The arguments to leave out, because they are meant for the study's other methods.
    """
    arguments = {name: value for name, value in values.items() if name not in unused and value is not None}
    shape, setup = arguments.pop("shape", None), pop_options(Setup, arguments)
    function = values["method"] if callable(values["method"]) else None
    arguments["method"] = values["method"] if function is None else labels["method"]
    training = Training(
        network=arguments.pop("network", None), penalty=arguments.pop("penalty", None), function=function
    )
    experiment = Experiment.of(shape, setup, make_settings(arguments), training)
    settings, source = experiment.settings, as_source(shape)
    rho = settings.rho or Region.from_bounds(settings.region or ()).rho
    modes = settings.modes or modes_for(setup.wave_numbers[-1], 2 * rho)
    training_description = describe_training(settings, training, source.dimension, modes)

    if function is not None:
        training_description["function"] = describe_function(function)

    digest = network = None
    # A label such as "own" does not identify its value, so a hash lets a resumed study notice that the value changed.
    if any(not isinstance(value, Label) or value != labels[name] for name, value in values.items()):
        points = setup.sensors.points if isinstance(setup.sensors, Boundary) else np.empty(0)
        arrays = fourier_signature(source, rho), setup.wave_numbers, points, settings.region or settings.centre
        digest = fingerprint(map(np.asarray, arrays), str(training_description))
    if training.network is not None:
        from isp_keras.training.user_objects import PackedNetwork

        network = PackedNetwork.of(training.network, source.dimension)
        experiment = replace(experiment, training=replace(training, network=None))
    columns = {**labels, "noise": setup.noise}
    name_parts = [f"{name}={columns[name]}" for name in sorted(columns.keys() - {"shape", "method"})]
    folder = "_".join([str(labels["shape"]), str(labels["method"]), *name_parts])
    return Job(folder, columns, experiment, METHODS.get(settings.method), network, digest, uses_flags())


def describe_error(error: BaseException) -> str:
    """Describe an error in one line. A long message loses its middle, because Keras names the cause at the end."""
    text = " ".join(f"{type(error).__name__}: {error}".split())
    half = _MAX_ERROR_LENGTH // 2
    return text if len(text) <= _MAX_ERROR_LENGTH else f"{text[:half]} … {text[-half:]}"


def run_job(job: Job, folder: Path) -> str | None:
    """Run or resume a job in `folder`. Return its error message, or None if it succeeded."""
    if job.method:
        METHODS[job.method.name] = job.method
    # The study's table records each run's warnings, so a worker need not print them.
    logger = logging.getLogger("isp_keras")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        experiment = job.experiment
        if job.network:
            experiment = replace(experiment, training=replace(experiment.training, network=job.network.unpack()))
        with one_thread(), using_flags(job.uses_flags):
            experiment.run(Output(out=folder, resume=True, figures=False))
    except Exception as error:
        return describe_error(error)
    finally:
        logger.setLevel(level)
    return None if (folder / METRICS_FILE).exists() else "the result could not be written; is the disk full?"


def run_job_zipped(job: Job) -> bytes | str:
    """Run a job in a temporary folder, for a caller that shares no disk with this machine.

    Returns the run folder as the bytes of a ZIP archive, or an error message if the run failed.
    """
    with tempfile.TemporaryDirectory() as scratch:
        folder, packed = Path(scratch), io.BytesIO()
        if failure := run_job(job, folder):
            return failure
        with zipfile.ZipFile(packed, "w") as archive:
            for path in folder.rglob("*"):
                if path.is_file() and path.name != LOCK:
                    archive.write(path, path.relative_to(folder))
    return packed.getvalue()


def unzip_run(packed: bytes, folder: Path) -> None:
    """Extract an archive from `run_job_zipped` into `folder`, refusing any file that would land outside it."""
    with zipfile.ZipFile(io.BytesIO(packed)) as archive:
        # The metrics are written last, because their presence marks the run as finished.
        for name in sorted(archive.namelist(), key=lambda name: name == METRICS_FILE):
            if not (folder / name).resolve().is_relative_to(folder.resolve()):
                raise OSError(f"a worker sent {name}, which lies outside the run folder")
            storage.write_bytes(folder / name, archive.read(name))
