"""The package's functions. Each gathers its keywords into typed values, as the command line does its flags."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from isp_keras.data.measurements import Measurements
from isp_keras.data.simulate import Sensors, Setup
from isp_keras.data.sinogram import Conversion
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Penalty, Training
from isp_keras.io import exports
from isp_keras.io.measurements import Reading, is_run_folder, read_measurements
from isp_keras.io.responses import read_response
from isp_keras.io.signals.reader import read_signals
from isp_keras.io.storage import PathLike
from isp_keras.result import Result
from isp_keras.runs.folder import stored_result
from isp_keras.runs.pipeline import Output, execute
from isp_keras.runs.plan import Request
from isp_keras.settings import Settings, make_settings
from isp_keras.sources.base import Source
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.progress import showing_progress


def simulate(
    shape: str | Source,
    *,
    noise: float = Setup.noise,
    seed: int = Settings.seed,
    k: ArrayLike | None = None,
    sensors: Sensors = None,
    ring_radius: float = Setup.ring_radius,
    arc: float | None = None,
) -> Measurements:
    """Noisy Cauchy data of a named shape or a `Source`; the defaults are the paper's setup.

    sensors: a `Boundary`; any points (P × n), which measure u alone; or their number on the circle or sphere of
        radius `ring_radius`. On a whole sphere that number is rounded to a square.
    arc: in degrees, puts that number on an arc from +x counter-clockwise, or on a cap of that width about −z.
    """
    setup = Setup(noise=noise, k=k, sensors=sensors, ring_radius=ring_radius, arc=arc)
    return setup.measure(as_source(shape), seed)


def reconstruct(
    data: Measurements | PathLike,
    method: str = Settings.method,
    *,
    truth: str | Source | None = None,
    out: PathLike | None = None,
    resume: bool = Output.resume,
    figures: bool = Output.figures,
    progress: bool = Output.progress,
    callbacks: Sequence[Any] = (),
    optimizer: Any = None,
    network: Any = None,
    penalty: Penalty | None = None,
    response: ArrayLike | PathLike | None = None,
    **settings: Any,
) -> Result:
    """Recover the source from measurements or a measurement file.

    method: "best", "levelset", "smooth", "tv", "lstsq", "imaging", "network", "paper" or "auto".
    truth: the true source, used only to score the result.
    out: a run folder for the result, figures, checkpoints and TensorBoard log. None writes nothing.
    resume: go on with the run in `out`, or return it if it is finished.
    callbacks, optimizer: for `Model.fit`, whose epochs are blocks of up to 500 steps.
    network: any Keras model from n inputs to 2 outputs, in place of the paper's. It is trained in place.
    penalty: a function of the indices (Q × n) and the complex coefficients (Q) whose value is added to the loss.
    response: the probe's response or the source's spectrum, as an array or a file: a factor for each wave number,
        or an impulse response at the sample rate of converted signals.
    settings: steps, seed, rho, centre, region, spherical_waves, calibrate, grid, modes, weight, nonnegative,
        uncertainty and, for "paper" and "network", engine, depth, width, activation and learning_rate.
    """
    misplaced = [field.name for field in fields(Reading) if field.name in settings]
    if misplaced:
        raise InputError(f"`{misplaced[0]}` is an option of `load`; call reconstruct(load(path, {misplaced[0]}=...))")
    if not isinstance(data, Measurements | str | os.PathLike):
        raise InputError("reconstruct needs a path or Measurements; wrap arrays with Measurements.from_arrays")
    with showing_progress(progress):
        measured = data if isinstance(data, Measurements) else read_measurements(Path(data), Reading())
    training = Training(callbacks=tuple(callbacks), optimizer=optimizer, network=network, penalty=penalty)
    known = None if response is None else read_response(response)
    request = Request(measured, make_settings({"method": method, **settings}), training, response=known)
    return execute(request, Output(out=out, resume=resume, figures=figures, progress=progress), truth)


def load(
    path: PathLike,
    *,
    names: Mapping[str, str] | None = None,
    sound_speed: float | None = None,
    conjugate: bool = Reading.conjugate,
    plus_f: bool = Reading.plus_f,
) -> Any:
    """A run folder as a `Result`, or a measurement file as `Measurements`. Any other folder is read as one file.

    names: the file's names for our variables, such as {"u": "pressure"}.
    sound_speed: turns a variable `frequency` into wave numbers, in units of `points` a second; in m/s if they name
        their unit.
    conjugate: the data use the time factor exp(+iωt).
    plus_f: the data solve Δu + k²u = +f.
    """
    if is_run_folder(Path(path)):
        return stored_result(Path(path))
    return read_measurements(
        Path(path), Reading(names=names, sound_speed=sound_speed, conjugate=conjugate, plus_f=plus_f)
    )


def save(item: Measurements | Result, path: PathLike) -> None:
    """Write measurements (.npz, .mat, .h5) or export a result (.mat, .vtk). Never overwrites."""
    if isinstance(item, Result):
        exports.export_result(Path(path), item)
    else:
        exports.write_measurements(Path(path), item)


def convert(
    signals: ArrayLike | PathLike,
    *,
    ring_radius: float | None = None,
    sample_rate: float | None = None,
    sound_speed: float | None = None,
    band: Sequence[float] | None = None,
    gate: Sequence[float] | None = None,
    start_time: float = Conversion.start_time,
    offset: float | None = None,
    time_axis: int | None = None,
    variable: str | None = None,
    positions: ArrayLike | PathLike | None = None,
    angles: Sequence[float] | None = None,
    frame: int | str | None = None,
) -> Measurements:
    """Turn time signals, an array or a file, into measurements of the initial pressure.

    positions: a point for each detector, as an array, a file, or a variable of the signals' file. Positions, the
        sample rate and the sound speed may be left out where the file holds them.
    ring_radius, angles: the detectors stand evenly from the first angle to the last, in degrees, or else all round.
    frame: a number that counts through all axes beyond detectors and time, or "mean".
    band: lowest and highest frequency in Hz. gate: first and last time kept, in seconds.
    start_time: the first sample's time after the pulse; the file's own if it has times.
    offset: the signals' resting level.
    time_axis: counts the axes longer than 1; by default the longest. The result's `notes` say what was chosen.
    """
    options = Conversion(
        ring_radius=ring_radius,
        sample_rate=sample_rate,
        sound_speed=sound_speed,
        band=band,
        gate=gate,
        start_time=start_time,
        offset=offset,
        time_axis=time_axis,
        variable=variable,
        positions=positions,
        angles=angles,
        frame=frame,
    )
    return read_signals(signals, options)
