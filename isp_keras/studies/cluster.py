"""Running jobs on Dask distributed, with no shared file system."""

import multiprocessing
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

from isp_keras.errors import InputError
from isp_keras.runs.folder import CHECKPOINT
from isp_keras.studies.jobs import Job, describe, perform_packed, unpack
from isp_keras.studies.local import Worker

_CONNECT_SECONDS = 10


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask; in the checkout, run pip install ".[cluster]"') from error
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from error


def _perform_apart(job: Job) -> bytes | str:
    """Run in a child process: the same threads as a local run, and no memory left in Dask's worker."""
    # Dask's nanny marks its worker as a daemon, which may have no children; ours exit with their parent.
    multiprocessing.current_process().daemon = False
    worker = Worker()
    try:
        return worker.pool.submit(perform_packed, job).result()
    finally:
        worker.stop()


def run_on_cluster(jobs: Sequence[Job], folder: Path, client: Any) -> Generator[tuple[Job, str | None], None, None]:
    """Each job as it ends, with the cause if it failed. Dask reruns the jobs of a worker that dies."""
    from distributed import as_completed

    running = {client.submit(_perform_apart, job, pure=False): job for job in jobs}
    for future in as_completed(list(running), loop=client.loop):
        job = running.pop(future)
        try:
            outcome = future.result()
            if isinstance(outcome, bytes):
                unpack(outcome, folder / job.name)
                (folder / job.name / CHECKPOINT).unlink(missing_ok=True)
        except Exception as error:
            outcome = describe(error)
        future.release()
        yield job, outcome if isinstance(outcome, str) else None
