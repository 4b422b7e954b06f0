"""The signatures and flags of each release, as that release listed them in its stored interface.json."""

import importlib
import inspect
import json
import operator
import re
from pathlib import Path

import pytest
from helpers import ROOT

import isp_keras as isp

# Each release's folder in tests/stored and its program, the oldest first.
RELEASES = {"v1": "test_release_1_program", "v1-b17c072": "test_release_2_program"}
RELEASED = {name: json.loads((ROOT / "tests/stored" / name / "interface.json").read_text()) for name in RELEASES}


def listed(section):
    return [(release, name) for release, interface in RELEASED.items() for name in interface.get(section, ())]


def spelled(parameter):
    """As in the stored list, where a star marks a keyword-only argument."""
    star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
    return star + parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}")


@pytest.mark.parametrize(("release", "name"), listed("signatures"))
def test_arguments_keep_their_places_names_and_defaults(release, name):
    parameters = inspect.signature(operator.attrgetter(name)(isp)).parameters
    now = {key: spelled(p) for key, p in parameters.items() if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    now.pop("self", None)
    released = {text.strip("*").split("=")[0]: text for text in RELEASED[release]["signatures"][name]}
    positional = [key for key, text in released.items() if not text.startswith("*")]
    assert list(now)[: len(positional)] == positional
    for key, text in released.items():
        # A required argument may gain a default.
        assert text in (now[key], now[key].split("=")[0])
    assert all("=" in now[key] for key in now.keys() - released.keys())


@pytest.mark.parametrize("release", [release for release in RELEASES if "options" in RELEASED[release]])
def test_keyword_options_keep_their_defaults(release):
    data, options = isp.simulate("bar", k=[2, 3, 4], sensors=24), RELEASED[release]["options"]
    assert isp.reconstruct(data, "lstsq", **options).settings == isp.reconstruct(data, "lstsq").settings


@pytest.mark.parametrize(("release", "command"), listed("flags"))
def test_the_help_lists_every_flag(cli, capsys, release, command):
    with pytest.raises(SystemExit, match="0"):
        cli(command, "--help")
    assert set(re.findall(r"(?m)^ +(--[\w-]+)", capsys.readouterr().out)) >= set(RELEASED[release]["flags"][command])


@pytest.mark.parametrize("release", RELEASES)
def test_the_programs_use_every_name_and_flag(release):
    """A release's program needs only what the earlier programs leave out."""
    interface, so_far = RELEASED[release], list(RELEASES.values())[: list(RELEASES).index(release) + 1]
    programs = [importlib.import_module(f"promises.{name}") for name in so_far]
    text = "".join(Path(program.__file__).read_text() for program in programs)
    lines = [line for program in programs for line in program.COMMANDS.splitlines()]
    members = interface.get("members", {})

    for owner, names in members.items():
        assert re.search(rf"\b{owner}\b", text), owner
        for name in names:
            assert re.search(rf"\.{name}\b", text), (owner, name)
    for name, arguments in interface["signatures"].items():
        owner, _, last = name.rpartition(".")
        assert last in members.get(owner, ()) or re.search(rf"\b{name}\b", text), name
        for argument in arguments:
            key = argument.strip("*").split("=")[0]
            assert re.search(rf'\b{key}=|"{key}":|\.{key}\b', text), (name, key)
    for key in interface.get("options", ()):
        assert re.search(rf'\b{key}=|"{key}":', text), key
    for command, flags in interface["flags"].items():
        assert {word for line in lines if line.startswith(f"{command} ") for word in line.split()} >= {command, *flags}
