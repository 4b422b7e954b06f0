import numpy as np
import pytest
from helpers import LOPSIDED, noisy, on_arc, solve
from pulses import UNITS, pressure, ring

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.utils import cache


def test_a_function_is_cached_by_the_values_of_its_arrays():
    calls, values = [], np.arange(6.0)
    doubled = cache.memoize(lambda values, factor: calls.append(factor) or [factor * values])
    (first,) = doubled(values, 2)
    assert doubled(values.copy(), 2)[0] is first
    for other in (values.reshape(2, 3), values.view(int), values[::-1]):
        assert np.array_equal(doubled(other, 2)[0], 2 * other)
    values[0] = 7
    assert (doubled(values, 2)[0][0], doubled(values, 3)[0][0], len(calls)) == (14, 21, 6)
    with pytest.raises(ValueError, match="read-only"):
        first[0] = 1


def test_the_cache_stays_within_its_bound():
    """A view counts as all that it keeps alive. Empty arrays take no real memory."""
    start_of = cache.memoize(lambda size: np.empty(size, np.uint8)[:1])
    oldest = start_of(cache.MAX_BYTES // 2)
    assert start_of(cache.MAX_BYTES // 2) is oldest
    start_of(cache.MAX_BYTES // 2 + 1)
    assert start_of(cache.MAX_BYTES // 2) is not oldest
    assert start_of(cache.MAX_BYTES + 1) is not start_of(cache.MAX_BYTES + 1)
    cache.entries.clear()


def scan(frame):
    signals = np.roll(pressure(ring(0, 355, 72)), 9 * frame, axis=0)
    return isp.convert(signals, ring_radius=1, band=(0.1, 3), **UNITS)


@pytest.mark.parametrize(
    "frames", [scan, lambda frame: noisy(LOPSIDED[2], seed=frame), lambda frame: add_noise(on_arc(200), 0.1, frame)]
)
def test_a_later_frame_builds_no_table_and_is_the_same_as_alone(frames):
    cache.entries.clear()
    alone = solve(frames(1), "lstsq", modes=None)
    cache.entries.clear()
    solve(frames(0), "lstsq", modes=None)
    tables = dict(cache.entries)
    later = solve(frames(1), "lstsq", modes=None)
    assert tables
    assert tables.keys() == cache.entries.keys()
    assert all(cache.entries[key] is table for key, table in tables.items())
    assert np.array_equal(later.source, alone.source)


@pytest.mark.parametrize("has_normals", [False, True])
def test_a_users_arrays_stay_their_own(has_normals):
    sphere = isp.Boundary.sphere(2, 8)
    for _ in range(2):
        normals = sphere.normals if has_normals else None
        found = isp.Measurements.from_arrays([1], sphere.points, np.full(64, 1j), normals=normals).boundary
        assert np.allclose(found.normals, sphere.normals)
        assert found.weights.sum() == pytest.approx(16 * np.pi)
        found.normals[:], found.weights[:] = 0, 0
