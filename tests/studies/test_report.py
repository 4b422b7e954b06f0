import numpy as np
import pytest
from helpers import error, table

import isp_keras as isp
from isp_keras.studies.tables import write_csv


def test_reproduce_writes_one_whole_report(cli, tmp_path):
    line = ["reproduce", "--shapes", "kite", "--methods", "paper", "--seeds", "0,1", "--steps", 50, "--workers", 1]
    status, output, _ = cli(*line)
    folder = tmp_path / "runs/reproduce"
    assert status == 0
    assert "about 1 min" in output
    page = (folder / "report.html").read_text()
    assert "Quick form" in page
    assert "13.34%" in page
    assert page.count('src="data:image/png') == page.count("src=") == len(list(folder.glob("figures/*.pdf"))) == 7
    paper, baseline = table(folder / "tables/table_2d.csv")
    errors = [error(isp.load(run)) for run in folder.glob("runs/kite_lstsq*")]
    assert float(baseline["fourier_error_median"]) == pytest.approx(np.median(errors))
    assert (paper["seeds"], paper["form"]) == ("2", "quick")
    assert r"13.34\%" in (folder / "tables/table_2d.tex").read_text()


def test_a_spreadsheet_keeps_text_as_text(tmp_path):
    write_csv(tmp_path / "a.csv", [{"message": "=1+1", "value": -1.5}])
    assert table(tmp_path / "a.csv") == [{"message": "'=1+1", "value": "-1.5"}]
