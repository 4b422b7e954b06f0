import numpy as np
import pytest
from helpers import distance, error, table

import isp_keras as isp
from isp_keras.sources.phantoms import SHAPES
from isp_keras.studies import report
from isp_keras.studies.tables import write_csv, write_latex


def test_reproduce_writes_one_whole_report(cli, tmp_path):
    line = ["reproduce", "--shapes", "kite", "--methods", "paper", "--seeds", "0,1", "--steps", 50, "--workers", 1]
    status, output, _ = cli(*line)
    folder = tmp_path / "runs/reproduce"
    assert status == 0
    assert "about 1 min" in output
    page = (folder / "report.html").read_text()
    assert "Quick form: method “paper” took 50 steps in 2D, where a full run takes 50,000." in page
    assert "<td>paper (modified)</td>" in page
    assert "13.34%" in page
    assert "model class" not in page
    assert page.count('src="data:image/png') == page.count("src=") == len(list(folder.glob("figures/*.pdf"))) == 8
    paper, baseline = table(folder / "tables/table_2d.csv")
    errors = [error(isp.load(run)) for run in folder.glob("runs/kite_lstsq*")]
    assert float(baseline["fourier_error_median"]) == pytest.approx(np.median(errors))
    assert (paper["seeds"], paper["form"], baseline["form"]) == ("2", "quick", "full")
    latex = (folder / "tables/table_2d.tex").read_text()
    lines = [line for line in latex.splitlines() if line.endswith(r"\\")]
    assert [len(line.split(" & ")) for line in lines] == [9] * 4
    assert "}llrrrrrrr@{}}" in latex
    assert r" & 13.34\% & " in lines[1]

    # The L² error accompanies E_Fourier everywhere.
    low, high = sorted(isp.load(run).metrics["l2_error"] for run in folder.glob("runs/kite_lstsq*"))
    median = (low + high) / 2
    assert [float(baseline[f"l2_error_{name}"]) for name in ("min", "median", "max")] == [low, median, high]
    assert {low, high} < {float(row["l2_error"]) for row in table(folder / "results.csv")}
    assert f"<td>{median:.1%}</td>" in page
    assert "Its median L² error is below that of least squares on 0 of 1." in page
    assert lines[3].split(" & ")[lines[0].split(" & ").index("$L^2$ error")] == rf"{100 * median:.1f}\%"

    ssim = np.median([isp.load(run).metrics["ssim"] for run in folder.glob("runs/kite_lstsq*")])
    assert f"<td>{ssim:.3f}</td>" in page
    assert rf" & {ssim:.3f} \\" in (folder / "tables/quality_2d.tex").read_text()

    # The paper's truth for the kite: the FFT of its values on the grid.
    runs, x = [isp.load(run) for run in folder.glob("runs/kite_lstsq*")], np.linspace(-2, 2, 64, endpoint=False)
    samples = SHAPES["kite"](np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1))
    by_fft = np.fft.fft2(np.fft.ifftshift(samples))[tuple(runs[0].indices.T)] * 4 / 64**2
    expected = np.median([distance(run.coefficients, by_fft) for run in runs])
    assert float(baseline["fourier_error_by_fft_median"]) == pytest.approx(expected)


def test_the_report_says_that_the_papers_shapes_favour_levelset(cli, tmp_path, monkeypatch):
    assert report._levelset_caveat([{"shape": "bump", "method": "levelset"}]) == ""
    monkeypatch.setattr(report, "_figure_sections", lambda *_: {})
    line = ["reproduce", "--shapes", "square,bump", "--methods", "levelset", "--quick", "--steps", 5, "--workers", 1]
    status, output, _ = cli(*line, "--out", "a")
    assert status == 0
    page, latex = ((tmp_path / "a" / name).read_text() for name in ("report.html", "tables/table_2d.tex"))
    for text in (page, latex):
        assert "lie exactly in its model class" in text
        assert "tuned on the kite and the square with a hole" in text
    assert "train" not in output + page + latex
    assert latex.isascii()


@pytest.mark.parametrize(
    ("steps", "quick", "banner"),
    [
        (
            {"kite": 3000, "cube": 1000},
            True,
            "Quick form: method “network” took 1,000 steps in 3D, where a full run takes 3,000.",
        ),
        ({"kite": 3000}, True, "Quick form, but every run has its full length."),
        ({"kite": 4000}, False, "Longer runs: method “network” took 4,000 steps in 2D, where a full run takes 3,000."),
        ({"kite": 3000}, False, ""),
    ],
)
def test_the_banner_lists_only_runs_of_another_length_than_the_full_one(steps, quick, banner):
    rows = [{"shape": shape, "method": "network", "steps": count} for shape, count in steps.items()]
    rows.append({"shape": "kite", "method": "lstsq"})
    assert report._banner(rows, quick).removesuffix(" These are not the paper's experiments.") == banner


def test_a_spreadsheet_keeps_text_as_text(tmp_path):
    write_csv(tmp_path / "a.csv", [{"message": "=1+1", "value": -1.5}])
    assert table(tmp_path / "a.csv") == [{"message": "'=1+1", "value": "-1.5"}]


def test_latex_escapes_cells_and_not_the_marks_between_them(tmp_path):
    write_latex(tmp_path / "a.tex", ["a_b", "c"], [["R&D #1", r"5% \x{}"]], "$1")
    text = (tmp_path / "a.tex").read_text()
    assert r"a\_b & c \\" in text
    assert r"R\&D \#1 & 5\% \textbackslash{}x\{\} \\" in text
    assert r"\caption{\$1}" in text


def test_a_long_latex_table_continues_in_further_floats(tmp_path):
    write_latex(tmp_path / "a.tex", ["a", "b"], [[str(number), "x"] for number in range(100)], "Long.")
    text = (tmp_path / "a.tex").read_text()
    assert (text.count(r"\begin{table}"), text.count(r"a & b \\"), text.count(r" & x \\")) == (3, 3, 100)
