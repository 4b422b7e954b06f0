"""The flags of the `isp-keras` commands.

Each command has a function of the same name, which adds its flags to a parser. Defaults and lists of names are read
from the dataclasses and registries, so that the help stays in step.
"""

import re
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from isp_keras import limits
from isp_keras.data.sensors import PAPER_SENSORS
from isp_keras.data.simulate import PAPER_WAVE_NUMBERS, Setup
from isp_keras.data.sinogram import MEAN_FRAME
from isp_keras.diagnostics.solution import UNCERTAINTY_DRAWS
from isp_keras.io.formats.registry import measurement_writers, readable_names, result_writers
from isp_keras.methods.best import BEST
from isp_keras.methods.levelset.method import LEVELSET
from isp_keras.methods.registry import BASELINE, METHODS
from isp_keras.settings import AUTO, CALIBRATION_NAMES, PAPER_GRID, PAPER_RHO, Settings
from isp_keras.simulation import DEFAULT_WAVES
from isp_keras.sources.phantoms import GALLERY, PAPER_SHAPES, SPECIAL_SOURCES, STANDARD_PHANTOMS
from isp_keras.studies.experiments import DEFAULT_METHOD
from isp_keras.studies.reproduce import SEEDS, default_methods
from isp_keras.studies.sweep import SweepAxes

_AddArgument = Callable[..., Action]

# Descriptions of defaults that several help texts share.
_FROM_THE_DATA = "estimated from the data"
_FROM_THE_FILE = "read from the file"
_PER_METHOD = "set by the method"
_PAPER_SENSOR_COUNTS = f"{PAPER_SENSORS[2]} in 2D, {PAPER_SENSORS[3]} in 3D"
_SPEED_UNIT = "in the positions' length unit per second, or in m/s if the file names that unit"


def run(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras run`."""
    _add_shape(parser)
    script(parser)


def script(parser: ArgumentParser) -> None:
    """Add the flags of an experiment script, which are those of `isp-keras run` without the shape."""
    _add_out(parser, "the run folder", "runs/SHAPE-METHOD-seedN")
    _add_setup(parser)
    _add_solver(parser, f"{DEFAULT_METHOD}, or {AUTO} for a scatterer", rho=f"{PAPER_RHO:g}", centre="the origin")


def reproduce(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras reproduce`."""
    _add_out(parser, "the folder for the report and its runs", "runs/reproduce, or runs/reproduce-quick")
    parser.add_argument("--quick", action="store_true", help="use one seed and fewer steps, which takes a few minutes")
    methods = f"{','.join(default_methods())}; {BASELINE.name} always runs, as the baseline"
    _add_study(parser, "the paper's seven", methods, f"the first {SEEDS[2]} in 2D, {SEEDS[3]} in 3D")


def simulate(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras simulate`."""
    _add_out(parser, f"a new {_or_list(measurement_writers())} file", "SHAPE.npz")
    _add_shape(parser)
    _add_setup(parser)
    parser.add_argument("--seed", type=int, help=_help("the seed of the noise", Settings.seed))


def reconstruct(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras reconstruct`."""
    _add_out(parser, "the run folder", "runs/FILE-METHOD")
    files = f"{readable_names()}, including the Institut Fresnel's tables; or a folder with a file for each frequency"
    parser.add_argument("file", type=Path, help=f"the measurements: {files}")
    _add_solver(parser, Settings.method, rho=_FROM_THE_DATA, centre=_FROM_THE_DATA)
    add = parser.add_argument_group("reading the file").add_argument
    _add_names(add, "u=pressure,points=xyz")
    add("--sound-speed", type=float, metavar="C", help=f"the wave speed, for a file with frequencies; {_SPEED_UNIT}")
    add("--conjugate", action="store_true", help="the data use the time factor exp(+iωt) instead of exp(−iωt)")
    add("--plus-f", action="store_true", help="the data solve Δu + k²u = +f instead of −f")
    add("--spherical-waves", action="store_true", help="sensors and source lie in a plane, but the waves spread in 3D")
    add(
        "--far-field",
        action="store_true",
        help="approximate ∂u/∂ν by iku, as the paper does for distant sensors. A far-field pattern needs no flag, only "
        "`directions` in place of `points`",
    )
    add = parser.add_argument_group("correcting for the instrument").add_argument
    add(
        "--calibrate",
        metavar="NAMES",
        help=f"instrument errors to estimate along with the source: any of {','.join(CALIBRATION_NAMES)}",
    )
    add(
        "--response",
        type=Path,
        metavar="FILE",
        help="the probe's known transfer function: a factor for each wave number, or an impulse response",
    )


def convert(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras convert`."""
    _add_out(parser, "a new measurement file", "FILE-measurements.npz")
    files = f"{readable_names()}, including IPASC files; or a folder with a file for each detector"
    parser.add_argument("file", type=Path, help=f"the signals: {files}")
    add = parser.add_argument_group("the instrument").add_argument
    add("--positions", metavar="FILE_OR_VARIABLE", help=_help("the detectors' positions, in 2D or 3D", _FROM_THE_FILE))
    add("--ring-radius", type=float, metavar="R", help="the detectors are evenly spaced on a circle of this radius")
    angles = _help(
        "the first and last detector's angle on that circle, in degrees", "all round, counter-clockwise from +x"
    )
    add("--angles", type=float, nargs=2, metavar=("FIRST", "LAST"), help=angles)
    add("--sample-rate", type=float, metavar="HZ", help=_help("samples per second", _FROM_THE_FILE))
    add("--sound-speed", type=float, metavar="C", help=_help(f"the sound speed, {_SPEED_UNIT}", _FROM_THE_FILE))
    add = parser.add_argument_group("processing the signals").add_argument
    band = _help("the frequencies to keep, in Hz", "chosen from the spectrum and the sampling")
    add("--band", type=float, nargs=2, metavar=("FMIN", "FMAX"), help=band)
    gate = _help("the time window to keep, in seconds", "all but a trigger burst")
    add("--gate", type=float, nargs=2, metavar=("TMIN", "TMAX"), help=gate)
    start = _help("the time of the first sample after the pulse", f"{_FROM_THE_FILE}, or 0")
    add("--start-time", type=float, metavar="SECONDS", help=start)
    add("--offset", type=float, help=_help("the DC offset to subtract", "measured before the sound arrives"))
    add = parser.add_argument_group("reading the file").add_argument
    add("--variable", metavar="NAME", help="the array of signals, if the file holds several")
    axis = _help("which axis is time, counting from 0 among those longer than 1", "the longest")
    add("--time-axis", type=int, metavar="AXIS", help=axis)
    frame = f"which frame to use if there are further axes, counting from 0; or {MEAN_FRAME}, for their average"
    add("--frame", type=_parse_frame, metavar="INDEX", help=frame)
    _add_names(add, "start_time=delay")


def plot(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras plot`."""
    _add_run_folder(parser)
    parser.add_argument("--pdf", action="store_true", help="also save each figure as a PDF, for publication")


def export(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras export`."""
    _add_run_folder(parser)
    parser.add_argument("file", type=Path, metavar="FILE", help=f"a new {_or_list(result_writers())} file")


def sweep(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras sweep`."""
    _add_out(parser, "the folder for the tables, figures and runs", "runs/sweep")
    _add_no_figures(parser)
    add = _add_study(parser, f"{SweepAxes.shapes}", f"{SweepAxes.methods}", f"{SweepAxes.seeds}")
    add("--noise", type=_list_of(float), help=_help("relative noise levels", SweepAxes.noise))
    sensors = _help("numbers of sensors, or files of their positions", _PAPER_SENSOR_COUNTS)
    add("--sensors", type=_list_of(_parse_sensors), help=sensors)
    add("--arc", type=_list_of(float), metavar="DEGREES", help=_help("apertures", 360))
    radii = _help("radii of the sensors' circle or sphere; inf gives the far-field pattern", f"{Setup.ring_radius:g}")
    add("--ring-radius", type=_list_of(float), metavar="R", help=radii)
    add("--incident", type=_list_of(int), help="numbers of incident plane waves, which make the shapes scatterers")
    add("--contrast", type=_list_of(_parse_number), help="factors that turn a shape into the contrast ε_r − 1")
    add("--modes", type=_list_of(int), metavar="J", help=_help("highest Fourier indices", "the paper's"))
    add("--weight", type=_list_of(float), help=_help("factors on the regularisation", f"{Settings.weight:g}"))
    add("--activation", type=_list_of(str), help=_help("activation functions of the networks", Settings.activation))
    add("--learning-rate", type=_list_of(float), metavar="RATE", help=_help("learning rates", _PER_METHOD))
    add = parser.add_argument_group("the same for every run").add_argument
    _add_band(add)
    add("--nonnegative", action="store_true", help="constrain the source or contrast to be ≥ 0")
    add("--complex-valued", action="store_true", help="seek a source or contrast with an imaginary part")


def _help(text: str, default: object) -> str:
    return f"{text} (default: {default})"


def _add_out(parser: ArgumentParser, text: str, default: str) -> None:
    parser.add_argument("--out", type=Path, metavar="PATH", help=_help(text, default))


def _add_run_folder(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the folder of a finished run")


def _add_no_figures(parser: ArgumentParser) -> None:
    parser.add_argument("--no-figures", dest="figures", action="store_false", help="do not save figures")


def _add_names(add: _AddArgument, example: str) -> None:
    text = f"the file's names for variables that are not recognised, such as {example}"
    add("--names", type=_parse_names, metavar="OURS=THEIRS,…", help=text)


def _add_shape(parser: ArgumentParser) -> None:
    paper, standard, others = map(_or_list, (PAPER_SHAPES, STANDARD_PHANTOMS, GALLERY | SPECIAL_SOURCES))
    parser.add_argument("shape", help=f"the paper's {paper}; the standard phantom {standard}; or {others}")


def _add_setup(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the simulated data").add_argument
    _add_band(add)
    add("--noise", type=float, help=_help("the relative noise level; 0.1 is 10%%", Setup.noise))
    sensors = _help("the number of sensors, or a file of their positions", _PAPER_SENSOR_COUNTS)
    add("--sensors", type=_parse_sensors, help=sensors)
    aperture = _help("limit the aperture to an arc from +x or, in 3D, a cap about −z", 360)
    add("--arc", type=float, metavar="DEGREES", help=aperture)
    radius = "the radius of the sensors' circle or sphere; inf gives the far-field pattern"
    add("--ring-radius", type=float, metavar="R", help=_help(radius, f"{Setup.ring_radius:g}"))
    add = parser.add_argument_group("scattering", "Either flag makes the shape a scattering medium.").add_argument
    waves = _help("the number of incident plane waves", f"{DEFAULT_WAVES[2]} in 2D, {DEFAULT_WAVES[3]} in 3D")
    add("--incident", type=int, metavar="COUNT", help=waves)
    contrast = _help("the factor that turns the shape into the contrast ε_r − 1, such as 1+0.2j", 1)
    add("--contrast", type=_parse_number, metavar="VALUE", help=contrast)


def _add_band(add: _AddArgument) -> None:
    paper = f"{PAPER_WAVE_NUMBERS[0]:g} {PAPER_WAVE_NUMBERS[-1]:g} {len(PAPER_WAVE_NUMBERS)}"
    text = _help("evenly spaced wave numbers", paper)
    add("--k", action=_BandAction, type=float, nargs=3, metavar=("KMIN", "KMAX", "COUNT"), help=text)


def _add_solver(parser: ArgumentParser, method: str, rho: str, centre: str) -> None:
    """Add the flags that control a reconstruction. The three strings describe the defaults in the help."""
    parser.set_defaults(progress=True)
    parser.add_argument("--resume", action="store_true", help="continue an interrupted run from its checkpoint")
    _add_no_figures(parser)
    nonnegative, complex_valued = (
        _or_list(name for name, row in METHODS.items() if option in row.options)
        for option in ("nonnegative", "complex_valued")
    )
    add = parser.add_argument_group("the method").add_argument
    methods = "; ".join(f"{name}: {row.label}" for name, row in METHODS.items())
    add("--method", help=_help(f"{methods}; {AUTO}: chosen to suit the data", method))
    add("--steps", type=int, help=_steps_help())
    add("--seed", type=int, help=_help("the seed of all random choices", Settings.seed))
    weight = _help("a factor on the regularisation parameter, which is chosen from the data", f"{Settings.weight:g}")
    add("--weight", type=float, metavar="FACTOR", help=weight)
    add(
        "--nonnegative",
        action="store_true",
        help=f"constrain the solution to be ≥ 0; for {nonnegative}, and for network on a scatterer",
    )
    add("--complex-valued", action="store_true", help=f"seek a solution with an imaginary part; for {complex_valued}")
    add(
        "--uncertainty",
        action="store_true",
        help=f"also map the noise sensitivity, by {UNCERTAINTY_DRAWS} more solves. It omits the method's bias, and is "
        "no error bar. smooth maps its posterior standard deviation instead",
    )
    add = parser.add_argument_group("the region and the grid").add_argument
    add("--rho", type=float, help=_help("the radius ρ of a ball that contains the support", rho))
    add("--centre", type=float, nargs="+", metavar="X", help=_help("the centre of that ball", centre))
    add(
        "--region",
        type=float,
        nargs="+",
        metavar="X",
        help="a box instead of the ball: XMIN XMAX YMIN YMAX [ZMIN ZMAX]",
    )
    grid = _help("grid points per axis, across a width of 4ρ", f"{PAPER_GRID}, or more at high frequencies")
    add("--grid", type=int, metavar="N", help=grid)
    modes = _help("truncate the Fourier series to [−J+1, J]", "just above 2ρ k_max/π, or the paper's in its setup")
    add("--modes", type=int, metavar="J", help=modes)
    add = parser.add_argument_group("the networks", "Only --learning-rate applies to neural-field.").add_argument
    rate = _help("Adam's learning rate, or the peak of its schedule", _PER_METHOD)
    add("--learning-rate", type=float, metavar="RATE", help=rate)
    add("--depth", type=int, help=_help("the number of hidden layers", Settings.depth))
    add("--width", type=int, help=_help("the number of neurons per layer", Settings.width))
    add("--activation", help=_help("the Keras name of the hidden layers' activation", Settings.activation))
    engine = "fft evaluates the loss on a reduced grid; full evaluates it on the whole grid, which is slower"
    add("--engine", help=_help(engine, Settings.engine))


def _steps_help() -> str:
    lengths = {name: f"{name} {method.training.full}" for name, method in METHODS.items() if method.training}
    annealing = ", ".join(lengths.pop(method.name) for method in (LEVELSET, BEST))
    training = ", ".join(lengths.values())
    return (
        f"the number of training steps ({training}) or annealing steps ({annealing}); for points, the most points; "
        "otherwise the iteration limit. Scattering data have other defaults"
    )


def _add_study(parser: ArgumentParser, shapes: str, methods: str, seeds: str) -> _AddArgument:
    """Add the flags that `sweep` and `reproduce` share, and return the function that adds a further list of values.

    The three strings describe the defaults in the help.
    """
    parser.set_defaults(progress=True)
    add = parser.add_argument
    add("--steps", type=int, help=_help("the number of steps of each run", _PER_METHOD))
    add("--workers", type=int, help=_help("the number of local processes", "one per core"))
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead of local processes")
    add("--resume", action="store_true", help="do only the runs that are missing or unfinished")
    add = parser.add_argument_group("what to vary", "Each takes a comma-separated list.").add_argument
    add("--shapes", type=_list_of(str), help=_help("shapes, as `isp-keras run` names them", shapes))
    add("--methods", type=_list_of(str), help=_help("methods, as `isp-keras run` names them", methods))
    add("--seeds", type=_list_of(int), help=_help("seeds of the noise and of the methods", seeds))
    return add


class _BandAction(Action):
    """The action of --k, which turns KMIN KMAX COUNT into evenly spaced wave numbers."""

    def __call__(self, parser: ArgumentParser, namespace: Namespace, values: Any, flag: str | None = None) -> None:
        lowest, highest, count = values
        if not (count.is_integer() and 1 <= count <= limits.WAVE_NUMBERS):
            parser.error(f"--k needs a whole COUNT from 1 to {limits.WAVE_NUMBERS:,}, not {count:g}")
        if not 0 < lowest <= highest < np.inf or (lowest == highest) != (count == 1):
            parser.error("--k needs 0 < KMIN < KMAX, or KMIN = KMAX with a COUNT of 1")
        setattr(namespace, self.dest, np.linspace(lowest, highest, int(count)))


def _or_list(names: Iterable[str]) -> str:
    """Join names as in "a, b or c"."""
    *leading, last = names
    return f"{', '.join(leading)} or {last}" if leading else last


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    """Return an argparse type that reads a comma-separated list of values of one `kind`."""

    def comma_separated(text: str) -> list[Any]:
        return [kind(item.strip()) for item in text.split(",")]

    comma_separated.__name__ = "comma-separated"  # argparse shows this name when a value is invalid.
    return comma_separated


def _parse_sensors(text: str) -> int | Path:
    with suppress(ValueError):
        return int(text)
    if not Path(text).exists():
        raise ArgumentTypeError(f"{text} is neither a whole number nor a file")
    return Path(text)


def _parse_number(text: str) -> complex:
    try:
        value = complex(re.sub("i$", "j", text.replace(" ", "")))
    except ValueError:
        raise ArgumentTypeError(f"{text} is not a number such as 0.5 or 1+0.2j") from None
    return value if value.imag else value.real


def _parse_frame(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _parse_names(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(ours.strip() and theirs.strip() for ours, _, theirs in pairs):
        raise ArgumentTypeError("write OURS=THEIRS pairs, such as u=pressure,points=xyz")
    return {ours.strip().lower().replace("-", "_"): theirs.strip() for ours, _, theirs in pairs}
