"""The signatures and flags of release 3326acf, as that release listed them in stored/v1/interface.json."""

import inspect
import json
import operator
import re
from pathlib import Path

import pytest
from helpers import ROOT

import isp_keras as isp

RELEASED = json.loads((ROOT / "tests/stored/v1/interface.json").read_text())
PROGRAM = Path(__file__).with_name("test_release_1_program.py").read_text()


def spelled(parameter):
    """As in the stored list, where a star marks a keyword-only argument."""
    star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
    return star + parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_arguments_keep_their_places_names_and_defaults(name):
    parameters = inspect.signature(operator.attrgetter(name)(isp)).parameters
    now = {key: spelled(p) for key, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    released = {text.strip("*").split("=")[0]: text for text in RELEASED["signatures"][name]}
    positional = [key for key, text in released.items() if not text.startswith("*")]
    assert list(now)[: len(positional)] == positional
    for key, text in released.items():
        # A required argument may gain a default.
        assert text in (now[key], now[key].split("=")[0])
    assert all("=" in now[key] for key in now.keys() - released.keys())


def test_the_program_uses_every_name_and_flag():
    from promises.test_release_1_program import COMMANDS

    for name, arguments in RELEASED["signatures"].items():
        assert re.search(rf"\b{name}\b", PROGRAM), name
        for argument in arguments:
            key = argument.strip("*").split("=")[0]
            assert re.search(rf'\b{key}=|"{key}":|\.{key}\b', PROGRAM), (name, key)
    for command, flags in RELEASED["flags"].items():
        words = {word for line in COMMANDS.splitlines() if line.startswith(f"{command} ") for word in line.split()}
        assert words >= {command, *flags}
