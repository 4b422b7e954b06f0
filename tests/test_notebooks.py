import nbclient
import nbformat
import pytest
from helpers import ROOT

pytestmark = pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def test_notebook_runs_in_its_short_form(path, tmp_path):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            cell.source += "\nSTEPS, GRID = 100, 56"
    nbclient.execute(notebook, cwd=tmp_path, timeout=200)
    assert any("image/png" in output.get("data", {}) for output in outputs(notebook))
    assert any("E_Fourier" in str(output) or "misfit" in str(output) for output in outputs(notebook))


def test_notebook_is_stored_small_with_its_pictures_and_no_litter(path):
    notebook = nbformat.read(path, 4)
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1))
    assert path.stat().st_size < 10**6
    assert sum("image/png" in output.get("data", {}) for output in outputs(notebook)) >= 2
    for output in outputs(notebook):
        assert output.output_type != "error"
        if output.output_type == "stream":
            assert output.text.strip()
            assert "site-packages" not in output.text
