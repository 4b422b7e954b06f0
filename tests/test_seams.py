"""A method, a format and an operator that the package knows nothing of, each added at its one place."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import LOPSIDED, distance, error, noisy, solve, table
from matplotlib.image import imread
from toys import LANDWEBER, TOY_FORMAT, DenseFormulation, read_toy

import isp_keras as isp
from isp_keras.io.formats import registry as formats
from isp_keras.methods.registry import METHODS


@pytest.fixture(autouse=True)
def toys(monkeypatch):
    monkeypatch.setitem(METHODS, LANDWEBER.name, LANDWEBER)
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, TOY_FORMAT])


def test_a_new_method_runs_on_a_new_format_and_is_drawn(cli, tmp_path):
    assert cli("simulate", "off-centre", "--out", "scan.toy")[0] == 0
    (tmp_path / "scan.toy").rename("scan.dat")
    assert np.array_equal(isp.load("scan.dat").u, noisy("off-centre").u)
    status, _, errors = cli("reconstruct", "scan.dat", "--method", "landweber", "--nonnegative", "--uncertainty")
    assert (status, errors.count("warning: it is only a toy")) == (0, 1)
    folder = tmp_path / "runs/scan-landweber"
    result = isp.load(folder)
    assert result.source.min() == 0
    assert distance(result.source, result.baseline) < 0.4
    assert cli("plot", folder)[0] == cli("export", folder, "result.toy")[0] == 0
    assert {path.stem for path in folder.glob("figures/*")} == {"sources", "coefficients", "diagnostics", "uncertainty"}
    assert np.array_equal(read_toy(tmp_path / "result.toy")[0].read(), result.source)


def test_a_new_method_is_swept_in_its_own_colour(tmp_path):
    rows = isp.sweep(tmp_path, methods=["landweber", "tv"], noise=[0.05, 0.1], workers=1)
    assert [row["status"] for row in rows] == ["finished"] * 4
    assert rows[1]["fourier_error"] == error(isp.run("kite", "landweber")) < 0.15
    pixels = np.round(255 * imread(tmp_path / "figures/error_by_noise.png")[..., :3])
    assert (pixels == [0x12, 0x34, 0x56]).all(axis=-1).any()


def test_a_new_method_is_reported_under_its_label(cli, tmp_path):
    assert (
        cli("reproduce", "--shapes", "kite", "--methods", "landweber", "--quick", "--workers", 1, "--out", "a")[0] == 0
    )
    assert "“landweber” is Landweber&#39;s iteration" in (tmp_path / "a/report.html").read_text()
    assert [row["method"] for row in table(tmp_path / "a/tables/table_2d.csv")] == ["landweber", "lstsq"]


def test_help_and_refusals_know_the_new_rows(cli, refused, capsys, tmp_path, monkeypatch):
    monkeypatch.setenv("COLUMNS", "1000")
    with pytest.raises(SystemExit):
        cli("reconstruct", "--help")
    text = " ".join(capsys.readouterr().out.split())
    assert f"; landweber: {LANDWEBER.label}; auto" in text
    assert ".toy or text" in text
    assert "use --method tv or levelset or best or neural-field or landweber" in refused("run", "kite", "--nonnegative")
    (tmp_path / "a.toy").write_text("something else")
    assert "not a .toy file inside" in refused("reconstruct", "a.toy")


def test_a_writer_that_fails_leaves_no_file(tmp_path, monkeypatch):
    def fail(path, arrays):
        path.write_text("half")
        raise OSError

    monkeypatch.setattr(formats, "FORMATS", [replace(TOY_FORMAT, write_measurements=fail)])
    with pytest.raises(OSError):
        isp.save(noisy("kite"), tmp_path / "a.toy")
    assert list(tmp_path.iterdir()) == []


def test_solvers_work_on_an_operator_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.setattr("isp_keras.runs.plan.formulate", lambda data, grid, **_: DenseFormulation(data, grid, 0.1))
    data = noisy(LOPSIDED[2])
    for method in ("lstsq", "tv", "landweber"):
        options = {"grid": 32, "uncertainty": True, "out": tmp_path / method, "figures": False}
        result = solve(data, method, LOPSIDED[2], **options)
        assert error(result) < 0.15
        assert result.metrics["misfit"] == pytest.approx(0.1, rel=0.1)
        assert 0 < result.uncertainty.max() < 0.3
    assert error(solve(data, "network", LOPSIDED[2], grid=32, steps=300)) < 0.15
