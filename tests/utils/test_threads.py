import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import LOPSIDED, noisy, solve
from threadpoolctl import threadpool_info, threadpool_limits

import isp_keras as isp
from isp_keras.utils import cache, threads
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import one_thread, parallel_map


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")


def threads_at_work():
    meeting = threading.Barrier(3, timeout=20)

    def meet(part):
        meeting.wait()
        return threading.get_ident()

    return len(set(parallel_map(meet, range(3))))


def test_every_thread_works_but_in_a_study():
    assert threads_at_work() == 3
    with one_thread():
        assert set(parallel_map(lambda part: threading.get_ident(), range(50))) == {threading.get_ident()}


def test_parts_keep_their_order_nest_and_pass_errors_on():
    assert parallel_map(lambda n: sum(parallel_map(abs, range(n))), range(30)) == [n * (n - 1) // 2 for n in range(30)]
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda n: 1 / (n - 20), range(30))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_gets_threads_of_its_own():
    threads_at_work()
    child = os.fork()
    if not child:
        try:
            os._exit(threads_at_work())
        finally:
            os._exit(0)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 3


@pytest.mark.parametrize(("count", "longest"), [(0, 5), (1, 0), (7, 7), (100, 33), (9, 2)])
def test_slices_cover_all_once(count, longest):
    parts = [range(count)[part] for part in slices(count, longest)]
    assert [number for part in parts for number in part] == list(range(count))
    assert all(0 < len(part) <= max(1, longest) for part in parts)


def test_the_caller_works_alone_once_the_pool_has_shut_down(monkeypatch):
    # Python shuts every pool down when the main thread ends, though other threads go on.
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(threads, "_thread_pool", lambda *key: pool)
    assert parallel_map(abs, [-1, -2, -3]) == [1, 2, 3]


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.parametrize(
    ("make", "method", "grid"),
    [
        (lambda: noisy(LOPSIDED[3]), "lstsq", 100),
        (lambda: isp.simulate("square", k=np.linspace(2, 170, 12), sensors=300, ring_radius=3), "tv", 540),
    ],
)
def test_a_large_solve_is_the_same_on_any_number_of_cores(monkeypatch, make, method, grid):
    data, sources = make(), []
    for count in (1, 3):
        cache.entries.clear()
        monkeypatch.setenv("NUMBA_NUM_THREADS", str(count))
        with threadpool_limits(count, "blas"):
            before = blas_threads()
            sources.append(solve(data, method, grid=grid, steps=4, modes=None).source)
            assert blas_threads() == before
    assert np.array_equal(*sources)
