"""Running the jobs of a study in local worker processes, each on one core."""

import os
import signal
import threading
import time
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

import loky
import psutil
from tqdm import tqdm

from isp_keras.studies.jobs import Job, describe_error, run_job
from isp_keras.utils.runtime import ONE_THREAD, configure_process

# Number of runs after which a worker is replaced, because TensorFlow never frees the programs that it has compiled.
_RUNS_PER_WORKER = 8
# Interval at which a worker checks that its parent is still alive.
_PARENT_POLL_SECONDS = 0.2

# Loky mistakes a late import of TensorFlow for a memory leak and restarts the worker, which is harmless.
warnings.filterwarnings("ignore", "A worker was restarted while some jobs", module="loky")


def core_count() -> int:
    """Return the number of physical cores that this process may use."""
    return int(loky.cpu_count(only_physical_cores=True))


def _is_alive(process: psutil.Process) -> bool:
    """Return whether a process is still running.

    Watching `os.getppid` would not do, because on Windows it keeps returning the ID of a dead parent. psutil also
    detects an ID that has been reused.
    """
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _initialise_worker(parent_id: int) -> None:
    parent = psutil.Process(parent_id)

    def exit_with_parent() -> None:
        # If the study is killed with `kill -9`, an orphaned worker would keep its run folder locked.
        while _is_alive(parent):
            time.sleep(_PARENT_POLL_SECONDS)
        os._exit(1)

    configure_process()
    # The parent handles Ctrl-C.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # tqdm's default lock is a system semaphore, which would leak if this process were killed.
    tqdm.set_lock(threading.RLock())
    threading.Thread(target=exit_with_parent, daemon=True).start()


class Worker:
    """A process pool with a single process, so that a crash loses only the run in that process.

    Loky starts a fresh interpreter, which TensorFlow needs, and does so without rerunning the caller's script.
    """

    def __init__(self) -> None:
        self.pool = loky.ProcessPoolExecutor(1, initializer=_initialise_worker, initargs=(os.getpid(),), env=ONE_THREAD)
        self.runs = 0

    def stop(self, busy: bool = False) -> None:
        """Shut the process down. If it is `busy`, kill it instead of waiting for its run."""
        self.pool.shutdown(kill_workers=busy)


def run_locally(jobs: Sequence[Job], folder: Path, workers: int) -> Generator[tuple[Job, str | None], None, None]:
    """Run jobs in up to `workers` processes, each job in its own subfolder of `folder`.

    Jobs start in the order given. Yields each job as it ends, with its error message, or None if it succeeded.
    """
    waiting, idle = list(reversed(jobs)), list[Worker]()
    running: dict[Future, tuple[Job, Worker]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                job = waiting.pop()
                worker = idle.pop() if idle else Worker()
                worker.runs += 1
                running[worker.pool.submit(run_job, job, (folder / job.name).resolve())] = job, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, worker = running.pop(future)
                crash = future.exception()
                if crash or worker.runs == _RUNS_PER_WORKER:
                    worker.stop()
                else:
                    idle.append(worker)
                yield job, describe_error(crash) if crash else future.result()
    finally:
        for _, worker in running.values():
            worker.stop(busy=True)
        for worker in idle:
            worker.stop()
