import itertools

import numpy as np
import pytest
from helpers import noisy, solve

import isp_keras as isp
from isp_keras.sources import Ball, Box, Image, Polygon
from isp_keras.utils import cache


def arrays_in(value):
    """Yield every array that a value holds, at any depth."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, dict | list | tuple):
        for part in value.values() if isinstance(value, dict) else value:
            yield from arrays_in(part)
    elif type(value).__module__.startswith("isp_keras"):
        yield from arrays_in(vars(value))


def share_memory(first, second):
    return any(itertools.starmap(np.shares_memory, itertools.product(arrays_in(first), arrays_in(second))))


def test_a_result_shows_its_warnings_as_text():
    result = solve(noisy("kite"), "lstsq", "kite")
    result.metrics["warnings"].append("<script>")
    page = result._repr_html_()
    assert page.count("<img") == 2
    assert "&lt;script&gt;" in page


@pytest.mark.parametrize(("method", "arc"), [("lstsq", None), ("tv", 200), ("smooth", None), ("imaging", 200)])
def test_a_result_shares_no_memory_with_the_data_the_cache_or_itself(method, arc):
    data = isp.simulate("bar", k=[2, 3, 4], sensors=24, ring_radius=3, arc=arc)
    result = solve(data, method, "bar", grid=16, modes=4)
    assert result.diagnostics
    assert not share_memory(result, data)
    assert not share_memory([result, data], list(cache.entries.values()))
    assert not any(itertools.starmap(share_memory, itertools.combinations(vars(result).values(), 2)))
    assert all(array.flags.writeable for array in arrays_in([result, data]))


def test_the_diagnostics_do_not_see_later_changes_to_the_data_or_the_source():
    data = isp.simulate("bar", k=[2, 3, 4], sensors=24, ring_radius=3)
    expected = solve(data, "lstsq", grid=16, modes=4).diagnostics["residual"]
    result = solve(data, "lstsq", grid=16, modes=4)
    data.u[:], result.source[:], result.sensors[:] = 1, 0, 0
    assert np.array_equal(result.diagnostics["residual"], expected)
    assert np.linalg.norm(data.boundary.points, axis=1) == pytest.approx(3)


def test_sources_boundaries_and_simulated_data_share_no_memory_with_their_input():
    ring, corners, k = isp.Boundary.circle(3, 12), np.array([[0, 0.1], [0.5, 0.6], [0, 0.6]]), np.array([2.0, 3.0])
    made = [Box(*corners[:2]), Ball(corners[0], 1), Polygon(corners), Image(corners, *corners[:2])]
    made += [isp.Boundary(ring.points, ring.normals, ring.weights)]
    made += [isp.simulate("bar", k=k, sensors=sensors) for sensors in (ring, ring.points)]
    assert not share_memory(made, [ring, corners, k])
