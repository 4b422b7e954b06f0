"""Writing TensorBoard event files without TensorFlow.

TensorBoard's own modules are imported inside the functions that use them, so that commands that log nothing start fast.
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
from isp_keras.result import Result, ball_window, middle_plane, parts_to_show

# The metrics that are logged at the end of a run. They are also columns of a study's table and of its HParams tab.
FINAL_METRICS = ("fourier_error", "l2_error", "misfit", "noise_level", "solve_seconds", "psnr", "ssim")

# TensorBoard sorts by tag and opens on the first group, so these tags repeat the charts that a user wants to see first.
OVERVIEW_LOSS = "0 overview/1 log10 loss"
OVERVIEW_FOURIER_ERROR = "0 overview/2 E_Fourier"
OVERVIEW_L2_ERROR = "0 overview/2 L2 error"
_OVERVIEW_SOURCE = "0 overview/3 source"

# Small images are enlarged by a whole factor, until their shorter side has up to this number of pixels.
_IMAGE_SIDE = 256
# Number of bins in a histogram of weights.
_HISTOGRAM_BINS = 30

# The mesh viewer has y up and looks along −z. This rotation shows a mesh with z up, from a corner and from above.
_VIEW_ROTATION = Rotation.from_euler("zx", [-32, -70], degrees=True).as_matrix()
# Unit vector toward the light, in the viewer's coordinates.
_LIGHT_DIRECTION = np.array([-0.48, 0.64, 0.6])
# Brightness, from 0 to 1, of a surface that faces away from the light.
_AMBIENT_LIGHT = 0.3
# RGB colour of a fully lit surface.
_MESH_COLOUR = (250, 145, 115)
# The viewer fits its camera to the vertices, on a canvas that is taller than most windows. These two extra vertices
# belong to no face, and move the unit ball to the top of that canvas.
_FRAMING_VERTICES = np.array([[0, 1.0, 0], [0, -3.0, 0]])


def hyperparameters(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Convert settings to numbers and strings for the HParams tab, leaving out unset values and the data's hash."""
    return {
        name: value if isinstance(value, bool | int | float) else str(value)
        for name, value in settings.items()
        if value is not None and name != "data"
    }


class TensorBoardWriter:
    """A writer of one TensorBoard event file in `folder`.

    Events are buffered in memory until `flush`, so that the file can be kept in step with the run's checkpoints.
    """

    def __init__(self, folder: Path) -> None:
        self.path = folder / "events.out.tfevents.0.isp-keras"
        self._flushed_size, self._pending = 0, io.BytesIO()

    @property
    def position(self) -> tuple[int, bytes]:
        """The number of bytes already flushed to the file, and the buffered bytes that will follow them."""
        return self._flushed_size, self._pending.getvalue()

    def rewind(self, size: int, pending: bytes) -> None:
        """Return to an earlier `position`, so that the next flush discards whatever was written after it.

        If the file has become shorter than `size`, it is rewritten from the start.
        """
        on_disk = self.path.stat().st_size if self.path.exists() else 0
        self._flushed_size, self._pending = (size if on_disk >= size else 0), io.BytesIO()
        self._pending.write(pending)

    def flush(self) -> None:
        """Write the buffered events to the file."""
        self.path.parent.mkdir(exist_ok=True)
        self.path.touch()
        # Overwriting in place keeps the read position of a running TensorBoard valid.
        with self.path.open("rb+") as file:
            file.seek(self._flushed_size)
            file.write(self._pending.getvalue())
            size = file.truncate()
        self._flushed_size, self._pending = size, io.BytesIO()

    def delete(self) -> None:
        """Delete the file, and then its folder. Raise `OSError` if that is missing or holds other files."""
        self.path.unlink(missing_ok=True)
        self.path.parent.rmdir()

    def _add(self, step: int, summary: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event
        from tensorboard.summary.writer.record_writer import RecordWriter

        writer = RecordWriter(self._pending)
        if self._flushed_size == 0 and self._pending.tell() == 0:
            writer.write(Event(wall_time=time.time(), file_version="brain.Event:2").SerializeToString())
        event = Event(wall_time=time.time(), step=step, summary=summary if isinstance(summary, dict) else None)
        if not isinstance(summary, dict):
            # A plugin may return TensorFlow's Summary class instead of TensorBoard's, so copy it by serialising it.
            event.summary.MergeFromString(summary.SerializeToString())
        writer.write(event.SerializeToString())

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        """Log numbers, given by tag."""
        self._add(step, {"value": [{"tag": tag, "simple_value": value} for tag, value in values.items()]})

    def image(self, step: int, tag: str, values: ndarray, peak: float | None = None) -> None:
        """Log a 2D array indexed [x, y], on a colour scale from −`peak` to `peak` that is white at zero.

        The imaginary part of a complex array stands to the right of its real part.
        """
        from matplotlib.image import imsave

        values = np.concatenate([take(values) for take in parts_to_show([values]).values()])
        peak = peak or float(np.abs(values).max()) or 1.0
        zoom = max(1, _IMAGE_SIDE // min(values.shape))
        pixels, png = values.T.repeat(zoom, axis=0).repeat(zoom, axis=1), io.BytesIO()
        imsave(png, pixels, vmin=-peak, vmax=peak, cmap="RdBu_r", origin="lower", format="png")
        image = {"height": len(pixels), "width": pixels.shape[1], "encoded_image_string": png.getvalue()}
        self._add(step, {"value": [{"tag": tag, "image": image}]})

    def overview(self, step: int, stages: Sequence[ndarray], truth: ndarray | None) -> None:
        """Log a strip of images: the source at several stages of the run, and then the true source if it is known.

        All panels use the colour scale of the last one. In 3D they show the middle x-y plane.
        """
        panels = [middle_plane(values)[ball_window(len(values))] for values in (*stages, truth) if values is not None]
        # The real parts stand above any imaginary ones.
        rows = [take(np.concatenate(panels)) for take in parts_to_show(panels).values()]
        strip = np.concatenate(rows[::-1], axis=1)
        # TensorBoard centres the image on a card twice as wide as it is high. Blank rows below the strip lift it, so
        # that it is visible on a laptop without scrolling.
        strip = np.pad(strip, [(0, 0), (max(0, len(strip) // 2 - strip.shape[1]), 0)])
        self.image(step, _OVERVIEW_SOURCE, strip, float(np.abs(panels[-1]).max()))

    def histogram(self, step: int, tag: str, values: ndarray) -> None:
        """Log the distribution of an array's entries."""
        counts, edges = np.histogram(values.astype(float), bins=_HISTOGRAM_BINS)
        histogram = {"min": edges[0], "max": edges[-1], "num": values.size, "bucket_limit": edges[1:], "bucket": counts}
        self._add(step, {"value": [{"tag": tag, "histo": histogram}]})

    def mesh(self, step: int, tag: str, vertices: ndarray, faces: ndarray) -> None:
        """Log a triangle mesh that lies roughly within the unit ball, to be shown with z up."""
        from tensorboard.plugins.mesh.summary_v2 import mesh_pb

        # The lighting is baked into the vertex colours. Half-Lambert shading keeps the unlit side from looking flat.
        cosine = vertex_normals(vertices, faces) @ _VIEW_ROTATION.T @ _LIGHT_DIRECTION
        light = _AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * ((1 + cosine) / 2) ** 2
        colours = np.vstack([np.outer(light, _MESH_COLOUR), np.zeros_like(_FRAMING_VERTICES)]).astype(np.uint8)
        points = np.vstack([vertices @ _VIEW_ROTATION.T, _FRAMING_VERTICES]).astype(np.float32)
        config = {"material": {"cls": "MeshBasicMaterial", "side": 2, "color": "white"}}
        self._add(step, mesh_pb(tag, points[None], faces[None].astype(np.int32), colours[None], config))

    def write_hparams(self, settings: Mapping[str, Any]) -> None:
        """Log a run's settings for the HParams tab."""
        from tensorboard.plugins.hparams.summary_v2 import hparams_pb

        self._add(0, hparams_pb(hyperparameters(settings)))

    def write_final_metrics(self, result: Result) -> None:
        """Log a run's final metrics, and its overview image if it has no history and so has not logged one yet."""
        metrics = result.metrics
        if not result.history:
            self.overview(metrics["steps"], [result.source], result.true_source)
        self.scalars(metrics["steps"], {f"final/{name}": metrics[name] for name in FINAL_METRICS if name in metrics})

    def write_hparams_config(self, varied: Sequence[str]) -> None:
        """Set the columns of a study's HParams tab: the `varied` settings and the final metrics of its runs."""
        from tensorboard.plugins.hparams import summary_v2 as hp

        metrics = [hp.Metric(f"final/{name}", display_name=name) for name in FINAL_METRICS]
        self._add(0, hp.hparams_config_pb([hp.HParam(name) for name in varied], metrics))
