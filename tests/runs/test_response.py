import functools

import numpy as np
import pytest
from forms import LAYOUTS, Form
from helpers import LOPSIDED, K, alone, distance, error, on_arc, solve
from pulses import RATE, UNITS, phantom_error, pressure, ring
from scipy.io import savemat

import isp_keras as isp
from isp_keras.data.simulate import add_noise


def probe(k):
    return 3e-4 / (1 - 1.5j * (k / 6 - 6 / k))


@functools.cache
def exact():
    return isp.simulate(LOPSIDED[2], noise=0, sensors=48, ring_radius=2)


def measured(data):
    return add_noise(data.times(probe(K)[:, None]), 0.05, 0)


@pytest.mark.parametrize("data", [exact, lambda: alone(on_arc(200))], ids=["ring", "arc"])
def test_known_factors_are_taken_out_and_the_noise_is_given_as_measured(data):
    result = solve(measured(data()), "tv", LOPSIDED[2], response=probe(K))
    assert error(result) < 1.2 * error(solve(add_noise(data(), 0.05, 0), "tv", LOPSIDED[2]))
    assert result.warnings == []
    assert [result.metrics["noise_level"], result.metrics["misfit"]] == pytest.approx([0.05, 0.05], rel=0.2)


def test_an_unknown_response_is_warned_of():
    assert "`response`" in solve(measured(exact()), "imaging").warnings[0]


def test_wave_numbers_outside_the_probes_band_are_left_out():
    factors = probe(K) * (K < 9)
    result = solve(add_noise(exact().times(factors[:, None]), 0.05, 0), "tv", LOPSIDED[2], response=factors)
    assert "left out 2 wave number(s)" in result.metrics["notes"][1]
    assert error(result) < 1.2 * error(solve(add_noise(exact().at(K < 9), 0.05, 0), "tv", LOPSIDED[2]))


def test_a_table_against_frequency_shares_the_files_time_factor(cli, tmp_path):
    data, hertz = measured(exact()), np.linspace(50, 600, 200)
    arrays = {"frequency": K * 343 / (2 * np.pi), "c": 343, "points": data.boundary.points, "u": data.u.conj()}
    savemat(tmp_path / "a.mat", arrays)
    factors = probe(2 * np.pi * hertz / 343).conj()
    rows = np.c_[hertz, factors.real, factors.imag][::-1]
    np.savetxt(tmp_path / "r.csv", rows, delimiter=",", header="f (Hz),re,im", comments="")
    line = "reconstruct a.mat --conjugate --response r.csv --method lstsq --rho 1 --centre 0 0 --no-figures --out a"
    assert cli(*line.split())[0] == 0
    assert distance(isp.load("a").source, solve(alone(data), "lstsq", response=probe(K)).source) < 1e-3


@pytest.mark.parametrize(("lead", "words"), [(0, "first sample"), (20, "middle sample")])
def test_an_impulse_response_starts_at_once_or_is_centred(tmp_path, lead, words):
    impulse = np.pad([0.3, 1.0, 0.2, -0.5, -0.3], (lead, 36 - lead))
    signals = np.array([np.convolve(row, impulse)[lead : lead + len(row)] for row in pressure(ring(0, 354, 60))])
    data = isp.convert(signals, ring_radius=1, **UNITS, band=(0, 7), offset=0)
    np.savez(tmp_path / "r.npz", irf=impulse, time=(np.arange(41) - lead) / RATE, other=np.ones(3))
    bare, timed = (solve(data, "lstsq", rho=0.8, modes=None, response=each) for each in (impulse, tmp_path / "r.npz"))
    assert words in bare.metrics["notes"][0]
    assert phantom_error(bare) < 0.02
    assert distance(timed.source, bare.source) < 1e-6


@pytest.mark.parametrize(
    ("response", "words"),
    [
        (np.ones(7), "7 values for 10 wave numbers"),
        (np.zeros(10), "zero everywhere"),
        (np.full(10, np.nan), "finite numbers"),
        (np.ones((10, 48)), "one row"),
        (-np.arange(10), "as in decibels"),
        ("k,response,phase\n1,1,0\n12,1,20\n", "degrees or radians"),
        ("1,1,0\n12,1,1\n", "such as frequency,re,im"),
        ("response\nn/a\n1\n2\n", "3 finite numbers"),
        (["a"], "takes numbers"),
        ("k,re,im\n3,1,0\n12,1,0\n", "runs from 3 to 12, but the data's from 2 to 10"),
        ("k,response\n1,1\n1,2\n12,1\n", "each once"),
        ("frequency,response\n1,1\n12,1\n", "no sound speed"),
        ("band,response\n1,1\n12,1\n", "name its axis"),
        ("f (rpm),response\n1,1\n12,1\n", "unit of `f .rpm.`"),
        ("k,size\n1,1\n12,1\n", "save the response as `response`"),
    ],
)
def test_a_response_that_cannot_be_used_is_refused(tmp_path, response, words):
    if isinstance(response, str):
        (tmp_path / "r.csv").write_text(response)
    with pytest.raises(isp.InputError, match=words):
        isp.reconstruct(exact(), "imaging", response=tmp_path / "r.csv" if isinstance(response, str) else response)


@pytest.mark.parametrize("header", ["", "response"])
def test_one_column_of_text_is_a_response(tmp_path, header):
    np.savetxt(tmp_path / "r.txt", K, header=header, comments="")
    from_file, from_array = (solve(exact(), "imaging", response=each) for each in (tmp_path / "r.txt", K))
    assert np.allclose(from_file.source, from_array.source)


def test_a_run_resumes_only_with_its_own_response(tmp_path):
    run = functools.partial(solve, exact(), "imaging", out=tmp_path, figures=False, resume=True)
    run(response=np.ones(10))
    with pytest.raises(isp.InputError, match="started with data"):
        run(response=K / K[-1])


SHUFFLED = np.array([3, 9, 0, 7, 1, 5, 8, 2, 6, 4])


@pytest.mark.parametrize("order", [np.arange(10)[::-1], SHUFFLED], ids=["falling", "shuffled"])
def test_factors_may_follow_the_given_wave_numbers_or_the_sorted_ones(tmp_path, order):
    data = alone(measured(exact()))
    isp.save(isp.Measurements.from_arrays(K[order], data.boundary.points, data.u[order]), tmp_path / "a.mat")
    expected = solve(data, "imaging", response=probe(K))
    for factors in (probe(K[order]), probe(K)):
        result = solve(isp.load(tmp_path / "a.mat"), "imaging", response=factors)
        assert distance(result.source, expected.source) < 1e-6
        assert result.warnings == expected.warnings


def test_an_order_that_the_data_do_not_determine_is_warned_of():
    factors = np.linspace(1, 0.9, 10)
    data = add_noise(alone(exact()).times(factors[:, None]), 0.1, 0)
    result = solve(isp.Measurements(K[::-1], data.boundary, data.u[::-1]), "imaging", response=factors)
    assert any("follow the order in which the wave numbers were given" in x for x in result.warnings)
    assert distance(result.source, solve(data, "imaging", response=factors).source) < 1e-6


@pytest.mark.parametrize("step", [1, -1], ids=["as given", "from the lowest up"])
def test_factors_may_include_wave_numbers_that_were_left_out(step):
    data = alone(measured(exact()))
    given = isp.Measurements.from_arrays(np.r_[K[::-1], 0], data.boundary.points, np.r_[data.u[::-1], data.u[:1]])
    result = solve(given, "imaging", response=np.r_[probe(K[::-1]), 0.5][::step])
    assert distance(result.source, solve(data, "imaging", response=probe(K)).source) < 1e-6


@pytest.mark.parametrize("layout", ["long.csv", "wide.csv", "blocks.txt", "arrays.npz", "structs.mat"])
def test_the_order_of_a_files_wave_numbers_is_kept_in_every_layout(tmp_path, layout):
    LAYOUTS[layout](tmp_path / layout, Form(wave="k", has_zero=True))
    assert isp.load(tmp_path / layout).given_k == pytest.approx([2, 3.5, 5, 0, -2])
