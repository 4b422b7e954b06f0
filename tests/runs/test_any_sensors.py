"""Whole runs on sensors that close no boundary."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, K, alone, distance, error, line, on_arc, solve, table, with_gaps
from scipy.spatial.distance import cdist

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.sources import Ball

SOURCE = LOPSIDED[2]


def arc(degrees=200, seed=0):
    return add_noise(alone(on_arc(degrees)), 0.1, seed)


@functools.cache
def all_round():
    """The error of `tv` with as many sensors on a closed ring, by the closed-boundary data term."""
    # E_Fourier depends on the ball, so the reference has a fixed one.
    data = alone(isp.simulate(SOURCE, sensors=48, ring_radius=3))
    return error(isp.reconstruct(data, "tv", truth=SOURCE, rho=1.12, centre=(-0.06166, 0.07377)))


def says(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.mark.parametrize(("method", "bound"), [("tv", 1.3), ("lstsq", 2), ("network", 2), ("imaging", 6)])
def test_each_method_works_on_an_arc(method, bound):
    result = solve(arc(), method, SOURCE, steps=1000)
    assert error(result) < bound * all_round()
    assert result.warnings == []
    assert result.metrics["noise_level"] == pytest.approx(0.1, rel=0.15)
    assert method == "imaging" or result.metrics["misfit"] == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize(
    ("data", "bound"),
    [
        (lambda: add_noise(on_arc(200), 0.1, 0), 1),
        (lambda: isp.simulate(SOURCE, sensors=line()), 1.3),
        (lambda: alone(isp.simulate(SOURCE, sensors=8, ring_radius=3)), 2.5),
        (lambda: with_gaps(isp.simulate(SOURCE, sensors=48, ring_radius=3)), 1.3),
    ],
    ids=["arc with ∂u/∂ν", "line", "eight", "gaps"],
)
def test_the_source_is_found_with_no_hint(data, bound):
    result = isp.reconstruct(data(), "tv", truth=SOURCE)
    reach = np.linalg.norm(SOURCE.quadrature(20)[0] - result.settings["centre"], axis=1).max()
    assert reach < result.settings["rho"] < 1.3
    assert error(result) < bound * all_round()


@pytest.mark.parametrize(
    ("points", "bound"),
    [(on_arc(180, sensors=96).boundary.points, 0.06), (line(96), 0.06), (isp.Boundary.circle(3, 8).points, 0.12)],
    ids=["half ring", "line", "eight"],
)
def test_the_papers_2d_shapes_from_u_alone(points, bound):
    shapes = ("square", "kite", "triangle", "square-with-hole")
    assert np.median([error(isp.run(shape, "tv", sensors=points)) for shape in shapes]) < bound


def test_a_faint_part_in_a_far_corner_is_not_left_out():
    ring = isp.Boundary.circle(1, 96).points
    source = Ball((2.3, 2.3), 0.35, 2) + Ball((0, 0.6), 0.35, 2) + 0.3 * Ball((-2.2, -2.3), 0.35, 2)
    data = isp.simulate(source, sensors=3 * ring / np.abs(ring).max(axis=1, keepdims=True), noise=0.03)
    result = isp.reconstruct(data, "imaging")
    assert np.linalg.norm(source.quadrature(8)[0] - result.settings["centre"], axis=1).max() < result.settings["rho"]
    assert result.metrics["noise_level"] == pytest.approx(0.03, rel=0.3)


def test_a_line_cannot_image_a_volume():
    with pytest.raises(isp.InputError, match="give each two coordinates"):
        isp.reconstruct(isp.simulate("sphere", sensors=np.insert(line(8), 2, 0.5, axis=1)))


def test_a_hemisphere_images_a_3d_source():
    data = add_noise(alone(on_arc(180, 3, 200)), 0.1, 0)
    assert error(solve(data, "tv", LOPSIDED[3], grid=32)) < 0.1


def test_the_units_and_the_origin_do_not_matter():
    data, unit, shift = arc(), 1e-3, np.array([0.4, -7.0])
    moved = isp.Measurements.from_arrays(K / unit, unit * data.boundary.points + shift, 1e9 * unit**2 * data.u)
    assert distance(solve(moved, "tv", rho=unit, centre=shift).source, 1e9 * solve(data, "tv").source) < 0.01


def test_waves_that_spread_in_3d_from_a_plane():
    (nodes, weights), points = SOURCE.quadrature(24), on_arc(200).boundary.points
    r = cdist(points, nodes)
    data = isp.Measurements.from_arrays(K, points, np.exp(1j * K[:, None, None] * r) / (4 * np.pi * r) @ weights)
    assert error(solve(add_noise(data, 0.05, 0), "tv", SOURCE, spherical_waves=True)) < 0.06
    assert says(solve(add_noise(data, 0.05, 0), "tv", steps=100), "spherical_waves=True")


def test_a_box_may_reach_the_sensors():
    source = Ball((0.5, -1.0), 0.28) + 0.5 * Ball((-0.8, -0.3), 0.3)
    result = isp.reconstruct(isp.simulate(source, sensors=line()), "tv", truth=source, region=(-1.5, 1.5, -1.3, 0.5))
    assert error(result) < 0.1
    assert not result.source[:, (result.axes[1] < -1.31) | (result.axes[1] > 0.51)].any()


def test_a_field_of_view_is_kept_unless_a_source_lies_beyond_it():
    data = isp.simulate(Ball((0, -0.5), 0.3) + Ball((1.4, -0.6), 0.3), sensors=line(), noise=0.02)
    for view in ((-1, 1, -1.3, 0), (-2, 2, -1.3, 0)):
        assert isp.reconstruct(replace(data, field_of_view=view), "imaging").settings["region"] == (-2, 2, -1.3, 0)


def test_the_side_of_a_line_comes_from_normals_or_the_user_and_a_guess_is_warned_of():
    source = Ball((0.5, -1.2), 0.4)
    data = isp.simulate(source, sensors=line(48, 0))
    facing_down = isp.Measurements.from_arrays(K, line(48, 0), data.u, normals=np.tile([0, 1], (48, 1)))
    for result in (
        isp.reconstruct(facing_down, "tv", truth=source),
        isp.reconstruct(data, centre=(0.4, -1), truth=source),
    ):
        assert error(result) < 0.15
        assert not says(result, "cannot tell")
    assert says(isp.reconstruct(data, "imaging"), "cannot tell on which side")
    assert says(isp.reconstruct(data, "imaging", region=(-2, 2, -2, 2)), "has a mirror image")


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (lambda: arc(60), "120° of directions unseen"),
        (lambda: arc().conjugated(), "conjugated"),
        (lambda: replace(on_arc(200), dudn=3 * on_arc(200).dudn), "3 times what u implies"),
    ],
)
def test_warnings_name_the_cause(data, words):
    assert says(solve(data(), "imaging"), words)


def test_uncertainty_matches_the_spread_over_independent_noise():
    exact = alone(on_arc(200, sensors=16)).at(K < 7)
    predicted = solve(add_noise(exact, 0.1, 0), "lstsq", grid=24, uncertainty=True).uncertainty
    spread = np.std([solve(add_noise(exact, 0.1, seed), "lstsq", grid=24).source for seed in range(1, 41)], axis=0)
    assert np.linalg.norm(predicted) == pytest.approx(np.linalg.norm(spread), rel=0.25)


def test_paper_names_the_methods_that_need_no_closed_boundary(refused, cli):
    assert "needs a closed boundary; use --method network or lstsq or tv or imaging" in refused(
        "run", "kite", "--arc", 90
    )
    assert cli("run", "kite", "--arc", 90, "--method", "imaging", "--no-figures")[0] == 0


def test_a_run_of_the_first_release_on_few_sensors_resumes_on_its_own_data_term(tmp_path, monkeypatch):
    data, options = isp.simulate("kite", sensors=12), {"out": tmp_path, "figures": False, "resume": True}
    with monkeypatch.context() as then:
        then.setattr("isp_keras.inverse.formulation.is_well_sampled", lambda *_: True)
        before = solve(data, "lstsq", **options)
    record = json.loads((tmp_path / "settings.json").read_text())
    del record["settings"]["misfit"]
    (tmp_path / "settings.json").write_text(json.dumps(record))
    (tmp_path / "metrics.json").unlink()
    assert np.array_equal(solve(data, "lstsq", **options).source, before.source)
    assert distance(solve(data, "lstsq").source, before.source) > 0.01


def test_simulate_and_sweep_take_arcs_and_files_of_points(cli, tmp_path):
    np.savetxt(tmp_path / "row.csv", line(24), delimiter=",", header="x,y", comments="")
    assert cli("simulate", "kite", "--sensors", "row.csv")[0] == 0
    assert np.allclose(isp.load("kite.npz").boundary.points, line(24))
    study = ["sweep", "--methods", "imaging", "--workers", 1, "--no-figures", "--out"]
    assert (
        cli(*study, "a", "--arc", "90,360", "--ring-radius", 3)[0]
        == cli(*study, "b", "--sensors", "row.csv,64")[0]
        == 0
    )
    for folder in "ab":
        narrow, whole = (float(row["fourier_error"]) for row in table(tmp_path / folder / "results.csv"))
        assert narrow > whole
