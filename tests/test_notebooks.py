import nbclient
import nbformat
import pytest
from helpers import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_in_its_short_form(path, tmp_path):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        if "parameters" in cell.metadata.get("tags", []):
            cell.source += "\nSTEPS = 100"
    nbclient.execute(notebook, cwd=tmp_path, timeout=200)
    shown = [output.data for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output]
    assert any("image/png" in data for data in shown)
    assert any("reconstruction" in data.get("text/html", "") for data in shown)
