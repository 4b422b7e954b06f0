import runpy
import sys

import pytest
from helpers import ROOT, error

import isp_keras as isp
from isp_keras.sources.shapes import PAPER_SHAPES


@pytest.mark.parametrize("name", PAPER_SHAPES)
def test_experiment_scripts(cli, tmp_path, monkeypatch, name):
    monkeypatch.setattr(sys, "argv", ["script", "--method", "lstsq", "--grid", "32", "--no-figures", "--out", "here"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "experiments" / f"{name.replace('-', '_')}.py"), run_name="__main__")
    result = isp.load(tmp_path / "here")
    assert result.settings["shape"] == name
    assert error(result) < 0.15
