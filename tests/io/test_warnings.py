"""Input that could give a wrong image is warned of, and the warning stays with the data."""

import numpy as np
import pytest
from forms import HERTZ, POINTS
from saved import DATA

import isp_keras as isp


@pytest.mark.parametrize("suffix", [".npz", ".mat", ".h5"])
def test_a_warning_survives_saving_and_loading(tmp_path, caplog, suffix):
    np.savez(tmp_path / "given.npz", **{"k": [1, 2, 3], "f (kHz)": HERTZ, "points": POINTS, "u": DATA.u, "other": 1})
    data = isp.load(tmp_path / "given.npz")
    (warning,) = data.warnings
    assert "not in proportion" in warning
    for name in ("once", "twice"):
        caplog.clear()
        isp.save(data.conjugated(), tmp_path / f"{name}{suffix}")
        data = isp.load(tmp_path / f"{name}{suffix}")
        assert data.warnings == list(data.notes) == caplog.messages == [f"when these data were first read: {warning}"]
