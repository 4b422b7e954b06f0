"""The commands and their options. An option that is left out is not passed on, so defaults stand once."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from isp_keras import __version__
from isp_keras.errors import InputError


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # No abbreviations: each would break when a later option shares its prefix.
        super().__init__(**options, allow_abbrev=False, argument_default=argparse.SUPPRESS)
        # Without this, argparse takes -1e-6 for an option.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _list_of(kind: Callable[[str], Any]) -> Callable[[str], list[Any]]:
    def comma_separated(text: str) -> list[Any]:
        return [kind(item.strip()) for item in text.split(",")]

    comma_separated.__name__ = "comma-separated"
    return comma_separated


def _names(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",")]
    if not all(ours.strip() and theirs.strip() for ours, _, theirs in pairs):
        raise argparse.ArgumentTypeError("write OURS=THEIRS pairs, such as u=pressure,points=xyz")
    return {ours.strip().lower(): theirs.strip() for ours, _, theirs in pairs}


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="isp-keras", description="Recover a wave source from multi-frequency boundary measurements.")
    parser.add_argument("--version", action="version", version=f"isp-keras {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, out: str | None) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=purpose, description=purpose)
        if out:
            added.add_argument("--out", type=Path, help=out)
        return added

    run = command(
        "run", "simulate a shape, reconstruct it, score it and draw it", "run folder (runs/SHAPE-METHOD-seedN)"
    )
    _add_simulation(run)
    _add_solver(run, "paper")

    reproduce = command("reproduce", "make the paper's tables and figures, as one report", "folder (runs/reproduce)")
    _add_study(reproduce, "the paper's seven", "all four", "five in 2D, three in 3D")
    reproduce.add_argument("--quick", action="store_true", help="one seed and short training: about two minutes")

    simulate = command("simulate", "write a measurement file for a shape", "a .npz, .mat or .h5 file (SHAPE.npz)")
    _add_simulation(simulate)
    simulate.add_argument("--seed", type=int, help="seed of the noise (0)")

    reconstruct = command("reconstruct", "recover the source from a measurement file", "run folder (runs/FILE-METHOD)")
    reconstruct.add_argument("file", type=Path, help=".npz, .mat, HDF5 or CSV")
    _add_solver(reconstruct, "auto")
    reading = reconstruct.add_argument_group("reading the file").add_argument
    reading("--names", type=_names, metavar="OURS=THEIRS,…", help="the file's variable names, such as u=pressure")
    reading("--sound-speed", type=float, help="turns frequencies in Hz into wave numbers; in the points' unit a second")
    reading("--conjugate", action="store_true", help="the data use the time factor exp(+iωt)")
    reading("--plus-f", action="store_true", help="the data solve Δu + k²u = +f")
    reading("--far-field", action="store_true", help="take ∂u/∂ν = iku, as the paper does for distant sensors")

    _add_conversion(
        command("convert", "turn a ring's time signals into a measurement file", "file (FILE-measurements.npz)")
    )

    command("plot", "draw a finished run again", None).add_argument("folder", type=Path, metavar="DIR")

    export = command("export", "write a finished run for MATLAB or ParaView", None)
    export.add_argument("folder", type=Path, metavar="DIR")
    export.add_argument("file", type=Path, metavar="FILE", help="a new .mat or .vtk file")

    sweep = command("sweep", "run shapes × methods × noise levels × seeds", "folder (runs/sweep)")
    _add_study(sweep, "kite", "tv", "0")
    sweep.add_argument("--noise", type=_list_of(float), help="comma-separated levels (0.1)")
    sweep.add_argument("--modes", type=_list_of(int), help="comma-separated values of J (the paper's)")
    sweep.add_argument("--no-figures", dest="figures", action="store_false", help="draw nothing")
    return parser


def _add_simulation(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "shape",
        help="the paper's square, kite, triangle, square-with-hole, cube, sphere or pyramid; "
        "or bump, dipole, terraces, islands, off-centre, bar, bump-3d or pair-3d",
    )
    add = parser.add_argument_group("the data").add_argument
    add("--noise", type=float, help="relative noise; 0.1 is 10%% (0.1)")
    add("--sensors", type=int, help="number of sensors (96 in 2D, 576 in 3D)")
    add("--ring-radius", type=float, help="radius of the sensors' circle or sphere (100)")


def _add_solver(parser: argparse.ArgumentParser, method: str) -> None:
    parser.add_argument("--resume", action="store_true", help="go on with an interrupted run")
    parser.add_argument("--no-figures", dest="figures", action="store_false", help="draw nothing")
    found = "1" if method == "paper" else "found from the data"
    add = parser.add_argument_group("the method").add_argument
    add("--method", default=method, help=f"paper, network, lstsq, tv or auto ({method})")
    add("--steps", type=int, help="training steps (paper 50000, network 3000), or the limit for lstsq and tv")
    add("--seed", type=int, help="seed of everything random (0)")
    add("--rho", type=float, help=f"radius of a ball that holds the source ({found})")
    add(
        "--centre", type=float, nargs="+", metavar="X", help=f"centre of that ball ({found.replace('1', 'the origin')})"
    )
    add("--grid", type=int, help="points an axis across 4ρ (64, or more for short waves)")
    add("--modes", type=int, help="J: coefficients run over [−J+1, J] (just above k·2ρ/π)")
    add("--nonnegative", action="store_true", help="the source is known to be ≥ 0 (tv only)")
    add("--uncertainty", action="store_true", help="also map the deviation due to noise, by 64 more solves")
    add("--engine", help="fft, or full for the slow reference grid (fft)")
    add("--depth", type=int, help="hidden layers (4)")
    add("--width", type=int, help="neurons a layer (64)")


def _add_study(parser: argparse.ArgumentParser, shapes: str, methods: str, seeds: str) -> None:
    add = parser.add_argument
    add("--shapes", type=_list_of(str), help=f"comma-separated ({shapes})")
    add("--methods", type=_list_of(str), help=f"comma-separated ({methods})")
    add("--seeds", type=_list_of(int), help=f"comma-separated ({seeds})")
    add("--steps", type=int, help="steps of each run (the method's own)")
    add("--workers", type=int, help="local processes (one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler instead")
    add("--resume", action="store_true", help="do only the runs that are missing")


def _add_conversion(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help=".npy, .npz, .mat, HDF5 or text; detector j of N stands at angle 2πj/N")
    add("--ring-radius", type=float, required=True, help="in any unit of length")
    add("--sample-rate", type=float, required=True, help="in Hz")
    add("--sound-speed", type=float, required=True, help="in the radius's unit a second")
    add("--band", type=float, nargs=2, metavar=("FMIN", "FMAX"), help="in Hz (from the signal and the sampling)")
    add(
        "--gate",
        type=float,
        nargs=2,
        metavar=("TMIN", "TMAX"),
        help="times to keep, in seconds (all but a trigger burst)",
    )
    add("--start-time", type=float, help="time of the first sample after the pulse, in seconds (0)")
    add("--offset", type=float, help="resting level to subtract (measured before the sound arrives)")
    add("--time-axis", type=int, choices=(0, 1), help="(the longer one)")
    add("--variable", help="the matrix to read, if the file holds several")
