"""The parser that the site's page on the command line is made from."""

from argparse import ArgumentParser

from isp_keras.cli import options
from isp_keras.cli.app import COMMANDS, describe_command


def parser() -> ArgumentParser:
    """Build a parser with every command's flags, which the real one adds only for the command that it runs."""
    root = ArgumentParser("isp-keras")
    commands = root.add_subparsers(metavar="COMMAND")
    for name in COMMANDS:
        getattr(options, name)(commands.add_parser(name, help=describe_command(name)))
    return root
