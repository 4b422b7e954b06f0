import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest
from helpers import noisy, solve
from threadpoolctl import ThreadpoolController

from isp_keras.methods.registry import METHODS
from isp_keras.utils.blas import serial_blas
from isp_keras.utils.threads import parallel_map

BLAS = ThreadpoolController().select(user_api="blas")


class PerThreadBlas(threading.local):
    """A stand-in for MKL, which keeps a limit for each thread."""

    internal_api, num_threads = "mkl", 3

    def set_num_threads(self, count):
        self.num_threads = count


@pytest.fixture(params=["installed", "per thread"])
def counts(request, monkeypatch):
    """Sets BLAS to three threads from the main thread; returns a function that reads the calling thread's limits."""
    libraries = BLAS.lib_controllers if request.param == "installed" else [PerThreadBlas()]
    if not libraries:
        pytest.skip("threadpoolctl cannot control this BLAS")
    monkeypatch.setattr(serial_blas, "_libraries", libraries)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    with BLAS.limit(limits=3):
        yield lambda: {library.num_threads for library in libraries}


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_runs_stay_limited_and_restore_the_setting(counts, order):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        for thread in (first, second):
            thread.submit(serial_blas.__enter__).result()
        ends_first, ends_last = ((first, second)[number] for number in order)
        during = [thread.submit(counts).result() for thread in (first, second)]
        ends_first.submit(serial_blas.__exit__).result()
        during.append(ends_last.submit(counts).result())
        ends_last.submit(serial_blas.__exit__).result()
        assert during == [{1}] * 3
        assert [counts(), first.submit(counts).result(), second.submit(counts).result()] == [{3}] * 3


def test_a_run_in_another_thread_limits_its_workers_too(counts, monkeypatch):
    seen, lstsq, meeting = [], METHODS["lstsq"], threading.Barrier(2, timeout=20)

    def counts_in_each_worker():
        return parallel_map(lambda part: (meeting.wait(), counts())[1], range(2))

    def watched(*arguments):
        seen.extend(counts_in_each_worker())
        return lstsq.solve(*arguments)

    monkeypatch.setitem(METHODS, "lstsq", replace(lstsq, solve=watched))
    with ThreadPoolExecutor(1) as thread:
        thread.submit(solve, noisy("kite"), "lstsq", grid=16).result()
        assert seen == [{1}] * 2
        assert thread.submit(counts_in_each_worker).result() == [{3}] * 2


@pytest.mark.skipif(not BLAS.lib_controllers, reason="threadpoolctl cannot control this BLAS")
def test_a_setting_that_the_user_makes_during_a_run_is_kept():
    with BLAS.limit(limits=3):
        with serial_blas:
            BLAS.limit(limits=2)
        assert {library.num_threads for library in BLAS.lib_controllers} == {2}
