"""One run of a study, as plain data that can travel to any worker."""

import io
import logging
import tempfile
import zipfile
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras.data.boundary import Boundary
from isp_keras.data.measurements import fingerprint
from isp_keras.data.simulation import Setup
from isp_keras.files import storage
from isp_keras.files.results import METRICS
from isp_keras.imaging.threads import one_thread
from isp_keras.methods.problem import Training
from isp_keras.methods.record import Method
from isp_keras.methods.table import METHODS
from isp_keras.phrasing import speaking_flags, speaks_flags
from isp_keras.runs.execution import Output
from isp_keras.runs.locking import LOCK
from isp_keras.runs.plan import describe_training
from isp_keras.settings import make_settings, take
from isp_keras.sources.scoring import signature
from isp_keras.sources.shapes import as_source
from isp_keras.studies.choices import Label
from isp_keras.studies.presets import Experiment
from isp_keras.waves.grid import Region
from isp_keras.waves.kernel import modes_for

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
        from isp_keras.methods.neural.packing import PackedNetwork

        network = PackedNetwork.of(training.network, source.dimension)
        experiment = replace(experiment, training=replace(training, network=None))
    columns = {**labels, "noise": setup.noise}
    named = [f"{name}={columns[name]}" for name in sorted(columns.keys() - {"shape", "method"})]
    folder = "_".join([str(labels["shape"]), settings.method, *named])
    return Job(folder, columns, experiment, METHODS.get(settings.method), network, digest, speaks_flags())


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
        with one_thread(), speaking_flags(job.flags):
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
