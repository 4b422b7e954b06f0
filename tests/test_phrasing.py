import re

import pytest
from helpers import ROOT, table

import isp_keras as isp
from isp_keras.messages import using_flags
from isp_keras.phrasing import phrased


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        ("raise --rho or move --centre", "raise `rho` or move `centre`"),
        ("use --method network or tv", 'use method="network" or "tv"'),
        ("add --calibrate phase,delay, or not", 'add calibrate="phase,delay", or not'),
        ("drop --nonnegative, or try --plus-f", "drop nonnegative=True, or try data.negated()"),
        ("try --weight 2.5.", "try weight=2.5."),
        ("name it with --names u=NAME", 'name it with names={"u": NAME}'),
        ("a--rho and --old.npz are files", "a--rho and --old.npz are files"),
    ],
)
def test_flags_become_keywords_in_python_alone(flags, keywords):
    assert phrased(flags) == phrased(keywords) == str(isp.InputError(flags)) == keywords
    with using_flags():
        assert phrased(flags) == flags


def test_every_flag_in_a_message_exists():
    options = (ROOT / "isp_keras/cli/options.py").read_text()
    for path in (ROOT / "isp_keras").rglob("*.py"):
        for flag in set(re.findall(r"(?<=[ \"])--[a-z][a-z-]+", path.read_text())) - {
            "--logdir",
            "--help",
            "--version",
        }:
            assert f'"{flag}"' in options, f"{path.name}: {flag}"


def test_a_sweeps_workers_speak_as_their_caller_does(cli, tmp_path):
    assert cli("sweep", "--steps", 1, "--workers", 1, "--no-figures", "--out", "a")[0] == 0
    assert "raise --steps" in table(tmp_path / "a/results.csv")[0]["message"]
    assert "raise `steps`" in isp.sweep("b", steps=1, workers=1, figures=False)[0]["message"]
