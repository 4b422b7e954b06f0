"""The flags of the `isp-keras` commands.

Each command has a function of the same name, which adds its flags to a parser. A help text ends with the default in
brackets. Defaults and lists of names are read from the dataclasses and registries, so that the help stays in step.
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
from isp_keras.methods.registry import METHODS, method_names
from isp_keras.settings import AUTO, CALIBRATION_NAMES, PAPER_GRID, PAPER_RHO, Settings
from isp_keras.simulation import DEFAULT_WAVES
from isp_keras.sources.phantoms import GALLERY, PAPER_SHAPES, SPECIAL_SOURCES, STANDARD_PHANTOMS
from isp_keras.studies.experiments import DEFAULT_METHOD
from isp_keras.studies.reproduce import SEEDS
from isp_keras.studies.sweep import SweepAxes

# Descriptions of defaults that several help texts share.
_FROM_THE_DATA = "found from the data"
_INFINITE_RADIUS = f"inf gives the far-field pattern ({Setup.ring_radius:g})"
_PAPER_SENSOR_COUNTS = f"{PAPER_SENSORS[2]} in 2D, {PAPER_SENSORS[3]} in 3D"
_WAVE_COUNTS = f"{DEFAULT_WAVES[2]} in 2D, {DEFAULT_WAVES[3]} in 3D"


def run(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras run`."""
    _add_shape(parser)
    script(parser)


def script(parser: ArgumentParser) -> None:
    """Add the flags of an experiment script, which are those of `isp-keras run` without the shape."""
    _add_out(parser, "run folder (runs/SHAPE-METHOD-seedN)")
    _add_setup(parser)
    _add_solver(parser, f"{DEFAULT_METHOD}, or {AUTO} for a scatterer", rho=f"{PAPER_RHO:g}", centre="the origin")


def reproduce(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras reproduce`."""
    _add_out(parser, "folder (runs/reproduce, or runs/reproduce-quick)")
    _add_study(parser, "the paper's seven", "all that fit the data", f"the first {SEEDS[2]} in 2D, {SEEDS[3]} in 3D")
    parser.add_argument("--quick", action="store_true", help="one seed and fewer steps: about two minutes")


def simulate(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras simulate`."""
    _add_out(parser, f"a {_or_list(measurement_writers())} file (SHAPE.npz)")
    _add_shape(parser)
    _add_setup(parser)
    parser.add_argument("--seed", type=int, help=f"seed of the noise ({Settings.seed})")


def reconstruct(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras reconstruct`."""
    _add_out(parser, "run folder (runs/FILE-METHOD)")
    files = f"{readable_names()}, with the Institut Fresnel's tables; or a folder with a file for each frequency"
    parser.add_argument("file", type=Path, help=files)
    _add_solver(parser, Settings.method, rho=_FROM_THE_DATA, centre=_FROM_THE_DATA)
    add = parser.add_argument_group("reading the file").add_argument
    add("--names", type=_parse_names, metavar="OURS=THEIRS,…", help="the file's variable names, such as u=pressure")
    add(
        "--sound-speed",
        type=float,
        help="turns frequencies in Hz into wave numbers; in the points' unit a second, or m/s if they name one",
    )
    add("--conjugate", action="store_true", help="the data use the time factor exp(+iωt)")
    add("--plus-f", action="store_true", help="the data solve Δu + k²u = +f")
    add("--spherical-waves", action="store_true", help="sensors and source lie in a plane, but waves spread in 3D")
    add(
        "--far-field",
        action="store_true",
        help="take ∂u/∂ν = iku, as the paper does for distant sensors. A far-field pattern needs no flag, only "
        "`directions` in place of `points`",
    )
    add = parser.add_argument_group("the instrument").add_argument
    add("--calibrate", metavar="NAMES", help=f"fit these to the data: any of {','.join(CALIBRATION_NAMES)} (none)")
    add("--response", type=Path, metavar="FILE", help="a known factor for each wave number, or an impulse response")


def convert(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras convert`."""
    _add_out(parser, "file (FILE-measurements.npz)")
    add = parser.add_argument
    add(
        "file",
        type=Path,
        help=f"{readable_names()}, with IPASC's form of HDF5; or a folder with a file for each detector",
    )
    add("--positions", metavar="FILE_OR_VARIABLE", help="a point for each detector, in 2D or 3D (the file's own)")
    add("--ring-radius", type=float, help="or else the detectors stand evenly on this ring, counter-clockwise from +x")
    add("--angles", type=float, nargs=2, metavar=("FIRST", "LAST"), help="on that ring, in degrees (a full turn)")
    add("--sample-rate", type=float, help="in Hz (the file's own)")
    add("--sound-speed", type=float, help="in the positions' unit a second, or m/s if they name one (the file's own)")
    add("--frame", type=_parse_frame, metavar="INDEX", help=f"counts through any further axes from 0; or {MEAN_FRAME}")
    add("--band", type=float, nargs=2, metavar=("FMIN", "FMAX"), help="in Hz (from the signal and the sampling)")
    add("--gate", type=float, nargs=2, metavar=("TMIN", "TMAX"), help="seconds to keep (all but a trigger burst)")
    add("--start-time", type=float, help="seconds from the pulse to the first sample (the file's own, or 0)")
    add("--offset", type=float, help="resting level to subtract (measured before the sound arrives)")
    add("--time-axis", type=int, help="counts the axes longer than 1 (the longest)")
    add("--variable", help="the matrix to read, if the file holds several")
    add("--names", type=_parse_names, metavar="OURS=THEIRS,…", help="its other variables, such as start_time=delay")


def plot(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras plot`."""
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--pdf", action="store_true", help="also save each figure as a PDF, for a paper")


def export(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras export`."""
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("file", type=Path, metavar="FILE", help=f"a new {_or_list(result_writers())} file")


def sweep(parser: ArgumentParser) -> None:
    """Add the arguments of `isp-keras sweep`."""
    _add_out(parser, "folder (runs/sweep)")
    _add_study(parser, f"{SweepAxes.shapes}", f"{SweepAxes.methods}", f"{SweepAxes.seeds}")
    add = parser.add_argument
    add("--noise", type=_list_of(float), help=f"comma-separated levels ({SweepAxes.noise})")
    _add_band(add)
    add(
        "--sensors",
        type=_list_of(_parse_sensors),
        help=f"comma-separated numbers, or files of points ({_PAPER_SENSOR_COUNTS})",
    )
    add("--arc", type=_list_of(float), metavar="DEGREES", help="comma-separated arcs or caps (all round)")
    add("--ring-radius", type=_list_of(float), help=f"comma-separated; {_INFINITE_RADIUS}")
    add("--incident", type=_list_of(int), help="comma-separated numbers of plane waves; makes the shapes scatterers")
    add("--contrast", type=_list_of(_parse_number), help="comma-separated factors from a shape to its ε_r − 1")
    add("--modes", type=_list_of(int), help="comma-separated values of J (the paper's)")
    add("--weight", type=_list_of(float), help=f"comma-separated factors on the regularisation ({Settings.weight:g})")
    add("--nonnegative", action="store_true", help="seek a source or a contrast that is ≥ 0")
    add("--complex-valued", action="store_true", help="seek a source with an imaginary part")
    add("--activation", type=_list_of(str), help=f"comma-separated, for the networks ({Settings.activation})")
    add("--learning-rate", type=_list_of(float), help="comma-separated, for the networks (the method's own)")
    _add_no_figures(parser)


def _add_out(parser: ArgumentParser, help_text: str) -> None:
    parser.add_argument("--out", type=Path, help=help_text)


def _add_no_figures(parser: ArgumentParser) -> None:
    parser.add_argument("--no-figures", dest="figures", action="store_false", help="draw nothing")


def _add_shape(parser: ArgumentParser) -> None:
    paper, standard, others = map(_or_list, (PAPER_SHAPES, STANDARD_PHANTOMS, GALLERY | SPECIAL_SOURCES))
    parser.add_argument("shape", help=f"the paper's {paper}; the literature's {standard}; or {others}")


def _add_setup(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("the data").add_argument
    _add_band(add)
    add("--noise", type=float, help=f"relative noise; 0.1 is 10%% ({Setup.noise})")
    add("--sensors", type=_parse_sensors, help=f"their number, or a file of points ({_PAPER_SENSOR_COUNTS})")
    add("--arc", type=float, metavar="DEGREES", help="put them on an arc from +x, or a cap about −z (all round)")
    add("--ring-radius", type=float, help=f"radius of the sensors' circle or sphere; {_INFINITE_RADIUS}")
    add = parser.add_argument_group("scattering: either flag makes the shape a medium, and not a source").add_argument
    add("--incident", type=int, metavar="COUNT", help=f"plane waves from all round ({_WAVE_COUNTS})")
    add("--contrast", type=_parse_number, metavar="VALUE", help="ε_r − 1 is the shape times this, such as 1+0.2j (1)")


def _add_band(add: Callable[..., Action]) -> None:
    paper = f"{PAPER_WAVE_NUMBERS[0]:g} {PAPER_WAVE_NUMBERS[-1]:g} {len(PAPER_WAVE_NUMBERS)}"
    metavar = ("KMIN", "KMAX", "COUNT")
    add("--k", action=_BandAction, type=float, nargs=3, metavar=metavar, help=f"evenly spaced wave numbers ({paper})")


def _add_solver(parser: ArgumentParser, method: str, rho: str, centre: str) -> None:
    """Add the flags that control a reconstruction. The three strings describe the defaults in the help."""
    parser.set_defaults(progress=True)
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run")
    _add_no_figures(parser)
    nonnegative, complex_valued = (
        _or_list(name for name, row in METHODS.items() if option in row.options)
        for option in ("nonnegative", "complex_valued")
    )
    add = parser.add_argument_group("the method").add_argument
    add("--method", help=f"{_or_list(method_names())} ({method})")
    add("--steps", type=int, help=_steps_help())
    add("--seed", type=int, help=f"seed of everything random ({Settings.seed})")
    add("--rho", type=float, help=f"radius of a ball that holds the source ({rho})")
    add("--centre", type=float, nargs="+", metavar="X", help=f"centre of that ball ({centre})")
    add("--region", type=float, nargs="+", metavar="X", help="a box in its place: XMIN XMAX YMIN YMAX [ZMIN ZMAX]")
    add("--grid", type=int, help=f"points an axis across 4ρ ({PAPER_GRID}, or more for short waves)")
    add("--modes", type=int, help="J: coefficients run over [−J+1, J] (just above k·2ρ/π, or the paper's in its setup)")
    add(
        "--nonnegative",
        action="store_true",
        help=f"the source is known to be ≥ 0 ({nonnegative}; for a scatterer, network too)",
    )
    add("--complex-valued", action="store_true", help=f"the source has an imaginary part ({complex_valued} only)")
    add(
        "--uncertainty",
        action="store_true",
        help=f"also map the noise sensitivity, by {UNCERTAINTY_DRAWS} more solves; it omits the method's bias, and is "
        "no error bar. smooth maps its posterior standard deviation instead",
    )
    add("--weight", type=float, metavar="FACTOR", help=f"scales the regularisation from the data ({Settings.weight:g})")
    add("--learning-rate", type=float, metavar="RATE", help="Adam's, or its peak under a schedule (the method's own)")
    add = parser.add_argument_group("the networks of paper and network").add_argument
    add("--engine", help=f"fft, or full for the slow loss as written ({Settings.engine})")
    add("--depth", type=int, help=f"hidden layers ({Settings.depth})")
    add("--width", type=int, help=f"neurons a layer ({Settings.width})")
    add("--activation", help=f"of the hidden layers, by its name in Keras ({Settings.activation})")


def _steps_help() -> str:
    lengths = {name: f"{name} {method.training.full}" for name, method in METHODS.items() if method.training}
    annealing = ", ".join(lengths.pop(method.name) for method in (LEVELSET, BEST))
    training = ", ".join(lengths.values())
    return (
        f"training steps ({training}), annealing moves ({annealing}), the most points, or else the iteration limit; "
        "scattering data have defaults of their own"
    )


def _add_study(parser: ArgumentParser, shapes: str, methods: str, seeds: str) -> None:
    """Add the flags that `sweep` and `reproduce` share. The three strings describe the defaults in the help."""
    parser.set_defaults(progress=True)
    add = parser.add_argument
    add("--shapes", type=_list_of(str), help=f"comma-separated ({shapes})")
    add("--methods", type=_list_of(str), help=f"comma-separated ({methods})")
    add("--seeds", type=_list_of(int), help=f"comma-separated ({seeds})")
    add("--steps", type=int, help="steps of each run (the method's own)")
    add("--workers", type=int, help="local processes (one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add("--resume", action="store_true", help="do only the runs that are missing")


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
        raise ArgumentTypeError(f"{text} is no number such as 0.5 or 1+0.2j") from None
    return value if value.imag else value.real


def _parse_frame(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _parse_names(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(ours.strip() and theirs.strip() for ours, _, theirs in pairs):
        raise ArgumentTypeError("write OURS=THEIRS pairs, such as u=pressure,points=xyz")
    return {ours.strip().lower().replace("-", "_"): theirs.strip() for ours, _, theirs in pairs}
