import ast
import re

import pytest
from helpers import ROOT, table

import isp_keras as isp
from isp_keras.messages import Option, using_flags

PACKAGE = ROOT / "isp_keras"


@pytest.mark.parametrize(
    ("option", "flag", "keyword"),
    [
        (Option("rho"), "--rho", "`rho`"),
        (Option("method", "network", "tv"), "--method network or tv", 'method="network" or "tv"'),
        (Option("calibrate", "phase,delay"), "--calibrate phase,delay", 'calibrate="phase,delay"'),
        (Option("nonnegative"), "--nonnegative", "nonnegative=True"),
        (Option("plus_f"), "--plus-f", "data.negated()"),
        (Option("sound_speed", 343.0), "--sound-speed 343", "sound_speed=343"),
        (Option("angles", (0, 352.5)), "--angles 0 352.5", "angles=(0, 352.5)"),
        (Option("names", {"u": "p"}), "--names u=p", 'names={"u": "p"}'),
    ],
    ids=str,
)
def test_an_option_is_a_flag_on_the_command_line_and_a_keyword_in_python(option, flag, keyword):
    assert f"{option}" == keyword
    with using_flags():
        assert f"{option}" == flag


@pytest.mark.parametrize("name", ["scan --rho 2.mat", "a --method tv.npz", "--resume"])
def test_a_file_name_that_looks_like_a_flag_is_reported_as_it_is(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(isp.InputError, match=re.escape(name)):
        isp.load(name)


def test_messages_name_options_only_through_option_and_each_has_a_flag():
    flags, named = (PACKAGE / "cli/options.py").read_text(), set()
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("cli/*.py")):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                assert not re.search(r"(?<!\S)--(?!logdir)[a-z]", node.value), f"{path.name}: {node.value}"
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Option":
                named |= {part.value for part in ast.walk(node.args[0]) if isinstance(part, ast.Constant)}
    assert len(named) > 20
    assert {name for name in named if f'"--{name.replace("_", "-")}"' not in flags} == set()


def test_a_sweeps_workers_spell_options_as_their_caller_does(cli, tmp_path):
    assert cli("sweep", "--steps", 1, "--workers", 1, "--no-figures", "--out", "a")[0] == 0
    assert "raise --steps" in table(tmp_path / "a/results.csv")[0]["message"]
    assert "raise `steps`" in isp.sweep("b", steps=1, workers=1, figures=False)[0]["message"]
