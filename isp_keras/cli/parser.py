"""The commands. An option that is left out is not passed on, so each default stands once, in its dataclass."""

import argparse
import re
import sys
from pathlib import Path
from typing import Any, NoReturn

from isp_keras import __version__
from isp_keras.errors import InputError

# Each is a function in `options`, which adds its flags, and one in `commands`, which does its work.
COMMANDS = {
    "run": "simulate a shape, reconstruct it, score it and draw it",
    "reproduce": "make the paper's tables and figures, as one report",
    "simulate": "write a measurement file for a shape",
    "reconstruct": "recover the source from a measurement file",
    "convert": "turn time signals into a measurement file",
    "plot": "draw a finished run again",
    "export": "write a finished run for MATLAB or ParaView",
    "sweep": "run shapes × methods × noise levels × seeds",
}


class _Parser(argparse.ArgumentParser):
    """A command gets its flags only once it is chosen: their help reads the tables, which load SciPy."""

    def __init__(self, prog: str, description: str, command: str | None = None, **from_argparse: Any) -> None:
        # No abbreviations: each would break when a later option shares its prefix.
        super().__init__(
            prog, description=description, allow_abbrev=False, argument_default=argparse.SUPPRESS, **from_argparse
        )
        # Without this, argparse takes -1e-6 for an option.
        self._negative_number_matcher = re.compile(r"^-\.?\d")
        self._pending = command

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._pending:
            from isp_keras.cli import options

            getattr(options, self._pending)(self)
            self._pending = None
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser("isp-keras", "Recover a wave source from multi-frequency boundary measurements.")
    parser.add_argument("--version", action="version", version=f"isp-keras {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose, description=purpose, command=name)
    return parser


def build_script_parser(description: str) -> argparse.ArgumentParser:
    epilog = "What the script states takes the place of the defaults in brackets."
    return _Parser(Path(sys.argv[0]).name, description, command="script", epilog=epilog)
