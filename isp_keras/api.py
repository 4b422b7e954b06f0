"""The main public functions: `simulate`, `reconstruct`, `load`, `save` and `convert`.

Each only collects its keywords into the typed values that the command line builds from its flags, and passes them on.
Array shapes use n for the dimension (2 or 3), M for the number of wave numbers and P for the number of sensors.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from isp_keras.data.measurements import Measurements
from isp_keras.data.scattering import ScatteringData
from isp_keras.data.simulate import Sensors, Setup
from isp_keras.data.sinogram import ConversionOptions
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Penalty, Training
from isp_keras.io import exports
from isp_keras.io.measurements import LoadOptions, is_run_folder, read_measurements
from isp_keras.io.responses import read_response
from isp_keras.io.signals.reader import read_signals
from isp_keras.io.storage import PathLike
from isp_keras.methods.registry import name_and_function
from isp_keras.methods.user_function import MethodFunction
from isp_keras.result import Result
from isp_keras.runs.folder import stored_result
from isp_keras.runs.pipeline import Output, execute
from isp_keras.runs.plan import Request
from isp_keras.settings import Settings, make_settings
from isp_keras.simulation import measure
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
    incident: int | None = None,
    contrast: complex | None = None,
) -> Any:
    """Simulate noisy multi-frequency measurements of a known source or scatterer.

    The field is the volume potential u(x) = ∫ Φ_k(x, y) f(y) dy, where Φ_k is the outgoing fundamental solution, so
    Δu + k²u = −f with time factor exp(−iωt). The integral uses a quadrature rule fitted to the source, never the
    reconstruction grid, which avoids the inverse crime. The defaults are the paper's setup.

    Parameters
    ----------
    shape : str or Source
        The source f: an object built from `isp_keras.sources`, or the name of a built-in shape. The paper's shapes
        are "square", "kite", "triangle" and "square-with-hole" in 2D, and "cube", "sphere" and "pyramid" in 3D.
        `isp-keras simulate --help` lists the others.
    noise : float, default 0.1
        Relative noise level δ, from 0 to 1. The data are u + δ ‖u‖ 𝒩/‖𝒩‖ in the Frobenius norm, where the real and
        imaginary parts of each entry of 𝒩 are uniform in (−1, 1). ∂u/∂ν gets independent noise of the same level.
    seed : int, default 0
        Seed of the noise.
    k : array_like, shape (M,), optional
        The M wave numbers, in radians per unit length. The default is 10 evenly spaced values from 2 to 10.
    sensors : int, Boundary or array_like of shape (P, n), optional
        The number of sensors on the circle or sphere of radius `ring_radius`, or their positions in n = 2 or 3
        dimensions. The default is 96 in 2D and 24 × 24 in 3D; on a whole sphere the number is rounded to a square.
        Sensors that have no normals, such as a plain array of points, measure u alone.
    ring_radius : float, default 100
        Radius of the sensors' circle or sphere about the origin. A finite one is unused if `sensors` gives positions.
        `math.inf` gives the far-field pattern, as `Measurements.from_far_field` defines it; `sensors` is then the
        number of directions, or the directions themselves, as rows of unit vectors or a vector of angles.
    arc : float, optional
        A limited aperture in degrees, up to 360. The sensors then lie on an arc that runs counter-clockwise from +x
        or, in 3D, on a spherical cap of this full opening angle about −z. It cannot be combined with positions.
    incident : int, optional
        Make the shape a scatterer, and illuminate it with this number S of plane waves from all round. The field is
        that of `operators.Scattering`, on a fine grid fitted to the shape. In 3D, `k` then defaults to 2, 4 and 6.
    contrast : float or complex, optional
        The factor, 1 by default, that turns the shape into the scatterer's contrast q = ε_r − 1. If only this is given,
        `incident` is 16 in 2D and 24 in 3D.

    Returns
    -------
    Measurements or ScatteringData
        For a source, the field `u` and, if the sensors have normals, its normal derivative `dudn`. Both are complex, of
        shape (M, P), with the wave numbers in ascending order. For a scatterer, `u` has shape (M, S, P).

    Raises
    ------
    InputError
        If the shape is unknown, an option is out of range, or the source reaches beyond the sensors.

    Examples
    --------
    >>> import isp_keras as isp
    >>> isp.simulate("kite", noise=0.05, sensors=48, arc=180).u.shape
    (10, 48)
    """
    setup = Setup(
        noise=noise, k=k, sensors=sensors, ring_radius=ring_radius, arc=arc, incident=incident, contrast=contrast
    )
    return measure(setup, as_source(shape), seed)


def reconstruct(
    data: Measurements | ScatteringData | PathLike,
    method: str | MethodFunction = Settings.method,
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
    """Recover a source f from multi-frequency measurements of its field, or a contrast q from scattering data.

    The model is Δu + k²u = −f with time factor exp(−iωt). Unless you set them, the source's support, the grid and the
    regularisation parameter are chosen from the data. Lengths are in the unit of the sensors' positions, n is the
    dimension (2 or 3), and M is the number of wave numbers.

    Scattering data take the methods "neural-field", "tv", "network", "lstsq", "levelset" and "imaging", and "auto" then
    prefers the first. docs/how-to/scattering.md says how the options and their defaults differ.

    Parameters
    ----------
    data : Measurements, ScatteringData or path
        The measurements, or a file that holds them. If the file needs any option of `load`, call that first.
    method : str or callable, default "auto"
        One of the following; docs/how-to/choose-a-method.md compares them.

        - "lstsq": Tikhonov-regularised least squares, solved by conjugate gradients.
        - "tv": least squares with total-variation regularisation, solved by FISTA.
        - "smooth": the posterior mean under a Gaussian-process prior, for sources without edges.
        - "levelset": a parametric level-set fit of a few piecewise-constant shapes, by simulated annealing and
          Levenberg–Marquardt. It trains no neural network.
        - "best": "levelset" or "smooth" if the data clearly favour that prior, and otherwise a fixed blend of 40%
          "levelset", 30% "smooth" and 30% "tv". On a problem too large for the first two it takes "tv", unless
          Stein's risk estimate clearly favours "lstsq".
        - "imaging": the weighted adjoint (back-projection), with no inversion. Its values are rough.
        - "paper": the published method, a network from Fourier indices to coefficients trained on the paper's loss
          (4.1). It needs complete data on a closed boundary.
        - "network": the same network, trained on a regularised least-squares loss.
        - "neural-field": a network from position to value, trained on the data alone. The default network is an
          ensemble of small implicit networks, which suits sources with edges.
        - "points": the number, positions and strengths of point sources, fitted off the grid. `metrics["points"]` lists
          them with their standard errors.
        - "auto": as a rule, "network" for data that "paper" accepts with J (see `modes`) up to 14 in 2D or 10 in 3D,
          and for your own `network` or `penalty`; "tv" for larger problems, other data and `nonnegative`.
        - a function of your own, from a problem to an image of shape `problem.mask.shape`. The problem has the
          grid's `axes`, the region's `mask` on that grid, the field `u` of shape (M, P) with its `operator` and its
          `noise_std`, and the whole `data`; see docs/how-to/own-method.md.
    truth : str or Source, optional
        The true source, as `simulate` takes it, or the true contrast, such as ``0.5 * sources.Ball((0, 0), 1)``. It
        only scores the result and never influences the solution.
    out : path, optional
        A run folder for the result, figures, checkpoints and TensorBoard log. By default nothing is written.
    resume : bool, default False
        Continue the interrupted run in `out`, or return its result if it has finished.
    figures : bool, default True
        Save the run's figures in `out`, if that is given.
    progress : bool, default False
        Show progress bars.
    callbacks : sequence of keras.callbacks.Callback, default ()
        Callbacks for `Model.fit`, whose epochs are blocks of up to 500 training steps. They apply to "paper",
        "network" and "neural-field", and to "levelset", which reports its search to them.
    optimizer : keras.optimizers.Optimizer or str, optional
        Replaces Adam in "paper", "network" and "neural-field". It is copied, so one object can serve many runs.
    network : keras.Model, optional
        Replaces the built-in network, and is trained in place, starting from its current weights. For "paper" and
        "network" it maps the n components of a Fourier index j to the real and imaginary parts of f̂(j). Those outputs
        are rescaled, so they must be unbounded, and "network" feeds it only one of each pair ±j. For "neural-field" it
        maps a position, from the region's centre and in units of ρ, to one value, which a trained factor multiplies.
    penalty : callable, optional
        An extra loss term for "paper" and "network", written in TensorFlow operations. `penalty(indices,
        coefficients)` receives the Q Fourier indices, shape (Q, n), and their complex coefficients, shape (Q,), and
        returns a real scalar.
    response : array_like or path, optional
        A known transfer function that multiplies the field, such as the probe's response or the source's spectrum.
        It is one complex factor per wave number, shape (M,), or, for data from `convert`, a real impulse response at
        the signals' sample rate. If the wave numbers were not given in increasing order, the factors may follow either
        order, and the one that fits the data is taken. docs/formats.md lists the forms that a file may take.
    **settings
        Any of the options under Other Parameters.

    Returns
    -------
    Result
        The source on a grid, its Fourier coefficients, and the metrics and warnings by which to judge it.

    Other Parameters
    ----------------
    rho : float, optional
        Radius ρ of a ball that contains the source's support. By default it is estimated from the data.
    centre : sequence of float, length n, optional
        Centre of that ball. By default it is estimated from the data.
    region : sequence of float, length 2n, optional
        A box that contains the support, in place of `rho` and `centre`: (xmin, xmax, ymin, ymax) and, in 3D, zmin and
        zmax. ρ is then half of its longest side. If none of the three is given and the data hold a field of view,
        that becomes the box. "paper" needs a ball.
    grid : int, optional
        Number N of grid points along each axis, which must be even. The grid spans centre + [−R, R) with R = 2ρ. The
        default is 64, or about 3J if that is more.
    modes : int, optional
        Truncation index J of the Fourier series, whose indices run over [−J+1, J]ⁿ. The default is the first integer
        above k_max R/π.
    weight : float, default 1
        Factor on the regularisation parameter that is chosen from the data; for "levelset", on its complexity
        penalty, and for "points", on the Δχ² that a point must gain. Larger values give a simpler image, and smaller
        ones a sharper and noisier one. "paper" and "imaging" have no such parameter.
    nonnegative : bool, default False
        Impose f ≥ 0. Only "tv", "neural-field", "levelset" and "best" can. On a complex source, it holds for both
        parts.
    complex_valued : bool, default False
        Seek a source with an imaginary part. "imaging", "lstsq", "tv", "network", "neural-field", "points" and your own
        function can, and "auto" then takes "tv". Such a source needs sensors all round it, and absorbs a common phase.
    steps : int, optional
        The number of training steps for "paper" (default 50,000), "network" (3,000) and "neural-field" (600), the
        number of annealing proposals for "levelset" (1,600), or the iteration limit for "lstsq" (5,000) and "tv"
        (3,000). "best" passes it to "levelset" or, on a large problem, to "tv" and "lstsq". For "points" it is the
        greatest number of points (30).
    seed : int, default 0
        Seed of the network's initial weights, the random choices of "levelset" and "best", and the noise draws of
        `uncertainty`.
    uncertainty : bool, default False
        Also map the noise sensitivity: the pointwise standard deviation over 64 more solves with fresh noise of the
        estimated level (a parametric bootstrap). It is no error bar, as it leaves out the method's bias. "smooth" gives
        its posterior standard deviation instead.
    spherical_waves : bool, default False
        Use the 3D fundamental solution for 2D data: the sensors and the source lie in a plane, but the waves spread
        in space, as in a scanner that images one slice.
    calibrate : str or sequence of str, optional
        Instrument errors to estimate along with the source (self-calibration): any of "phase" (a common phase
        offset), "delay" (a common time delay) and "speed" (the sound speed). A string separates them with commas.
    engine : {"fft", "full"}, default "fft"
        Where "paper" and "network" evaluate their loss: "fft" on a reduced grid, and "full" on the whole grid, which
        is slower. For "paper", "full" is equation (4.1) as written, and "fft" gives the same loss.
    depth : int, default 4
        Number of hidden layers of the network in "paper" and "network".
    width : int, default 64
        Number of neurons in each hidden layer.
    activation : str, default "tanh"
        Keras name of the hidden layers' activation function.
    learning_rate : float, optional
        Adam's learning rate for "paper" (default 0.001), or the peak of its schedule for "network" (0.01) and
        "neural-field" (0.06, or 0.003 for your own `network`).

    Raises
    ------
    InputError
        If the data or an option cannot be used, the problem exceeds a size limit, or `out` already holds a run and
        `resume` is False. An option that the method cannot honour is refused too, except that `weight`, `engine`,
        `depth`, `width`, `activation` and `learning_rate` are ignored with a warning.
    DivergenceError
        If a network's training diverges.

    Examples
    --------
    >>> import isp_keras as isp
    >>> result = isp.reconstruct(isp.simulate("kite"), "tv", truth="kite", rho=1, centre=(0, 0))
    >>> result.source.shape
    (64, 64)
    """
    misplaced = [field.name for field in fields(LoadOptions) if field.name in settings]
    if misplaced:
        raise InputError(f"`{misplaced[0]}` is an option of `load`; call reconstruct(load(path, {misplaced[0]}=...))")
    if not isinstance(data, Measurements | ScatteringData | str | os.PathLike):
        raise InputError("reconstruct needs a path or Measurements; wrap arrays with Measurements.from_arrays")
    with showing_progress(progress):
        measured = read_measurements(Path(data), LoadOptions()) if isinstance(data, str | os.PathLike) else data
    name, function = name_and_function(method)
    training = Training(
        callbacks=tuple(callbacks), optimizer=optimizer, network=network, penalty=penalty, function=function
    )
    known_response = None if response is None else read_response(response)
    request = Request(measured, make_settings({"method": name, **settings}), training, response=known_response)
    return execute(request, Output(out=out, resume=resume, figures=figures, progress=progress), truth)


def load(
    path: PathLike,
    *,
    names: Mapping[str, str] | None = None,
    sound_speed: float | None = None,
    conjugate: bool = LoadOptions.conjugate,
    plus_f: bool = LoadOptions.plus_f,
) -> Any:
    """Read measurements from a file, or a result from a run folder.

    docs/formats.md lists the file formats, variable names and units that are recognised. The keyword options apply
    only to measurements.

    Parameters
    ----------
    path : path
        A run folder or a measurement file. Any other folder is read as one set of measurements, with a file for each
        frequency.
    names : mapping of str to str, optional
        The file's name for each variable that is not recognised by itself, such as {"u": "pressure"}.
    sound_speed : float, optional
        The speed c that converts the file's `frequency`, in Hz, to wave numbers k = 2π·frequency/c. It is in the
        length unit of `points` per second, or in m/s if the file states that unit. It overrides a stored speed.
    conjugate : bool, default False
        The file uses the time factor exp(+iωt). Its data are conjugated to match this package's exp(−iωt).
    plus_f : bool, default False
        The file's data solve Δu + k²u = +f. They are negated to match this package's Δu + k²u = −f.

    Returns
    -------
    Measurements, ScatteringData or Result
        A `Result` for a run folder, `ScatteringData` for a file with incident waves, and otherwise `Measurements`. The
        data's `notes` record what was converted, assumed or left unused. A loaded `Result` has no `network`, so that it
        opens without TensorFlow; give the folder's `network.keras` to `keras.saving.load_model`.

    Raises
    ------
    InputError
        If the file is missing, damaged, ambiguous or past a size limit.
    """
    if is_run_folder(Path(path)):
        return stored_result(Path(path))
    return read_measurements(
        Path(path), LoadOptions(names=names, sound_speed=sound_speed, conjugate=conjugate, plus_f=plus_f)
    )


def save(item: Measurements | ScatteringData | Result, path: PathLike) -> None:
    """Write measurements to a file, or export a result for another program.

    Parameters
    ----------
    item : Measurements, ScatteringData or Result
        What to write.
    path : path
        A new file, whose suffix selects the format: .npz, .mat or .h5 (also .hdf5 or .hdf) for measurements, and
        .mat or .vtk for a result. To store a result that `load` can read back, give `out` to `reconstruct` instead.

    Raises
    ------
    InputError
        If the suffix is not one of these, or the file exists. Nothing is ever overwritten.
    """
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
    start_time: float = ConversionOptions.start_time,
    offset: float | None = None,
    time_axis: int | None = None,
    variable: str | None = None,
    positions: ArrayLike | PathLike | None = None,
    angles: Sequence[float] | None = None,
    frame: int | str | None = None,
    names: Mapping[str, str] | None = None,
) -> Measurements:
    """Convert photoacoustic time signals to measurements whose source is the initial pressure.

    Each detector's pressure p(t) becomes u(k) = (i/k) ∫ p(t) exp(ikct) c dt, where c is the sound speed. The
    detectors' positions, the sample rate and the sound speed are needed, but may be left out if the file holds them.
    docs/how-to/time-signals.md describes how each default is chosen.

    Parameters
    ----------
    signals : array_like or path
        A real array, or a file that holds one, with an axis of time and an axis of detectors, or two for a raster scan,
        in any order. Any further axes hold frames, such as repeats or optical wavelengths. A folder is read as one
        numbered file for each detector.
    ring_radius : float, optional
        Radius of a circle about the origin on which the detectors stand. Unless `angles` or the file says otherwise,
        they are taken to be evenly spaced round all of it, counter-clockwise from +x.
    sample_rate : float, optional
        Sample rate in Hz.
    sound_speed : float, optional
        Sound speed in the positions' length unit per second, or in m/s if the file states that unit.
    band : (float, float), optional
        Lowest and highest frequency to keep, in Hz. By default the band is chosen from the signals' spectrum, the
        sample rate and the detectors' spacing.
    gate : (float, float), optional
        First and last time to keep, in seconds. The default is the whole record, less an early trigger burst.
    start_time : float, optional
        Time of the first sample after the excitation pulse, in seconds. The default is the file's own, or else 0.
    offset : float, optional
        Constant baseline (DC offset) to subtract. By default it is measured before the sound arrives.
    time_axis : int, optional
        Which axis is time, counting from 0 among the axes longer than 1. The default is the axis that the file's
        times run along, or else the longest that is not the detectors'.
    variable : str, optional
        Name of the array of signals, if the file holds several.
    positions : array_like of shape (P, n), path or str, optional
        The detectors' positions: an array, a file, or the name of a variable in the signals' file. Those of an A × B
        raster scan may have shape (A, B, n). It cannot be combined with `ring_radius` or `angles`.
    angles : (float, float), optional
        Angles of the first and the last detector on the circle of `ring_radius`, in degrees from +x, with the others
        evenly spaced between them. Decreasing angles run clockwise.
    frame : int or "mean", optional
        Which frame to use, counting from 0 through all further axes with the last running fastest; or "mean" for
        their average. It is required if there are such axes.
    names : mapping of str to str, optional
        The file's name for each variable that is not recognised by itself, such as {"start_time": "tDelay"}. The keys
        are "sample_rate", "dt", "start_time", "time", "sound_speed", those of the positions as in `load`, "mask" for
        k-Wave's binary sensor mask, and "dx", "dy" and "dz" for the steps of a mask or a raster scan.

    Returns
    -------
    Measurements
        The field `u`, complex, of shape (M, P) for M wave numbers and P detectors. Its `notes` record each choice
        that was made.

    Raises
    ------
    InputError
        If the signals cannot be read, options conflict, or the positions, sample rate or sound speed are unknown.
    """
    options = ConversionOptions(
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
    return read_signals(signals, options, names)
