"""Input that could give a wrong image is warned of, and the warning stays with the data."""

import numpy as np
import pandas as pd
import pytest
from forms import HERTZ, POINTS, SPEED, Form
from saved import DATA
from scipy.special import hankel1

import isp_keras as isp


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_warning_survives_saving_and_loading(tmp_path, caplog, suffix):
    np.savez(tmp_path / "given.npz", **{"k": [1, 2, 3], "f (kHz)": HERTZ, "points": POINTS, "u": DATA.u, "other": 1})
    data = isp.load(tmp_path / "given.npz")
    (warning,) = data.warnings
    assert "not proportional" in warning
    for name in ("once", "twice"):
        caplog.clear()
        isp.save(data.conjugated(), tmp_path / f"{name}{suffix}")
        data = isp.load(tmp_path / f"{name}{suffix}")
        assert data.warnings == list(data.notes) == [f"when these data were first read: {warning}"]
        assert data.warnings[0] in caplog.messages


def test_a_run_lists_the_warnings_of_its_data(tmp_path):
    np.savez(tmp_path / "a.npz", k=DATA.k, points=POINTS, u=DATA.u, u2=DATA.dudn)
    result = isp.reconstruct(tmp_path / "a.npz", "imaging", rho=1, centre=(0, 0))
    assert any(warning.startswith("left out `u2`") for warning in result.warnings)
    assert isp.load(tmp_path / "a.npz", names={"u": "u"}).warnings == []


@pytest.mark.parametrize(
    ("extra", "is_alike"),
    [
        ({"u 400Hz again": DATA.u[0]}, True),
        ({"u 400Hz": "#VALUE!"}, True),
        ({"u 4OOHz": DATA.u[0]}, True),
        ({"temperature 2": 20.0}, False),
    ],
)
def test_a_column_like_the_used_ones_is_not_dropped_silently(tmp_path, extra, is_alike):
    Form().wide().assign(**extra).to_csv(tmp_path / "a.csv")
    warnings = isp.load(tmp_path / "a.csv", sound_speed=SPEED).warnings
    assert [warning.startswith(f"left out `{next(iter(extra))}`,") for warning in warnings] == [True] * is_alike


def test_numbered_repeats_of_columns_are_not_read_as_decimals(tmp_path):
    columns = {f"u_{k}{end}": u for end in ("", "_1") for k, u in zip((2, 4, 5), DATA.u, strict=True)}
    pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1]} | columns).to_csv(tmp_path / "a.csv")
    data = isp.load(tmp_path / "a.csv")
    assert data.k.tolist() == [2, 4, 5]
    assert "left out `u_2_1`, `u_4_1`, `u_5_1`" in data.warnings[0]


@pytest.mark.parametrize(
    ("extra", "is_correction"),
    [
        ({"tDelay": 1e-4}, True),
        ({"probe_response": np.exp(1j * DATA.k)}, True),
        ({"mic_sensitivity": np.linspace(1, 2, len(POINTS))}, True),
        ({"delay": 0}, False),
        ({"gain": 40}, False),
    ],
)
def test_a_correction_that_was_not_applied_is_warned_of(tmp_path, extra, is_correction):
    np.savez(tmp_path / "a.npz", k=DATA.k, points=POINTS, u=DATA.u, **extra)
    warnings = isp.load(tmp_path / "a.npz").warnings
    assert [warning.startswith(f"did not apply `{next(iter(extra))}`") for warning in warnings] == [
        True
    ] * is_correction


K = np.linspace(2, 10, 12)
RING = isp.Boundary.circle(2, 48).points


def point_source(position, points=RING):
    return hankel1(0, np.outer(K, np.linalg.norm(points - position, axis=1)))


def noisy(u, level, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *u.shape))
    return u + level * np.sqrt(np.mean(abs(u) ** 2) / 2) * (real + 1j * imaginary)


@pytest.mark.parametrize("spread", [0.03, 0.6])
def test_an_axis_of_experiments_is_not_averaged_silently(tmp_path, spread):
    positions = spread * np.random.default_rng(0).uniform(-1, 1, (16, 2))
    u = np.stack([point_source(position) for position in positions], axis=1)
    np.savez(tmp_path / "a.npz", k=K, points=RING, u=noisy(u, 0.02))
    (warning,) = isp.load(tmp_path / "a.npz").warnings
    assert "48 point(s) occur up to 16 times" in warning and "incident wave" in warning


@pytest.mark.parametrize("level", [0, 0.1, 0.6])
@pytest.mark.parametrize("repeated", [1, 48, 480])
def test_repeats_that_differ_by_noise_are_averaged_with_a_note(level, repeated):
    points = RING[np.arange(48 + repeated) % 48]
    data = isp.Measurements.from_arrays(K, points, noisy(point_source((0.3, 0.1), points), level))
    assert (data.notes, data.warnings) == ((f"{repeated} repeated point(s) were merged",), [])


@pytest.mark.parametrize("factor", [-1, 1.5, np.exp(0.5j)])
def test_one_repeat_that_contradicts_the_first(factor):
    u = point_source((0.3, 0.1))
    data = isp.Measurements.from_arrays(K, np.vstack([RING, RING[0]]), noisy(np.c_[u, factor * u[:, 0]], 0.02))
    assert "1 point(s) occur up to 2 times" in data.warnings[0]


def test_two_wave_numbers_that_were_rounded_to_one(tmp_path):
    table = {"k": np.repeat(np.r_[K[:-1], K[-2]], 48), "x": np.tile(RING[:, 0], 12), "y": np.tile(RING[:, 1], 12)}
    np.savez(tmp_path / "a.npz", u=point_source((0.3, 0.1)).ravel(), **table)
    assert "frequencies saved with too few digits" in isp.load(tmp_path / "a.npz").warnings[0]


def lattice(xs, ys):
    return np.stack(np.meshgrid(xs, ys), axis=-1).reshape(-1, 2)


STEPS = np.linspace(-2, 2, 9)
GRID = lattice(STEPS, STEPS)


@pytest.mark.parametrize(
    ("points", "fills_a_grid"),
    [
        (GRID, True),
        (lattice(STEPS, STEPS[::2]), True),
        (GRID[np.linalg.norm(GRID, axis=1) < 2.2], True),
        (GRID + np.random.default_rng(0).normal(0, 0.01, GRID.shape), True),
        (GRID[abs(GRID).max(axis=1) == 2], False),
        (GRID[abs(GRID).max(axis=1) > 1], False),
        (lattice(STEPS, [-2, -1.5, 1.5, 2]), False),
        (lattice(STEPS, [1, 1.5, 2]), False),
        (np.vstack([RING / 2, RING, 1.5 * RING]), False),
        (RING[::6], False),
    ],
)
def test_a_filled_grid_in_two_coordinates_is_asked_for_its_height(points, fills_a_grid):
    u = point_source((0.3, 0.1), points)
    warnings = isp.Measurements.from_arrays(K, points, u).warnings
    assert ["give its height" in warning for warning in warnings] == [True] * fills_a_grid
    assert isp.Measurements.from_arrays(K, np.insert(points, 2, 1, axis=1), u).warnings == []
