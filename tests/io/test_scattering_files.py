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
        ({"incident": WAVES}, {}),
        (dict.fromkeys(ARRAYS) | {"scan": ARRAYS}, {}),
    ],
)
def test_forms(changes, options, tmp_path):
    data = loaded(tmp_path, changes, **options)
    assert np.allclose(data.u, U)
    assert np.allclose(data.k, K)
    assert np.allclose(data.incidence, WAVES)
    assert data.warnings == []


@pytest.mark.parametrize("convention", [np.asarray, np.conj])
@pytest.mark.parametrize("conjugate", [False, True])
@pytest.mark.parametrize("kind", ["incidence", "emitters"])
def test_the_incident_field_calibrates_the_data_in_either_time_convention(kind, conjugate, convention, tmp_path):
    line_source = 0.25j * special.hankel1(0, K[:, None, None] * np.linalg.norm(2 * WAVES[:, None] - POINTS, axis=2))
    waves, incident = ({"incidence": WAVES}, INCIDENT) if kind == "incidence" else ({kind: 2 * WAVES}, line_source)
    gains = np.array([3j, -0.2 + 0.1j])[:, None, None]
    fields = {"total": convention(gains * (U + incident)), "incident": convention(gains * incident)}
    data = loaded(tmp_path, {"u": None, "incidence": None} | waves | fields, conjugate=conjugate)
    assert np.allclose(data.u, U)
    assert ("first conjugated" in data.notes[0]) == conjugate
    assert ("exp(+iωt)" in data.notes[-2]) == ((convention is np.conj) != conjugate)
    assert "modulus 0.224 to 3," in data.notes[-1]
    assert data.warnings == []

    moduli = isp.ScatteringData(K, POINTS, **waves, total_abs=np.abs(fields["total"]), incident=fields["incident"])
    assert np.allclose([moduli.total_abs, data.phaseless().total_abs], np.abs(U + incident))


def test_all_sensors_average_the_noise_of_an_ideal_incident_field():
    points = 3 * unit_circle(400)[0]
    incident = np.exp(1j * K[:, None, None] * (WAVES @ points.T))
    noisy = 2 * incident + 0.2 * np.random.default_rng(0).standard_normal((*incident.shape, 2)) @ [1, 1j]
    assert np.allclose(isp.ScatteringData(K, points, 2 * incident, WAVES, incident=noisy).u, incident, atol=0.01)


def test_waves_that_no_common_factor_describes_are_warned_of_even_after_saving(tmp_path):
    incident = INCIDENT * np.array([1, 2, 1, 3, 1])[:, None]
    isp.save(loaded(tmp_path, {"u": None, "total": U + incident, "incident": incident}), tmp_path / "b.npz")
    assert "calibrate each wave" in isp.load(tmp_path / "b.npz").warnings[0]
    assert "does not show its time convention" in loaded(tmp_path, {"incident": 0 * U + 2j}).warnings[0]


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_calibrated_and_phaseless_data_load_as_themselves(suffix, tmp_path):
    calibrated = isp.ScatteringData(K, POINTS, None, WAVES, total=U + 3j * INCIDENT, incident=3j * INCIDENT + U / 50)
    for number, data in enumerate([calibrated, calibrated.phaseless(), isp.ScatteringData(**ARRAYS).phaseless()]):
        isp.save(data, tmp_path / f"{number}{suffix}")
        again = isp.load(tmp_path / f"{number}{suffix}")
        assert all(np.array_equal(getattr(again, x), getattr(data, x)) for x in ("u", "total_abs", "incident"))
        assert ("phaseless" in repr(again)) == (number > 0)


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
        ({"u": None, "total_abs": -np.abs(U)}, "decibels"),
        ({"u": None, "total_abs": U}, "must be real"),
        ({"u": None, "total_abs": np.abs(U), "incident": np.abs(U)}, "`incident` is real"),
        ({"u": None, "total": INCIDENT, "incident": INCIDENT}, "differs nowhere"),
        ({"incident": INCIDENT * [[[np.nan]], [[1]]]}, "missing at a wave number"),
        ({"k": None, "frequency": K}, "sound_speed"),
    ],
)
def test_refusals(changes, message, tmp_path):
    with pytest.raises(isp.InputError, match=message):
        loaded(tmp_path, changes)
