"""One run of a study, as plain data that can travel to any worker."""

import io
import logging
import tempfile
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from isp_keras.data.simulation import Setup
from isp_keras.files import storage
from isp_keras.files.results import METRICS
from isp_keras.methods.record import Method
from isp_keras.methods.table import METHODS
from isp_keras.runs.execution import Output
from isp_keras.runs.locking import LOCK
from isp_keras.settings import make_settings, take
from isp_keras.studies.presets import Experiment

_LONGEST_CAUSE = 300


@dataclass(frozen=True)
class Job:
    """`name` is the run's folder within the study, and `options` are its columns in the table.

    `method` is the row that the experiment names. It travels too, as a worker's table lacks rows added at run time.
    """

    name: str
    options: dict[str, Any]
    experiment: Experiment
    method: Method | None


def make_job(options: Mapping[str, Any]) -> Job:
    """From single values of `run`'s arguments. It checks what can be checked without running."""
    rest = dict(options)
    shape, setup = rest.pop("shape"), take(Setup, rest)
    experiment = Experiment.of(shape, setup, make_settings(rest))
    method, columns = experiment.settings.method, {**options, "noise": setup.noise}
    named = [f"{name}={columns[name]}" for name in sorted(columns.keys() - {"shape", "method"})]
    return Job("_".join([shape, method, *named]), columns, experiment, METHODS.get(method))


def describe(error: BaseException) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())[:_LONGEST_CAUSE]


def perform(job: Job, folder: Path) -> str | None:
    """Do or resume the run in `folder`; returns why it failed, if it did."""
    if job.method:
        METHODS[job.method.name] = job.method
    # A study records each run's warnings in its table, so workers need not print them.
    logger = logging.getLogger("isp_keras")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        job.experiment.run(Output(out=folder, resume=True, figures=False))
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
