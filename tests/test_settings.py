import json
from dataclasses import asdict

import numpy as np
import pytest
from helpers import clean

import isp_keras as isp
from isp_keras.settings import Settings

TAKERS_OF_A_BOOLEAN = [
    *((name, lambda **x: isp.reconstruct(clean("bar"), **x)) for name in ("nonnegative", "spherical_waves")),
    *((name, lambda **x: isp.reconstruct(clean("bar"), out="a", **x)) for name in ("resume", "figures", "progress")),
    *((name, lambda **x: isp.load("a.npz", **x)) for name in ("conjugate", "plus_f")),
    ("uncertainty", lambda **x: isp.run("bar", **x)),
    *((name, lambda **x: isp.sweep("a", **x)) for name in ("resume", "figures", "progress")),
    ("nonnegative", lambda nonnegative: isp.sweep("a", nonnegative=[True, nonnegative])),
    ("signed", lambda **x: isp.plots.field(np.eye(2), [np.arange(2)] * 2, **x)),
]


@pytest.mark.parametrize("value", ["False", 0.5])
@pytest.mark.parametrize(("name", "call"), TAKERS_OF_A_BOOLEAN)
def test_a_boolean_option_refuses_other_values_before_anything_is_written(name, call, value, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(isp.InputError, match=f"{name} must be True or False"):
        call(**{name: value})
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("kind", [bool, int, float, np.bool_, np.uint8, np.array, lambda x: np.full((1, 1), x, "u1")])
@pytest.mark.parametrize("value", [False, True])
def test_zero_and_one_of_any_type_are_stored_as_booleans(kind, value):
    assert json.loads(json.dumps(asdict(Settings(nonnegative=kind(value)))))["nonnegative"] is value


def test_none_is_no_request_and_several_values_are_refused():
    assert Settings(nonnegative=None).given == set()
    with pytest.raises(isp.InputError, match="True or False"):
        Settings(nonnegative=np.array([True, False]))
