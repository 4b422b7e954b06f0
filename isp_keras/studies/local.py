"""Running jobs in local worker processes, one core each."""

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

from isp_keras.studies.jobs import Job, describe, perform
from isp_keras.utils.runtime import ONE_THREAD, configure_process

# TensorFlow keeps every program that it has compiled, so a worker is replaced after this many runs.
_RUNS_PER_WORKER = 8
_WATCH_SECONDS = 0.2
# Loky takes a late import of TensorFlow for a leak and restarts the worker, which does no harm.
warnings.filterwarnings("ignore", "A worker was restarted while some jobs", module="loky")


def core_count() -> int:
    return int(loky.cpu_count(only_physical_cores=True))


def _is_alive(process: psutil.Process) -> bool:
    """`os.getppid` cannot tell: on Windows it keeps giving a dead parent's number. psutil also sees a number reused."""
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _start_worker(parent_id: int) -> None:
    parent = psutil.Process(parent_id)

    def follow_parent() -> None:
        # After `kill -9` of the study, an orphan would keep its run folder locked.
        while _is_alive(parent):
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    configure_process()
    # Ctrl-C is the parent's to handle. And tqdm's default lock is a semaphore that a kill would leak.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())
    threading.Thread(target=follow_parent, daemon=True).start()


class Worker:
    """A pool of one, so that a process that dies takes only its own run with it.

    Loky starts a fresh interpreter, as TensorFlow needs, and does not rerun the caller's script.
    """

    def __init__(self) -> None:
        self.pool = loky.ProcessPoolExecutor(1, initializer=_start_worker, initargs=(os.getpid(),), env=ONE_THREAD)
        self.runs = 0

    def stop(self, busy: bool = False) -> None:
        self.pool.shutdown(kill_workers=busy)


def run_locally(jobs: Sequence[Job], folder: Path, workers: int) -> Generator[tuple[Job, str | None], None, None]:
    """Each job as it ends, with the cause if it failed."""
    waiting, idle = list(reversed(jobs)), list[Worker]()
    running: dict[Future, tuple[Job, Worker]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                job, worker = waiting.pop(), idle.pop() if idle else Worker()
                worker.runs += 1
                running[worker.pool.submit(perform, job, (folder / job.name).resolve())] = job, worker
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, worker = running.pop(future)
                death = future.exception()
                if death or worker.runs == _RUNS_PER_WORKER:
                    worker.stop()
                else:
                    idle.append(worker)
                yield job, describe(death) if death else future.result()
    finally:
        for _, worker in running.values():
            worker.stop(busy=True)
        for worker in idle:
            worker.stop()
