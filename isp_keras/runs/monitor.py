"""Monitoring a run in progress: its history, progress bar, TensorBoard log and checkpoints."""

import logging
import time
from typing import Any

import numpy as np
from numpy import ndarray

from isp_keras.inverse.problem import Problem, Snapshot, Solution
from isp_keras.result import ball_window, coefficient_planes, middle_plane
from isp_keras.runs.folder import Checkpoint, RunFolder
from isp_keras.runs.tensorboard import OVERVIEW_FOURIER_ERROR, OVERVIEW_L2_ERROR, OVERVIEW_LOSS
from isp_keras.sources.metrics import Truth
from isp_keras.utils.progress import progress_bar

logger = logging.getLogger(__name__)

# Minimum time between two periodic checkpoints.
CHECKPOINT_SECONDS = 2.0
# Approximate number of times that a run logs images, histograms and meshes, which cost far more than scalars.
_IMAGE_FRAMES = 12
# Maximum number of wave numbers whose loss is logged, since each gets a chart of its own.
_MAX_LOSS_CHARTS = 32
# Lower bound on the loss under the logarithm, since the loss can be zero, or negative by rounding.
_MIN_LOSS = 1e-30


class Monitor:
    """An observer that a solver calls with a `Snapshot` of its progress.

    While the solver runs, only the monitor sees the true source, and nothing computed from it flows back to the solver.
    Use it as a context manager: leaving the context saves a checkpoint, also after an error or Ctrl-C.

    Parameters
    ----------
    problem : Problem
        The problem being solved.
    steps : int
        The planned number of steps.
    truth : Truth or None
        The true source, against which each snapshot is scored.
    folder : RunFolder or None
        Where to write the log and the checkpoints. If it holds a checkpoint, the run resumes from there.
    progress : bool
        Whether to show a progress bar.

    Attributes
    ----------
    restored : tuple or None
        The solver's state and step number from the checkpoint, if the run resumes.
    history : dict of str to list of float
        The step, the loss and, if the truth is known, the errors of every snapshot so far.
    """

    def __init__(
        self, problem: Problem, steps: int, truth: Truth | None, folder: RunFolder | None, progress: bool
    ) -> None:
        self.problem, self.steps, self.truth, self.folder = problem, steps, truth, folder
        self.restored: tuple[list[ndarray], int] | None = None
        self.history: dict[str, list[float]] = {}
        self._seconds_before_resume = 0.0
        checkpoint = folder.read_checkpoint() if folder else None
        if checkpoint:
            self.history, self._seconds_before_resume = checkpoint.history, checkpoint.seconds
            self.restored = checkpoint.state, self._step
            logger.info("resuming from step %s", f"{self._step:,}")
        self._bar = progress_bar(steps, "step", progress, self._step)
        self._unsaved: tuple[list[ndarray], dict[str, list[float]]] | None = None
        self._start_time = self._last_save_time = time.perf_counter()
        self._has_warned = False
        self._stages: list[ndarray] = []

    @property
    def _step(self) -> int:
        return int(self.history.get("step", [0])[-1])

    @property
    def seconds(self) -> float:
        """The time spent solving, including the time before a resume."""
        return self._seconds_before_resume + time.perf_counter() - self._start_time

    def __call__(self, snapshot: Snapshot) -> None:
        """Record a snapshot, log it, and save a checkpoint if one is due."""
        # If Ctrl-C interrupts this call, the previous state must not be saved with a history and log that are newer.
        self._unsaved = None
        problem, previous_step = self.problem, self._step
        source = snapshot.source
        if source is None:
            source = problem.synthesize(snapshot.coefficients)
        errors = self.truth.errors(source, snapshot.coefficients) if self.truth else {}
        for name, value in {"step": snapshot.step, "loss": snapshot.loss, **errors}.items():
            self.history.setdefault(name, []).append(value)
        self._bar.set_postfix_str(f"loss {snapshot.loss:.3g}", refresh=False)
        self._bar.update(snapshot.step - previous_step)
        if self.folder is None:
            return

        # The values at step 0 can be so large that TensorBoard's smoothing would carry them far into the curves.
        if snapshot.step > 0:
            self._log_scalars(snapshot, errors)
        # The square root concentrates the images near the start of the run, where the source changes most.
        frames = np.floor(_IMAGE_FRAMES * np.sqrt(np.array([previous_step, snapshot.step]) / self.steps))
        if snapshot.step == 0 or frames[1] > frames[0]:
            self._log_images(snapshot, source)
        # A checkpoint of step 0 would save no work, and would keep a run that fails at once in its folder.
        if snapshot.step > 0:
            self._unsaved = snapshot.state, self.history
        if time.perf_counter() - self._last_save_time > CHECKPOINT_SECONDS:
            self._save_checkpoint()

    def history_up_to(self, solution: Solution, errors: dict[str, float]) -> dict[str, ndarray]:
        """Return the history, with its last entry taken from the final solution and its `errors`.

        The solution can differ from the last snapshot, because a callback may have restored earlier weights or changed
        them. The history is empty for a solution that has no final loss.
        """
        if solution.loss is None:
            return {}
        last = {"step": solution.steps, "loss": solution.loss, **errors}
        earlier_count = sum(step < solution.steps for step in self.history.get("step", []))
        return {
            name: np.array([*values[:earlier_count], last.get(name, np.nan)]) for name, values in self.history.items()
        }

    def _log_scalars(self, snapshot: Snapshot, errors: dict[str, float]) -> None:
        assert self.folder is not None
        # The logarithm is logged too, because TensorBoard's tables round a loss of 1e-6 to 0.
        logarithm = np.log10(max(snapshot.loss, _MIN_LOSS))
        values = {"loss": snapshot.loss, "log10_loss": logarithm, OVERVIEW_LOSS: logarithm, **errors}
        values |= {f"loss_by_k/{m:02d} k={k:.4g}": snapshot.losses[m] for m, k in self._logged_wave_numbers(snapshot)}
        if errors:
            values[OVERVIEW_FOURIER_ERROR] = errors["fourier_error"]
            values[OVERVIEW_L2_ERROR] = errors["l2_error"]
        self.folder.tensorboard.scalars(snapshot.step, values)

    def _logged_wave_numbers(self, snapshot: Snapshot) -> list[tuple[int, float]]:
        k = self.problem.k[: len(snapshot.losses)]
        return [(m, k[m]) for m in np.unique(np.linspace(0, len(k) - 1, _MAX_LOSS_CHARTS).round().astype(int))]

    def _log_images(self, snapshot: Snapshot, source: ndarray) -> None:
        from isp_keras import plots  # The package's own lazy import is safe in several threads.

        assert self.folder is not None
        writer, step, grid, n = self.folder.tensorboard, snapshot.step, self.problem.grid, source.ndim
        cube = snapshot.coefficients.reshape((2 * self.problem.modes,) * n)
        planes, peak = coefficient_planes(cube), float(np.abs(cube).max())
        real, imaginary = (cube, cube) if n == 2 else (cube[:, :, planes["Re"]], cube[:, :, planes["Im"]])
        if step > 0:
            self._stages.append(middle_plane(source).copy())
            stages = [self._stages[i] for i in (0, len(self._stages) // 3, -1)]
            writer.overview(step, stages, self.truth.source if self.truth else None)
        writer.image(step, "source/reconstruction", middle_plane(source)[ball_window(grid.size)])
        writer.image(step, "coefficients/real", real.real, peak)
        writer.image(step, "coefficients/imaginary", imaginary.imag, peak)
        if self.truth and step == 0:
            writer.image(step, "source/truth", middle_plane(self.truth.source)[ball_window(grid.size)])
        for name, values in snapshot.weights.items():
            writer.histogram(step, f"weights/{name}", values)
        # Step 0 is skipped, because the iso-surface of a random initial guess is large and uninformative.
        surface = plots.volumes.iso_surface(source, grid.axes) if n == 3 and step else None
        if surface:
            writer.mesh(step, "iso_surface", (surface.vertices - grid.centre) / grid.rho, surface.faces)

    def _save_checkpoint(self) -> None:
        if self.folder is None or self._unsaved is None:
            return
        try:
            self.folder.write_checkpoint(Checkpoint(*self._unsaved, self.seconds, *self.folder.tensorboard.position))
        except OSError as error:
            if not self._has_warned:
                logger.warning("cannot write the checkpoint (%s); the run goes on", error.strerror or error)
            self._has_warned = True
        self._unsaved, self._last_save_time = None, time.perf_counter()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *exception: Any) -> None:
        if exception[0] is None:
            self._bar.total = self._bar.n  # A solver that converges before its limit has finished.
        self._bar.close()
        self._save_checkpoint()
