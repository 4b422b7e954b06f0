"""Scattering data from arrays and from files."""

import numpy as np
import pytest
from scipy import special
from scipy.io import savemat

import isp_keras as isp
from isp_keras.physics.quadrature import unit_circle

K, POINTS, WAVES = np.array([2.0, 5.0]), 3 * unit_circle(7)[0], unit_circle(5)[0]
U = np.random.default_rng(0).standard_normal((2, 5, 7, 2)) @ [1, 1j]
ARRAYS = {"k": K, "points": POINTS, "incidence": WAVES, "u": U}
INCIDENT = np.exp(1j * K[:, None, None] * (WAVES @ POINTS.T))


def loaded(folder, changes, **options):
    savemat(folder / "a.mat", {name: value for name, value in (ARRAYS | changes).items() if value is not None})
    return isp.load(folder / "a.mat", **options)


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
@pytest.mark.parametrize(("kind", "count", "waves"), [("incidence", 2, 5), ("emitters", 1, 2), ("incidence", 2, 1)])
def test_saved_data_load_as_themselves(suffix, kind, count, waves, tmp_path):
    u = np.where(np.eye(5, 7), np.nan, U)[:count, :waves]
    isp.save(isp.ScatteringData(K[:count], POINTS, u, **{kind: WAVES[:waves]}), tmp_path / f"a{suffix}")
    data = isp.load(tmp_path / f"a{suffix}")
    assert np.array_equal(data.u, u, equal_nan=True)
    assert np.array_equal(getattr(data, kind), WAVES[:waves])
    assert np.array_equal(data.points, POINTS)
    assert data.notes == ()


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({"u": U.T, "incidence": WAVES.T, "points": POINTS.T}, {}),
        ({"u": U[::-1], "k": K[::-1]}, {}),
        ({"u": None, "u_re": U.real, "u_im": U.imag}, {}),
        ({"u": U.conj()}, {"conjugate": True}),
        ({"u": None, "Es": U, "incidence": None, "d": WAVES}, {"names": {"u": "Es", "incidence": "d"}}),
        ({"k": None, "frequency": K * 343 / (2 * np.pi)}, {"sound_speed": 343}),
        ({"u": None, "total": U + INCIDENT, "incident": INCIDENT}, {}),
        (dict.fromkeys(ARRAYS) | {"scan": ARRAYS}, {}),
    ],
)
def test_forms(changes, options, tmp_path):
    data = loaded(tmp_path, changes, **options)
    assert np.allclose(data.u, U)
    assert np.allclose(data.k, K)
    assert np.allclose(data.incidence, WAVES)
    assert data.warnings == []


def test_an_incident_field_that_is_not_the_models_is_warned_of_for_good(tmp_path):
    line_source = 0.25j * special.hankel1(0, K[:, None, None] * np.linalg.norm(2 * WAVES[:, None] - POINTS, axis=2))
    fields = {"u": None, "incidence": None, "emitters": 2 * WAVES, "total": U + line_source}
    assert loaded(tmp_path, fields | {"incident": line_source}).warnings == []
    isp.save(loaded(tmp_path, fields | {"incident": 3j * line_source}), tmp_path / "b.npz")
    assert "scale both fields" in isp.load(tmp_path / "b.npz").warnings[0]


def test_what_may_have_been_misread_is_remarked_on(tmp_path):
    assert "M × S × P" in loaded(tmp_path, {"u": U[:, 0], "incidence": WAVES[0]}).warnings[0]
    assert "not converted" in loaded(tmp_path, {"points_unit": "mm"}).warnings[0]
    assert "as many incident waves as sensors" in loaded(tmp_path, {"u": U[..., :5], "points": POINTS[:5]}).notes[0]


def test_zeros_and_empty_wave_numbers_count_as_not_measured():
    data = isp.ScatteringData(K, POINTS, U * [[[np.nan]], [[1]]] * (1 - np.eye(5, 7)), WAVES)
    assert data.k.tolist() == [5]
    assert np.array_equal(np.isnan(data.u[0]), np.eye(5, 7))
    assert "14% not measured" in repr(data)


@pytest.mark.parametrize("count", [1, 2])
def test_a_source_may_list_its_emitters(count, tmp_path):
    data = loaded(tmp_path, {"k": K[:count], "u": U[:count, 0], "incidence": None, "emitters": WAVES / 2})
    assert isinstance(data, isp.Measurements)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"u": U.real}, "is real"),
        ({"u": U[:, :4]}, "call for"),
        ({"u": U[:, :2].T, "incidence": WAVES[:2]}, "call for"),
        ({"u": 0 * U}, "zero everywhere"),
        ({"emitters": WAVES}, "exactly one"),
        ({"points": None}, "no single variable `points`"),
        ({"u": None, "total": U}, "no single variable `incident`"),
        ({"u": None, "total_abs": np.abs(U)}, "the phase is needed"),
        ({"k": None, "frequency": K}, "sound_speed"),
    ],
)
def test_refusals(changes, message, tmp_path):
    with pytest.raises(isp.InputError, match=message):
        loaded(tmp_path, changes)
