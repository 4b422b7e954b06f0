import numpy as np
import pytest
from helpers import distance, error, table

import isp_keras as isp
from isp_keras.sources.phantoms import SHAPES
from isp_keras.studies.tables import write_csv, write_latex


def test_reproduce_writes_one_whole_report(cli, tmp_path):
    line = ["reproduce", "--shapes", "kite", "--methods", "paper", "--seeds", "0,1", "--steps", 50, "--workers", 1]
    status, output, _ = cli(*line)
    folder = tmp_path / "runs/reproduce"
    assert status == 0
    assert "about 1 min" in output
    page = (folder / "report.html").read_text()
    assert "Quick form: paper took 50 steps in 2D, where a full run takes 50,000." in page
    assert "<td>paper (modified)</td>" in page
    assert "13.34%" in page
    assert page.count('src="data:image/png') == page.count("src=") == len(list(folder.glob("figures/*.pdf"))) == 7
    paper, baseline = table(folder / "tables/table_2d.csv")
    errors = [error(isp.load(run)) for run in folder.glob("runs/kite_lstsq*")]
    assert float(baseline["fourier_error_median"]) == pytest.approx(np.median(errors))
    assert (paper["seeds"], paper["form"]) == ("2", "quick")
    lines = [line for line in (folder / "tables/table_2d.tex").read_text().splitlines() if line.endswith(r"\\")]
    assert [len(line.split(" & ")) for line in lines] == [8] * 4
    assert r" & 13.34\% & " in lines[1]

    # The paper's truth for the kite: the FFT of its values on the grid.
    runs, x = [isp.load(run) for run in folder.glob("runs/kite_lstsq*")], np.linspace(-2, 2, 64, endpoint=False)
    samples = SHAPES["kite"](np.stack(np.meshgrid(x, x, indexing="ij"), axis=-1))
    by_fft = np.fft.fft2(np.fft.ifftshift(samples))[tuple(runs[0].indices.T)] * 4 / 64**2
    expected = np.median([distance(run.coefficients, by_fft) for run in runs])
    assert float(baseline["fourier_error_by_fft_median"]) == pytest.approx(expected)


def test_a_spreadsheet_keeps_text_as_text(tmp_path):
    write_csv(tmp_path / "a.csv", [{"message": "=1+1", "value": -1.5}])
    assert table(tmp_path / "a.csv") == [{"message": "'=1+1", "value": "-1.5"}]


def test_latex_escapes_cells_and_not_the_marks_between_them(tmp_path):
    write_latex(tmp_path / "a.tex", ["a_b", "c"], [["R&D #1", r"5% \x{}"]], "$1")
    text = (tmp_path / "a.tex").read_text()
    assert r"a\_b & c \\" in text
    assert r"R\&D \#1 & 5\% \textbackslash{}x\{\} \\" in text
    assert r"\caption{\$1}" in text
