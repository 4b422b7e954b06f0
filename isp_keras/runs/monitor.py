"""Follows a training run: its history, progress bar, TensorBoard log and checkpoints."""

import logging
import time
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.inverse.problem import Problem, Snapshot, Solution
from isp_keras.result import coefficient_planes, inner, plane
from isp_keras.runs.folder import Checkpoint, RunFolder
from isp_keras.runs.tensorboard import OVERVIEW_ERROR, OVERVIEW_LOSS
from isp_keras.sources.metrics import Truth
from isp_keras.utils.progress import progress_bar

logger = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 2.0
# Images, histograms and meshes cost far more than scalars, so a run logs only about this many.
_PICTURES = 12
# Each wave number's loss is a chart of its own.
_MOST_CHARTS = 32
# Stands in for a loss of zero, or one that rounding made negative, under the logarithm.
_LEAST_LOSS = 1e-30


class Monitor:
    """The only part of a run that sees the truth, and nothing flows from it back to the solver."""

    def __init__(
        self, problem: Problem, steps: int, truth: Truth | None, folder: RunFolder | None, progress: bool
    ) -> None:
        self.problem, self.steps, self.truth, self.folder = problem, steps, truth, folder
        self.restored: tuple[list[ndarray], int] | None = None
        self.history: dict[str, list[float]] = {}
        self._earlier_seconds = 0.0
        checkpoint = folder.read_checkpoint() if folder else None
        if checkpoint:
            self.history, self._earlier_seconds = checkpoint.history, checkpoint.seconds
            self.restored = checkpoint.state, self._step
            logger.info("resuming from step %s", f"{self._step:,}")
        self._bar = progress_bar(steps, "step", progress, self._step)
        self._unsaved: tuple[list[ndarray], dict[str, list[float]]] | None = None
        self._started = self._saved = time.perf_counter()
        self._complained = False
        self._stages: list[ndarray] = []

    @property
    def _step(self) -> int:
        return int(self.history.get("step", [0])[-1])

    @property
    def seconds(self) -> float:
        """The time spent training, with that before a resume."""
        return self._earlier_seconds + time.perf_counter() - self._started

    def __call__(self, snapshot: Snapshot) -> None:
        # A Ctrl-C halfway through this call must not save a log that is ahead of its state.
        self._unsaved = None
        problem, previous = self.problem, self._step
        source = snapshot.source
        if source is None:
            source = problem.grid.synthesize(problem.indices, snapshot.coefficients).real
        errors = self.truth.errors(source, snapshot.coefficients) if self.truth else {}
        for name, value in {"step": snapshot.step, "loss": snapshot.loss, **errors}.items():
            self.history.setdefault(name, []).append(value)
        self._bar.set_postfix_str(f"loss {snapshot.loss:.3g}", refresh=False)
        self._bar.update(snapshot.step - previous)
        if self.folder is None:
            return

        # The untrained network's values are so large that TensorBoard's smoothing would carry them into the curves.
        if snapshot.step > 0:
            self._log_scalars(snapshot, errors)
        # The square root crowds the pictures toward the start, where the source takes shape.
        frames = np.floor(_PICTURES * np.sqrt(np.array([previous, snapshot.step]) / self.steps))
        if snapshot.step == 0 or frames[1] > frames[0]:
            self._log_pictures(snapshot, source)
        self._unsaved = snapshot.state, self.history
        if time.perf_counter() - self._saved > CHECKPOINT_SECONDS:
            self._save()

    def history_up_to(self, solution: Solution, errors: dict[str, float]) -> dict[str, ndarray]:
        """The history, ending with the solution: a callback may have gone back to earlier weights, or changed them."""
        if solution.network is None:
            return {}
        last = {"step": solution.steps, "loss": solution.loss, **errors}
        earlier = sum(step < solution.steps for step in self.history.get("step", []))
        return {name: np.array([*values[:earlier], last.get(name, np.nan)]) for name, values in self.history.items()}

    def _log_scalars(self, snapshot: Snapshot, errors: dict[str, float]) -> None:
        assert self.folder is not None
        # TensorBoard's tables round a loss of 1e-6 to 0.
        logarithm = np.log10(max(snapshot.loss, _LEAST_LOSS))
        values = {"loss": snapshot.loss, "log10_loss": logarithm, OVERVIEW_LOSS: logarithm, **errors}
        values |= {f"loss_by_k/{m:02d} k={k:.4g}": snapshot.losses[m] for m, k in self._logged_wave_numbers()}
        if errors:
            values[OVERVIEW_ERROR] = errors["fourier_error"]
        self.folder.board.scalars(snapshot.step, values)

    def _logged_wave_numbers(self) -> list[tuple[int, float]]:
        k = self.problem.k
        return [(m, k[m]) for m in np.unique(np.linspace(0, len(k) - 1, _MOST_CHARTS).round().astype(int))]

    def _log_pictures(self, snapshot: Snapshot, source: ndarray) -> None:
        from isp_keras.plots.volumes import iso_surface

        assert self.folder is not None
        board, step, grid, n = self.folder.board, snapshot.step, self.problem.grid, source.ndim
        cube = snapshot.coefficients.reshape((2 * self.problem.modes,) * n)
        planes, peak = coefficient_planes(cube), float(np.abs(cube).max())
        real, imaginary = (cube, cube) if n == 2 else (cube[:, :, planes["Re"]], cube[:, :, planes["Im"]])
        if step > 0:
            self._stages.append(plane(source).copy())
            stages = [self._stages[i] for i in (0, len(self._stages) // 3, -1)]
            board.overview(step, stages, self.truth.source if self.truth else None)
        board.image(step, "source/reconstruction", plane(source)[inner(grid.size)])
        board.image(step, "coefficients/real", real.real, peak)
        board.image(step, "coefficients/imaginary", imaginary.imag, peak)
        if self.truth and step == 0:
            board.image(step, "source/truth", plane(self.truth.source)[inner(grid.size)])
        for name, values in snapshot.weights.items():
            board.histogram(step, f"weights/{name}", values)
        # An untrained network's surface is a large tangle that shows nothing.
        surface = iso_surface(source, grid.axes) if n == 3 and step else None
        if surface:
            board.mesh(step, "iso_surface", (surface.vertices - grid.centre) / grid.rho, surface.faces)

    def _save(self) -> None:
        if self.folder is None or self._unsaved is None:
            return
        try:
            self.folder.write_checkpoint(Checkpoint(*self._unsaved, self.seconds, *self.folder.board.position))
        except OSError as error:
            if not self._complained:
                logger.warning("cannot write the checkpoint (%s); training goes on", error.strerror or error)
            self._complained = True
        self._unsaved, self._saved = None, time.perf_counter()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *exception: Any) -> None:
        self._bar.close()
        self._save()
