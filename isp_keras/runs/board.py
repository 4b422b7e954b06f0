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

FINAL_METRICS = ("fourier_error", "l2_error", "misfit", "noise_level", "solve_seconds")
_IMAGE_SIDE = 256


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

        peak = peak or float(np.abs(values).max())
        zoom = max(1, _IMAGE_SIDE // len(values))
        pixels, png = values.T.repeat(zoom, axis=0).repeat(zoom, axis=1), io.BytesIO()
        imsave(png, pixels, vmin=-peak, vmax=peak, cmap="RdBu_r", origin="lower", format="png")
        image = {"height": len(pixels), "width": len(pixels), "encoded_image_string": png.getvalue()}
        self._add(step, {"value": [{"tag": tag, "image": image}]})

    def histogram(self, step: int, tag: str, values: ndarray) -> None:
        counts, edges = np.histogram(values.astype(float), bins=30)
        histogram = {"min": edges[0], "max": edges[-1], "num": values.size, "bucket_limit": edges[1:], "bucket": counts}
        self._add(step, {"value": [{"tag": tag, "histo": histogram}]})

    def mesh(self, step: int, tag: str, vertices: ndarray, faces: ndarray) -> None:
        from tensorboard.plugins.mesh.summary_v2 import mesh_pb

        # The viewer has y up and draws unlit; colouring by position gives the eye some depth.
        upright = vertices[:, [0, 2, 1]] * [1, 1, -1]
        colours = np.clip(140 + 130 * upright, 0, 255).astype(np.uint8)
        config = {"material": {"cls": "MeshBasicMaterial", "side": 2}}
        self._add(
            step, mesh_pb(tag, upright[None].astype(np.float32), faces[None].astype(np.int32), colours[None], config)
        )

    def introduce(self, settings: Mapping[str, Any]) -> None:
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        self._add(0, hparams_pb(hyperparameters(settings)))

    def conclude(self, metrics: Mapping[str, Any]) -> None:
        self.scalars(metrics["steps"], {f"final/{name}": metrics[name] for name in FINAL_METRICS if name in metrics})

    def describe_study(self, varied: Sequence[str]) -> None:
        """Choose the columns of the HParams view for the runs in the folders below."""
        from tensorboard.plugins.hparams import summary_v2 as hp

        metrics = [hp.Metric(f"final/{name}", display_name=name) for name in FINAL_METRICS]
        self._add(0, hp.hparams_config_pb([hp.HParam(name) for name in varied], metrics))
