"""The package's functions. The command line is a thin layer over these."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from isp_keras import limits
from isp_keras.data.boundary import Boundary
from isp_keras.data.forward import add_noise, radiate
from isp_keras.data.measurements import Measurements, checked_wave_numbers
from isp_keras.data.signals import Sinogram, to_measurements
from isp_keras.errors import InputError
from isp_keras.files import exports
from isp_keras.files.measurements import read_measurements
from isp_keras.files.results import read_result
from isp_keras.files.sinograms import read_pressure
from isp_keras.methods.problem import Training
from isp_keras.result import Result
from isp_keras.runs.execution import PathLike, execute
from isp_keras.settings import make_settings, noise_fraction, positive_number, whole_number
from isp_keras.sources.kinds import Source
from isp_keras.sources.shapes import as_source


def simulate(
    shape: str | Source,
    *,
    noise: float = 0.1,
    seed: int = 0,
    k: ArrayLike | None = None,
    sensors: int | Boundary | None = None,
    ring_radius: float = 100.0,
) -> Measurements:
    """Noisy Cauchy data of a named shape or a `Source`; the defaults are the paper's setup.

    `sensors` is a `Boundary`, or their number on the circle or sphere of radius `ring_radius`. On a
    sphere that number is rounded to a square.
    """
    source = as_source(shape)
    noise, seed = noise_fraction(noise), whole_number("seed", seed, 0, 2**63 - 1)
    wave_numbers = np.sort(checked_wave_numbers(np.linspace(2, 10, 10) if k is None else k))
    if not isinstance(sensors, Boundary):
        n, radius = source.dimension, positive_number("ring_radius", ring_radius)
        count = whole_number(
            "sensors", {2: 96, 3: 576}[n] if sensors is None else sensors, 4 ** (n - 1), limits.SENSORS
        )
        sensors = Boundary.circle(radius, count) if n == 2 else Boundary.sphere(radius, round(math.sqrt(count)))
    if sensors.dimension != source.dimension:
        raise InputError(f"the sensors are {sensors.dimension}D but the source is {source.dimension}D")
    nodes = source.quadrature(4)[0]
    if not all(sensors.clearance(node) for node in nodes[:: max(1, len(nodes) // 200)]):
        raise InputError("the source reaches beyond the sensors; move them further out")
    limits.require_at_most(
        len(wave_numbers) * len(sensors.points), limits.ARRAY_ENTRIES, "the data's size", "simulate less"
    )
    clean = radiate(source, wave_numbers, sensors)
    if not clean.u.any():
        raise InputError("the source is zero everywhere")
    return add_noise(clean, noise, seed)


def reconstruct(
    data: Measurements | PathLike,
    method: str = "auto",
    *,
    truth: str | Source | None = None,
    out: PathLike | None = None,
    resume: bool = False,
    figures: bool = True,
    progress: bool = False,
    callbacks: Sequence[Any] = (),
    optimizer: Any = None,
    **settings: Any,
) -> Result:
    """Recover the source from measurements or a measurement file.

    method: "paper", "network", "lstsq", "tv" or "auto".
    truth: the true source, used only to score the result.
    out: a run folder for the result, figures, checkpoints and TensorBoard log. None writes nothing.
    resume: go on with the run in `out`, or return it if it is finished.
    callbacks, optimizer: for `Model.fit`, whose epochs are blocks of up to 500 steps.
    settings: engine, steps, seed, rho, centre, grid, modes, depth, width, nonnegative, uncertainty.
    """
    for name in settings.keys() & {"names", "sound_speed", "conjugate", "plus_f"}:
        raise InputError(f"`{name}` is an option of `load`; call reconstruct(load(path, {name}=...))")
    if not isinstance(data, Measurements | str | os.PathLike):
        raise InputError("reconstruct needs a path or Measurements; wrap arrays with Measurements.from_arrays")
    measured = data if isinstance(data, Measurements) else read_measurements(Path(data))
    training = Training(callbacks=tuple(callbacks), optimizer=optimizer)
    return execute(
        measured, make_settings(method=method, **settings), {}, training, truth, out, resume, figures, progress
    )


def load(
    path: PathLike,
    *,
    names: Mapping[str, str] | None = None,
    sound_speed: float | None = None,
    conjugate: bool = False,
    plus_f: bool = False,
) -> Any:
    """A run folder as a `Result`, or a measurement file as `Measurements`.

    names: the file's names for our variables, such as {"u": "pressure"}.
    sound_speed: turns a variable `frequency` into wave numbers, in units of `points` a second.
    conjugate: the data use the time factor exp(+iωt).
    plus_f: the data solve Δu + k²u = +f.
    """
    if Path(path).is_dir():
        return read_result(Path(path))
    return read_measurements(Path(path), names, sound_speed, conjugate, plus_f)


def save(item: Measurements | Result, path: PathLike) -> None:
    """Write measurements (.npz, .mat, .h5) or export a result (.mat, .vtk). Never overwrites."""
    if isinstance(item, Result):
        exports.export_result(Path(path), item)
    else:
        exports.write_measurements(Path(path), item)


def convert(
    signals: ArrayLike | PathLike,
    *,
    ring_radius: float,
    sample_rate: float,
    sound_speed: float,
    band: Sequence[float] | None = None,
    gate: Sequence[float] | None = None,
    start_time: float = 0.0,
    offset: float | None = None,
    time_axis: int | None = None,
    variable: str | None = None,
) -> Measurements:
    """Turn a ring's time signals, an array or a file, into measurements of the initial pressure.

    band: lowest and highest frequency in Hz. gate: first and last time kept, in seconds.
    start_time: the first sample's time after the pulse. offset: the signals' resting level.
    time_axis: 0 or 1; by default the longer one. The result's `notes` say what was chosen.
    """
    geometry = {"ring_radius": ring_radius, "sample_rate": sample_rate, "sound_speed": sound_speed}
    checked = {name: positive_number(name, value) for name, value in geometry.items()}
    if not math.isfinite(start_time) or not math.isfinite(offset or 0):
        raise InputError("the start time and the offset must be finite")
    pressure, notes = read_pressure(signals, variable, time_axis)
    record = Sinogram(pressure, **checked, start_time=start_time)
    data = to_measurements(record, _interval("band", band), _interval("gate", gate), offset)
    return replace(data, notes=(*notes, *data.notes))


def _interval(name: str, ends: Sequence[float] | None) -> tuple[float, float] | None:
    if ends is not None and not (len(ends) == 2 and ends[0] < ends[1]):
        raise InputError(f"the {name} needs two numbers, the lower first")
    return None if ends is None else (float(ends[0]), float(ends[1]))
