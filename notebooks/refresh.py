"""Runs all notebooks, or those named, and stores them with their figures, so that they can be read on GitHub.

The figure of the cell that is tagged "preview" also goes to the manual's gallery.
"""

import base64
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

from isp_keras.io.storage import write_bytes

PLOTLY = "application/vnd.plotly.v1+json"
TENSORFLOW_LOG = "absl::InitializeLog"
PREVIEWS = Path(__file__).parent.parent / "docs/images/tutorials"


def refresh(path: Path) -> None:
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False, coalesce_streams=True)
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # GitHub cannot draw Plotly's figures, and TensorFlow's start-up lines are about this machine.
            is_start_up = "import keras" in cell.source or "import tensorflow" in cell.source
            cell.outputs = [output for output in cell.outputs if not (is_start_up or PLOTLY in output.get("data", {}))]
            cell.outputs = [output for output in cell.outputs if TENSORFLOW_LOG not in output.get("text", "")]
        if "preview" in cell.metadata.get("tags", []):
            write_bytes(PREVIEWS / f"{path.stem}.png", base64.b64decode(cell.outputs[-1].data["image/png"]))
    notebook.metadata.language_info = {"name": "python"}
    write_bytes(path, (nbformat.writes(notebook) + "\n").encode())
    print(f"{path.name}: {path.stat().st_size / 1000:.0f} kB")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
