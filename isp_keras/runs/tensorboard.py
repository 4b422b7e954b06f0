"""TensorBoard event files, written without TensorFlow.

Events wait in memory until `flush`, so that the file can be kept in step with the checkpoints.
TensorBoard's own modules are imported late, because commands that log nothing should start fast.
"""

import io
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy import ndarray
from scipy.spatial.transform import Rotation

from isp_keras.physics.contours import vertex_normals
from isp_keras.result import Result, inner, plane

FINAL_METRICS = ("fourier_error", "l2_error", "misfit", "noise_level", "solve_seconds")
# TensorBoard sorts by tag and opens on the first group, so these tags repeat what a user wants to see first.
OVERVIEW_LOSS, OVERVIEW_ERROR = "0 overview/1 log10 loss", "0 overview/2 E_Fourier"
_OVERVIEW_SOURCE = "0 overview/3 source"
_IMAGE_SIDE = 256
_HISTOGRAM_BINS = 30

# The mesh viewer has y up and looks along −z. This turns our axes so that it sees them from a corner and from above.
_VIEW = Rotation.from_euler("zx", [-32, -70], degrees=True).as_matrix()
_LIGHT, _AMBIENT, _MESH_COLOUR = np.array([-0.48, 0.64, 0.6]), 0.3, (250, 145, 115)
# It fits its camera to the vertices, on a canvas taller than most windows. These two belong to no face, and
# bring the unit ball to the top of that canvas.
_FRAME = np.array([[0, 1.0, 0], [0, -3.0, 0]])


def hyperparameters(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as the flat values that the HParams view takes."""
    return {
        name: value if isinstance(value, bool | int | float) else str(value)
        for name, value in settings.items()
        if value is not None and name != "data"
    }


class Board:
    def __init__(self, folder: Path) -> None:
        self.path = folder / "events.out.tfevents.0.isp-keras"
        self._size, self._tail = 0, io.BytesIO()

    @property
    def position(self) -> tuple[int, bytes]:
        """The bytes known to be on disk, and those still to follow them."""
        return self._size, self._tail.getvalue()

    def rewind(self, size: int, tail: bytes) -> None:
        on_disk = self.path.stat().st_size if self.path.exists() else 0
        self._size, self._tail = (size if on_disk >= size else 0), io.BytesIO()
        self._tail.write(tail)

    def flush(self) -> None:
        self.path.parent.mkdir(exist_ok=True)
        self.path.touch()
        # Overwriting in place keeps a running TensorBoard's position in the file valid.
        with self.path.open("rb+") as file:
            file.seek(self._size)
            file.write(self._tail.getvalue())
            size = file.truncate()
        self._size, self._tail = size, io.BytesIO()

    def _add(self, step: int, summary: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        writer = RecordWriter(self._tail)
        if self._size == 0 and self._tail.tell() == 0:
            writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        event = Event(wall_time=time.time(), step=step, summary=summary if isinstance(summary, dict) else None)
        if not isinstance(summary, dict):
            # Plugins may hand over TensorFlow's twin of TensorBoard's message class.
            event.summary.MergeFromString(summary.SerializeToString())
        writer.write(event.SerializeToString())

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        self._add(step, {"value": [{"tag": tag, "simple_value": value} for tag, value in values.items()]})

    def image(self, step: int, tag: str, values: ndarray, peak: float | None = None) -> None:
        """An array indexed [x, y], with white at zero."""
        from matplotlib.image import imsave

        peak = peak or float(np.abs(values).max()) or 1.0
        zoom = max(1, _IMAGE_SIDE // min(values.shape))
        pixels, png = values.T.repeat(zoom, axis=0).repeat(zoom, axis=1), io.BytesIO()
        imsave(png, pixels, vmin=-peak, vmax=peak, cmap="RdBu_r", origin="lower", format="png")
        image = {"height": len(pixels), "width": pixels.shape[1], "encoded_image_string": png.getvalue()}
        self._add(step, {"value": [{"tag": tag, "image": image}]})

    def overview(self, step: int, stages: Sequence[ndarray], truth: ndarray | None) -> None:
        """A strip of the source's middle plane at some stages and then the truth's, on the last one's scale."""
        shown = [plane(values)[inner(len(values))] for values in (*stages, truth) if values is not None]
        strip = np.concatenate(shown)
        # Its card is twice as wide as high and centres it. Blank rows below lift it onto a laptop's first screen.
        strip = np.pad(strip, [(0, 0), (max(0, len(strip) // 2 - strip.shape[1]), 0)])
        self.image(step, _OVERVIEW_SOURCE, strip, float(np.abs(shown[-1]).max()))

    def histogram(self, step: int, tag: str, values: ndarray) -> None:
        counts, edges = np.histogram(values.astype(float), bins=_HISTOGRAM_BINS)
        histogram = {"min": edges[0], "max": edges[-1], "num": values.size, "bucket_limit": edges[1:], "bucket": counts}
        self._add(step, {"value": [{"tag": tag, "histo": histogram}]})

    def mesh(self, step: int, tag: str, vertices: ndarray, faces: ndarray) -> None:
        """A surface within about the unit ball, with z up."""
        from tensorboard.plugins.mesh.summary_v2 import mesh_pb

        # The light is painted on the vertices, and wraps round so that the far side has some shape too.
        light = _AMBIENT + (1 - _AMBIENT) * ((1 + vertex_normals(vertices, faces) @ _VIEW.T @ _LIGHT) / 2) ** 2
        colours = np.vstack([np.outer(light, _MESH_COLOUR), np.zeros_like(_FRAME)]).astype(np.uint8)
        points = np.vstack([vertices @ _VIEW.T, _FRAME]).astype(np.float32)
        config = {"material": {"cls": "MeshBasicMaterial", "side": 2, "color": "white"}}
        self._add(step, mesh_pb(tag, points[None], faces[None].astype(np.int32), colours[None], config))

    def introduce(self, settings: Mapping[str, Any]) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        self._add(0, hparams_pb(hyperparameters(settings)))

    def conclude(self, result: Result) -> None:
        metrics = result.metrics
        if not result.history:
            self.overview(metrics["steps"], [result.source], result.true_source)
        self.scalars(metrics["steps"], {f"final/{name}": metrics[name] for name in FINAL_METRICS if name in metrics})

    def describe_study(self, varied: Sequence[str]) -> None:
        """Choose the columns of the HParams view for the runs in the folders below."""
        from tensorboard.plugins.hparams import summary_v2 as hp

        metrics = [hp.Metric(f"final/{name}", display_name=name) for name in FINAL_METRICS]
        self._add(0, hp.hparams_config_pb([hp.HParam(name) for name in varied], metrics))
