import itertools

import keras
import pytest
from helpers import alone, noisy, on_arc, solve

import isp_keras as isp
from isp_keras.inverse.problem import Training
from isp_keras.methods.registry import check_method, choose_method, colours
from isp_keras.settings import Settings


def test_auto_leaves_large_problems_to_tv(caplog):
    caplog.set_level("INFO", "isp_keras")
    assert solve(noisy("kite"), "auto", modes=15).metrics["method"] == "tv"
    assert "J = 15, and the network is shown to work only up to J = 14" in caplog.text


def test_auto_mentions_tv_where_it_takes_the_network():
    method, reason = choose_method(Settings(), Training(), noisy("kite"), 7)
    assert method.name == "network"
    assert 'method="tv" is usually more accurate' in reason


def test_auto_calls_the_callbacks_of_a_large_problem(caplog):
    caplog.set_level("INFO", "isp_keras")
    epochs = []
    callback = keras.callbacks.LambdaCallback(on_epoch_end=lambda epoch, logs: epochs.append(epoch))
    result = solve(noisy("kite"), "auto", modes=15, callbacks=[callback], steps=1, width=2, depth=1)
    assert (result.metrics["method"], epochs) == ("network", [0])
    assert "it takes `callbacks`, which tv does not" in caplog.text


@pytest.mark.parametrize(("is_closed", "modes"), [(True, 7), (True, 15), (False, 7), (False, 15)])
def test_auto_takes_every_set_of_options_that_some_method_takes(is_closed, modes):
    data = noisy("kite") if is_closed else alone(on_arc(200))
    objects = {"callbacks": [object()], "optimizer": "sgd", "network": object(), "penalty": sum}
    for nonnegative, *wanted in itertools.product([False, True], repeat=5):
        given = dict(itertools.compress(objects.items(), wanted))
        settings, training = Settings(nonnegative=nonnegative), Training(**given)
        if nonnegative and "penalty" in given:
            with pytest.raises(isp.InputError, match=r"no method takes .*`nonnegative`.* together"):
                check_method(settings, training)
            continue
        if nonnegative and given.keys() - {"callbacks"}:
            expected = "neural-field"
        elif nonnegative:
            expected = "levelset" if given else "tv"
        else:
            expected = "network" if given or (is_closed and modes == 7) else "tv"
        check_method(settings, training)
        assert choose_method(settings, training, data, modes)[0].name == expected


def test_each_method_has_its_own_colour():
    assert len(set(colours().values())) == len(colours())
