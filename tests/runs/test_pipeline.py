from collections import Counter

import numpy as np
import pytest
from helpers import SETUPS, noisy, solve

import isp_keras as isp
from isp_keras.inverse.closed_boundary import FourierData
from isp_keras.operators.toeplitz import ToeplitzNormal

TINY = {"steps": 1, "depth": 1, "width": 2, "figures": False}


@pytest.fixture
def built(monkeypatch):
    counts = Counter()

    def count(kind, name):
        original = getattr(kind, name)

        def counted(*arguments, **options):
            counts[kind.__name__] += 1
            return original(*arguments, **options)

        monkeypatch.setattr(kind, name, counted)

    count(FourierData, "of")
    count(ToeplitzNormal, "__init__")
    return counts


def test_a_paper_run_and_its_noise_draws_share_one_transform_and_one_operator(built, monkeypatch):
    monkeypatch.setattr("isp_keras.diagnostics.solution.UNCERTAINTY_DRAWS", 2)
    solve(noisy("kite"), "paper", uncertainty=True, **TINY)
    assert built == {"FourierData": 1, "ToeplitzNormal": 1}


@pytest.mark.parametrize(("setup", "formulations"), [("ellipse", 1), ("u alone", 1), ("far ring", 2)])
def test_the_baseline_is_an_lstsq_run_and_builds_a_formulation_only_if_its_own_differs(
    built, tmp_path, setup, formulations
):
    data = SETUPS[setup]()
    result = solve(data, "paper", out=tmp_path, **TINY)
    assert built == {"FourierData": formulations, "ToeplitzNormal": formulations}
    assert np.array_equal(result.baseline, solve(data, "lstsq").source)


def test_options_that_a_method_ignores_or_refuses(caplog):
    data = noisy("kite")
    solve(data, "lstsq", width=8, nonnegative=None)
    assert "lstsq ignores `width`" in caplog.text
    with pytest.raises(isp.InputError, match="only paper or network or neural-field can take `optimizer`, not tv"):
        solve(data, "tv", optimizer="sgd")
