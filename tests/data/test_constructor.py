"""The constructor of `Measurements` upholds what its docstring says of the arrays."""

import numpy as np
import pytest

import isp_keras as isp

K = np.array([5.0, 2.0, 3.0])
BOUNDARY = isp.Boundary.circle(2, 8)
U = np.exp(1j * np.outer(K, BOUNDARY.points[:, 0]))


def test_every_array_is_sorted_with_the_wave_numbers():
    missing = np.outer(K == 5, np.arange(8) == 1)
    data = isp.Measurements(K.tolist(), BOUNDARY, U, K[:, None] * U, missing=missing, gain=K / 5)
    expected = np.exp(1j * np.outer([2, 3, 5], BOUNDARY.points[:, 0]))
    expected[2, 1] = 0
    assert (data.k.tolist(), data.given_k.tolist(), data.gain.tolist()) == ([2, 3, 5], [5, 2, 3], [0.4, 0.6, 1])
    assert np.argwhere(data.missing).tolist() == [[2, 1]]
    assert np.allclose(data.fields, [expected, data.k[:, None] * expected])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"k": [2, 2, 3]}, "a wave number twice"),
        ({"k": [0, 2, 3]}, "not positive"),
        ({"u": U.T}, r"`u` has shape \(8, 3\)"),
        ({"u": U * np.nan}, "from_arrays takes NaN as missing"),
        ({"gain": np.ones(2)}, "`gain` has shape"),
        ({"boundary": BOUNDARY.points}, "must be a Boundary"),
        ({"boundary": isp.Boundary(BOUNDARY.points), "dudn": U}, "needs a boundary with normals"),
        ({"spherical_waves": "False"}, "spherical_waves must be True or False"),
        ({"u": np.ma.masked_greater(U, 0)}, "from_arrays takes NaN as missing"),
    ],
)
def test_arrays_that_contradict_each_other_are_refused(change, words):
    with pytest.raises(isp.InputError, match=words):
        isp.Measurements(**{"k": K, "boundary": BOUNDARY, "u": U} | change)


def test_sensors_in_single_precision_keep_the_digest_that_stored_runs_hold():
    single = isp.Boundary(*(x.astype("f4") for x in (BOUNDARY.points, BOUNDARY.normals, BOUNDARY.weights)))
    assert isp.Measurements(np.sort(K), single, U).fingerprint() == "e2a7a82816fc5c70"


def test_a_complex_gain_or_point_is_refused():
    with pytest.raises(isp.InputError, match="`gain` must be real"):
        isp.Measurements(K, BOUNDARY, U, gain=1j * K)
    with pytest.raises(isp.InputError, match="`points` must be real"):
        isp.imaging_function(isp.Measurements(K, BOUNDARY, U, U), np.array([[1j, 0]]))


def test_masked_samples_are_missing():
    mask = np.outer(K == 5, np.arange(8) == 1)
    data = isp.Measurements.from_arrays(K, BOUNDARY.points, np.ma.array(U, mask=mask))
    assert np.argwhere(data.missing).tolist() == [[2, 1]]
    with pytest.raises(isp.InputError, match="masked entry"):
        isp.sources.Image(np.ma.array(U.real, mask=mask), (0, 0), (1, 1))


@pytest.mark.parametrize("factor", [2, 1 / BOUNDARY.weights.sum()])
def test_weights_that_are_not_the_boundarys_length_are_refused(factor):
    wrong = isp.Boundary(BOUNDARY.points, BOUNDARY.normals, factor * BOUNDARY.weights)
    for use in (lambda: isp.Measurements(K, wrong, U), lambda: isp.simulate("kite", sensors=wrong)):
        with pytest.raises(isp.InputError, match="but the boundary measures 12"):
            use()


def test_a_boundary_scales_its_normals_and_checks_its_shapes():
    assert isp.Boundary(BOUNDARY.points, BOUNDARY.points).normals == pytest.approx(BOUNDARY.normals)
    for arrays in [(BOUNDARY.points.T,), (BOUNDARY.points, BOUNDARY.normals[1:]), (BOUNDARY.points, None, [1, 2])]:
        with pytest.raises(isp.InputError, match="has shape"):
            isp.Boundary(*arrays)
    with pytest.raises(isp.InputError, match="an integer count"):
        isp.Boundary.circle(1, 10.5)
