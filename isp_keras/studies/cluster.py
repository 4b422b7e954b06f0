"""Running the jobs of a study on a Dask cluster, whose machines need not share a file system."""

import multiprocessing
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

from isp_keras.errors import InputError
from isp_keras.messages import Option
from isp_keras.runs.folder import CHECKPOINT
from isp_keras.studies.jobs import Job, describe_error, run_job_zipped, unzip_run
from isp_keras.studies.local import Worker

# How long to wait for the scheduler to answer.
_CONNECT_TIMEOUT_SECONDS = 10


def connect(address: str) -> Any:
    """Return a Dask client that is connected to the scheduler at `address`."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(f'{Option("scheduler")} needs Dask; in the checkout, run pip install ".[cluster]"') from error
    try:
        return Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}; start one with `dask scheduler`") from error


def _run_in_child_process(job: Job) -> bytes | str:
    """Run a job in a child process, so that it has a local run's thread settings and frees all its memory."""
    # Dask's nanny marks its worker as a daemon, and a daemon may not start children. Clearing the mark is safe, because
    # a `Worker` exits when its parent does.
    multiprocessing.current_process().daemon = False
    worker = Worker()
    try:
        return worker.pool.submit(run_job_zipped, job).result()
    finally:
        worker.stop()


def run_on_cluster(jobs: Sequence[Job], folder: Path, client: Any) -> Generator[tuple[Job, str | None], None, None]:
    """Run jobs on a Dask cluster, and copy each finished run into its own subfolder of `folder`.

    Yields each job as it ends, with its error message, or None if it succeeded. If a worker dies, Dask reruns its jobs.
    """
    from distributed import as_completed

    running = {client.submit(_run_in_child_process, job, pure=False): job for job in jobs}
    for future in as_completed(list(running), loop=client.loop):
        job = running.pop(future)
        try:
            outcome = future.result()
            if isinstance(outcome, bytes):
                unzip_run(outcome, folder / job.name)
                (folder / job.name / CHECKPOINT).unlink(missing_ok=True)
        except Exception as error:
            outcome = describe_error(error)
        future.release()
        yield job, outcome if isinstance(outcome, str) else None
