"""The entry points of the command line, which parse the arguments, call a command and report its errors.

`options` declares the flags of each command, and `commands` does its work. Both are imported only once a command has
been chosen, so that `isp-keras --help` need not wait for SciPy.
"""

import argparse
import logging
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from tqdm import tqdm

from isp_keras import __version__
from isp_keras.errors import DivergenceError, InputError
from isp_keras.messages import using_flags
from isp_keras.utils.runtime import configure_process

if TYPE_CHECKING:
    from isp_keras.sources.base import Source

# The commands and their summaries for --help. Each has a function of the same name in `options` and in `commands`.
COMMANDS = {
    "run": "simulate data for a named shape, reconstruct it, and score the result",
    "reproduce": "rerun the paper's experiments, and write its tables and figures as one report",
    "simulate": "write simulated measurements of a named shape to a file",
    "reconstruct": "recover a source or a scattering medium from a measurement file",
    "convert": "turn photoacoustic time signals into a measurement file",
    "plot": "redraw the figures of a finished run",
    "export": "write the result of a finished run for MATLAB or ParaView",
    "sweep": "do `run` for every combination of shapes, methods, noise levels and other settings",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the `isp-keras` command.

    Parameters
    ----------
    arguments : sequence of str, optional
        The command and its flags. The default is `sys.argv[1:]`.

    Returns
    -------
    int
        The exit status: 0 on success, 1 if the work failed, 2 for bad input, and 130 after Ctrl-C.
    """
    return _run_command(lambda: vars(build_parser().parse_args(arguments)))


def script(source: "Source", name: str, **options: Any) -> int:
    """Run an experiment that a Python script defines, with the flags and the output of `isp-keras run`.

    The flags are read from `sys.argv`, and each overrides the option of the same name. As on the command line, the run
    is stored in a folder, its progress is shown, and bad input is reported in one line instead of being raised.

    Parameters
    ----------
    source : Source
        The true source, whose data are simulated and then inverted.
    name : str
        The name of the experiment, which gives the default run folder runs/NAME-METHOD-seedN. If it is the name of a
        built-in shape and `source` equals that shape, the run is recorded as a run of that shape.
    **options
        Any options of `run`, such as `method`, `noise`, `k` or `network`.

    Returns
    -------
    int
        The exit status: 0 on success, 1 if the work failed, 2 for bad input, and 130 after Ctrl-C.

    Examples
    --------
    >>> sys.exit(isp.script(isp.sources.Ball((0.2, 0), 0.5), "disc", method="tv", noise=0.05))
    """
    script_options = argparse.Namespace(command="script", source=source, name=name, **options)
    parser = _build_script_parser(f"Reconstruct {name}.")
    return _run_command(lambda: vars(parser.parse_args(namespace=script_options)))


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of `isp-keras` and its commands."""
    parser = _Parser(
        "isp-keras",
        "Solve inverse source and inverse scattering problems for the Helmholtz equation from multi-frequency data.",
        epilog="To begin, try `isp-keras run kite --method tv`. `isp-keras COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"isp-keras {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose in COMMANDS.items():
        commands.add_parser(name, help=purpose, description=describe_command(name), command=name)
    return parser


def describe_command(name: str) -> str:
    """Return a command's summary as a sentence."""
    return f"{COMMANDS[name][0].upper()}{COMMANDS[name][1:]}."


def _build_script_parser(description: str) -> argparse.ArgumentParser:
    epilog = "The script's own settings replace the defaults shown here, and a flag overrides both."
    return _Parser(Path(sys.argv[0]).name, description, command="script", epilog=epilog)


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises `InputError`, and that adds a command's flags only when it parses that command.

    The flags are added late because their help texts need the registries of methods and formats, which import SciPy.
    A flag that is not given is left out of the result, so each default is defined only once, in its dataclass.
    """

    def __init__(self, prog: str, description: str, command: str | None = None, **parser_options: Any) -> None:
        # Abbreviated flags are not allowed, because one would break as soon as a new flag shared its prefix.
        super().__init__(
            prog, description=description, allow_abbrev=False, argument_default=argparse.SUPPRESS, **parser_options
        )
        # Without this, argparse mistakes a value such as -1e-6 for a flag.
        self._negative_number_matcher = re.compile(r"^-\.?\d")
        self._pending_command = command

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        if self._pending_command:
            from isp_keras.cli import options

            getattr(options, self._pending_command)(self)
            self._pending_command = None
        return super().parse_known_args(args, namespace)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def _run_command(read_options: Callable[[], dict[str, Any]]) -> int:
    """Set up the process and its logging, run the command that the options name, and return the exit status."""
    configure_process()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A legacy console cannot encode characters such as ρ.
    logger, console = logging.getLogger("isp_keras"), _ConsoleHandler()
    logger.addHandler(console)
    logger.setLevel(logging.INFO)
    try:
        with using_flags():
            options = read_options()
            from isp_keras.cli import commands

            return commands.call(getattr(commands, options.pop("command")), options)
    except InputError as error:
        return _fail(error, 2)
    except (DivergenceError, OSError) as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("out of memory; lower --grid, --modes, --width or --depth", 1)
    except KeyboardInterrupt:
        return _fail("interrupted; repeat the command with --resume to continue", 130)
    finally:
        logger.removeHandler(console)


def _fail(cause: object, status: int) -> int:
    """Print the cause of a failure on one line, and return `status`."""
    print("isp-keras:", *str(cause).split(), file=sys.stderr)
    return status


class _ConsoleHandler(logging.Handler):
    """A log handler that keeps progress bars intact. Warnings go to standard error, and the rest to standard output."""

    def emit(self, record: logging.LogRecord) -> None:
        stream, prefix = (sys.stderr, "warning: ") if record.levelno >= logging.WARNING else (sys.stdout, "")
        tqdm.write(prefix + record.getMessage(), stream)
        stream.flush()
