import functools
import operator

import numpy as np
import pytest
from helpers import LOPSIDED, distance, error, noisy, problem, solve
from scipy import stats

import isp_keras as isp
from isp_keras.inverse.low_rank import MAX_MODEL_BANDWIDTH
from isp_keras.methods import gaussian_process
from isp_keras.methods.best import BEST
from isp_keras.methods.levelset.search import Search
from isp_keras.sources import Ball, Box, Function


def test_the_posterior_is_that_of_the_covariance_written_out():
    data = problem(noisy("dipole"), 7).low_rank
    grid, basis = data.grid, data.basis.astype(float)
    envelope = grid.mask * np.exp(-np.add.outer((grid.axes[0] - 0.2) ** 2, grid.axes[1] ** 2))
    found = gaussian_process._posterior_for_envelope(data, envelope, 1, with_deviation=True)
    spectrum = (1 + (grid.wave_numbers * found.length) ** 2 / 5) ** -5.0 * (grid.wave_numbers < 20)
    lags = (np.argwhere(grid.mask)[:, None] - np.argwhere(grid.mask)).transpose(2, 0, 1)
    prior = np.fft.irfftn(spectrum, axes=(0, 1))[tuple(lags)] * np.outer(*[envelope[grid.mask]] * 2)
    seen, one = basis.T @ prior @ basis, np.eye(len(data.values))
    sizes = np.geomspace(1e-2, 1e2, 400) * (data.values @ data.values) / np.trace(seen)
    costs = [-stats.multivariate_normal.logpdf(data.values, cov=size * seen + one) for size in sizes]
    assert found.neg_log_marginal_likelihood == pytest.approx(min(costs) - len(one) / 2 * np.log(2 * np.pi), abs=0.02)
    size = sizes[np.argmin(costs)]
    assert (
        distance(found.mean[grid.mask], size * prior @ basis @ np.linalg.solve(size * seen + one, data.values)) < 2e-3
    )
    cross = size * prior @ basis
    variance = np.diag(size * prior - cross @ np.linalg.solve(size * seen + one, cross.T))
    assert distance(found.deviation[grid.mask], np.sqrt(variance)) < 0.01


def test_the_posterior_deviation_of_smooth_covers_a_smooth_source():
    result = isp.run("peaks", "smooth", uncertainty=True)
    inside = np.abs(result.true_source) > 0.01
    assert result.metrics["uncertainty"] == "posterior standard deviation"
    error, deviation = np.abs(result.source - result.true_source)[inside], result.uncertainty[inside]
    assert np.mean(error <= 2 * deviation) > 0.85
    assert np.mean(error <= 0.5 * deviation) < 0.7
    assert isp.plots.uncertainty(result).get_suptitle() == "Posterior standard deviation"


@pytest.mark.parametrize("data", [lambda: noisy("bump"), lambda: isp.simulate("bump", arc=180, ring_radius=3)])
def test_smooth_beats_least_squares_on_a_bump(data):
    ours, theirs = (solve(data(), method, "bump").metrics["l2_error"] for method in ("smooth", "lstsq"))
    assert ours < 0.6 * theirs


def test_the_length_follows_the_source_and_its_unit():
    def length(radius, unit):
        data = isp.simulate(
            Ball((0, 0), radius * unit, 3) - Ball((0.4 * unit, 0), 0.5 * unit, 3),
            k=np.linspace(2, 10, 10) / unit,
            ring_radius=3 * unit,
        )
        return solve(data, "smooth", rho=unit).metrics["length"]

    assert length(0.9, 1e-3) == pytest.approx(1e-3 * length(0.9, 1), rel=0.05)
    assert solve(noisy("bar"), "smooth").metrics["length"] < solve(noisy("bump"), "smooth").metrics["length"] / 2


def test_smooth_keeps_a_faint_part_and_a_source_that_fills_its_box():
    source = Ball((-0.4, 0), 0.5, 3) + 0.03 * Ball((0.55, 0.1), 0.4, 2)
    result = solve(isp.simulate(source, noise=0.005), "smooth", source)
    assert result.source[41, 34] == pytest.approx(0.03, rel=0.25)
    slope = Function(lambda x, y: 1 + x - y, (-0.8, -0.5), (0.8, 0.5))
    filled = isp.reconstruct(isp.simulate(slope, noise=0.02), "smooth", truth=slope, region=(-0.8, 0.8, -0.5, 0.5))
    assert error(filled) < 0.06


def test_a_band_that_is_too_wide_is_cut_with_a_warning_or_refused(monkeypatch):
    monkeypatch.setitem(MAX_MODEL_BANDWIDTH, 2, 7.5)
    assert "only the wave numbers up to 7.33 of 10" in solve(noisy("bump"), "smooth").warnings[0]
    monkeypatch.setitem(MAX_MODEL_BANDWIDTH, 2, 1.5)
    with pytest.raises(isp.InputError, match=r'needs wave numbers under 1\.5.*method="tv"'):
        solve(noisy("bump"), "smooth")


def test_best_takes_levelset_for_a_box_and_says_so():
    box = Box((-0.6, -0.3), (0.4, 0.5))
    result = solve(noisy(box), "best", box, steps=300)
    assert result.metrics["chosen"] == {"levelset": 1}
    assert f"{result.metrics['margin']:.2f}, above" in result.metrics["notes"][0]
    assert "chose levelset, margin" in str(result)
    assert result.metrics["l2_error"] < solve(noisy(box), "tv", box).metrics["l2_error"] / 2


def test_best_takes_smooth_for_a_smooth_source_that_no_few_parts_make():
    waves = Function(
        lambda x, y: np.sin(5 * x + 2 * y**2) * np.cos(4 * y + x) * ((0.49 - x**2) * (0.49 - y**2)) ** 2,
        (-0.7, -0.7),
        (0.7, 0.7),
    )
    result = solve(noisy(waves), "best", waves, steps=200)
    assert (result.metrics["chosen"], result.network, result.history) == ({"smooth": 1}, None, {})
    assert np.array_equal(result.source, solve(noisy(waves), "smooth").source)


@functools.cache
def solved(name, method):
    return solve(noisy(name), method, name, steps=200 if method in ("levelset", "best") else None)


@pytest.mark.parametrize("name", ["bump", "dipole"])
def test_levelset_warns_of_a_smooth_source_and_the_advice_works(name):
    (warning,) = solved(name, "levelset").warnings
    assert "piecewise constant" in warning
    assert 'method="tv" or "smooth"' in warning
    assert solved(name, "smooth").warnings == []
    assert solved(name, "smooth").metrics["l2_error"] < solved(name, "levelset").metrics["l2_error"]
    assert error(solved(name, "best")) < error(solved(name, "lstsq"))


def test_with_no_clear_winner_best_is_the_mean_that_it_names():
    result = solved("dipole", "best")
    parts = {name: solved("dipole", name).source for name in ("levelset", "smooth", "tv")}
    assert distance(result.source, sum(share * parts[name] for name, share in result.metrics["chosen"].items())) < 1e-9
    assert "no prior wins" in result.metrics["notes"][0]
    assert result.metrics["chosen"] == {"levelset": 0.4, "smooth": 0.3, "tv": 0.3}
    assert "fixed blend" in BEST.label
    assert result.warnings[0].startswith("40% of this image comes from levelset, which warns: ")
    assert "may not be piecewise constant" in result.warnings[0]


def test_best_resumes_in_the_middle_of_its_search(tmp_path, monkeypatch):
    def run(name, **options):
        return isp.run("dipole", "best", steps=80, weight=2, out=tmp_path / name, figures=False, **options)

    def step(search, number):
        taken.append(number)
        if len(taken) == 40:
            raise KeyboardInterrupt
        true_step(search, number)

    whole, true_step, taken = run("whole"), Search.step, []
    monkeypatch.setattr(Search, "step", step)
    with pytest.raises(KeyboardInterrupt):
        run("broken")
    resumed = run("broken", resume=True)
    assert 30 < taken[40] < 40
    assert len(whole.metrics["chosen"]) == 3
    assert np.array_equal(resumed.source, whole.source)


def test_a_sweeps_table_says_what_best_chose(tmp_path):
    rows = isp.sweep(tmp_path, "off-centre", ["lstsq", "best"], steps=60, workers=1, figures=False)
    assert [row.get("chosen") for row in rows] == [None, "levelset"]


ROSETTE = functools.reduce(
    operator.add,
    ((-1) ** i * Ball((0.55 * np.cos(i * np.pi / 3), 0.55 * np.sin(i * np.pi / 3)), 0.44, 2) for i in range(6)),
)


@pytest.mark.parametrize(("source", "winner"), [(LOPSIDED[2], "tv"), (ROSETTE, "lstsq")])
def test_on_a_large_problem_best_compares_risks(monkeypatch, source, winner):
    monkeypatch.setitem(MAX_MODEL_BANDWIDTH, 2, 5)
    found = {method: solve(noisy(source, 0.02), method, source) for method in ("best", "tv", "lstsq")}
    assert found["best"].metrics["chosen"] == {winner: 1}
    assert error(found["best"]) == min(error(found["tv"]), error(found["lstsq"]))
