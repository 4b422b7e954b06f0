"""The `isp-keras` command: options in, one call, messages out."""

import logging
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from tqdm import tqdm

from isp_keras.cli.parser import build_parser, build_script_parser
from isp_keras.errors import DivergenceError, InputError
from isp_keras.messages import using_flags
from isp_keras.utils.runtime import configure_process

if TYPE_CHECKING:
    from isp_keras.sources.base import Source


class _Console(logging.Handler):
    """Prints round the progress bar: warnings to standard error, the rest to standard output."""

    def emit(self, record: logging.LogRecord) -> None:
        stream, prefix = (sys.stderr, "warning: ") if record.levelno >= logging.WARNING else (sys.stdout, "")
        tqdm.write(prefix + record.getMessage(), stream)
        stream.flush()


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit status: 0 done, 1 the work failed, 2 bad input, 130 interrupted."""
    return _serve(lambda: vars(build_parser().parse_args(arguments)))


def script(source: "Source", name: str, **options: Any) -> int:
    """`isp-keras run` for a source and options stated in a script. Returns the exit status.

    options: those of `run`. A flag on the script's command line overrides the option of its name.
    name: names the run's folder.
    """
    stated = Namespace(command="script", source=source, name=name, **options)
    return _serve(lambda: vars(build_script_parser(f"Reconstruct {name}.").parse_args(namespace=stated)))


def _serve(read_options: Callable[[], dict[str, Any]]) -> int:
    configure_process()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # A legacy console has no ρ.
    logger, console = logging.getLogger("isp_keras"), _Console()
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
        return _fail("interrupted; repeat the command with --resume to go on", 130)
    finally:
        logger.removeHandler(console)


def _fail(cause: object, status: int) -> int:
    print("isp-keras:", *str(cause).split(), file=sys.stderr)
    return status
