import json

import numpy as np
import pytest
from helpers import LOPSIDED, alone, line, on_arc

import isp_keras as isp
from benchmarks.stability import rounded_otherwise
from isp_keras.data.sensors import partial_ring
from isp_keras.data.simulate import add_noise
from isp_keras.physics.grid import Region
from isp_keras.runs.plan import Request, prepare
from isp_keras.settings import Settings
from isp_keras.training.regularised_loss import RegularisedDataLoss


def forbid(monkeypatch, name):
    monkeypatch.setattr(name, lambda *arguments, **options: pytest.fail(f"{name} was called"))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"rho": 20}, "k_max times ρ"),
        ({"rho": 20, "centre": (0, 0, 0)}, "k_max times ρ"),
        ({"region": (-20, 20) * 3}, "k_max times ρ"),
        ({"rho": 12}, "sensors times unknowns"),
        ({"region": (-12, 12) * 3}, "sensors times unknowns"),
    ],
)
def test_an_oversized_region_is_refused_before_any_work(monkeypatch, options, words):
    bowl = partial_ring(30, 40_000, 180, 3).points
    data = isp.Measurements(np.array([5.0, 10]), isp.Boundary(bowl), np.ones((2, len(bowl)), complex))
    forbid(monkeypatch, "isp_keras.runs.plan.preprocess")
    with pytest.raises(isp.InputError, match=words):
        isp.reconstruct(data, **options)


def test_fault_free_data_get_no_search_for_a_fault(monkeypatch):
    forbid(monkeypatch, "isp_keras.diagnostics.faults.CauseSearch")
    for options in ({}, {"rho": 1, "centre": (0, 0)}):
        assert prepare(Request(add_noise(alone(on_arc(200)), 0.05, 0), Settings(**options))).warnings == []


@pytest.fixture
def linear_array_run():
    data = alone(isp.simulate(LOPSIDED[2], sensors=line()))
    return data, json.loads(json.dumps(prepare(Request(data, Settings())).record))


@pytest.mark.parametrize("side", [1, -1])
def test_a_run_of_an_earlier_release_resumes_in_its_ball_on_its_side_of_the_array(linear_array_run, side):
    data, record = linear_array_run
    del record["front"]
    record |= {"centre": [0.2, -1.3 + side * 0.9], "rho": 1.77, "modes": 12, "grid": 48, "left_out": [3]}
    plan = prepare(Request(data, Settings(), stored_record=record))
    grid = plan.problem.grid
    assert json.loads(json.dumps(plan.record)) == record
    assert (grid.rho, grid.size, plan.data.u.shape[1]) == (1.77, 48, 63)
    assert np.min(side * (grid.points[:, 1] + 1.3)) == pytest.approx(0, abs=grid.spacing)


def test_a_run_resumes_in_its_box_but_a_new_radius_is_not_overruled(linear_array_run):
    data, record = linear_array_run
    box = Region.from_bounds((-1, 1.2, -0.9, 1))
    boxed = record | {"centre": box.centre, "rho": box.rho, "region": box.bounds, "front": None}
    assert prepare(Request(data, Settings(), stored_record=boxed)).problem.grid.region == box
    assert prepare(Request(data, Settings(rho=1.5), stored_record=record)).record["rho"] == 1.5


def test_round_off_in_the_data_does_not_reach_the_networks_loss():
    data = isp.simulate(LOPSIDED[2])
    versions = [data, *(rounded_otherwise(data, np.random.default_rng(seed)) for seed in range(4))]
    losses = [RegularisedDataLoss(prepare(Request(each, Settings())).problem, "fft", 1) for each in versions]
    outputs = np.random.default_rng(0).normal(size=(len(losses[0].inputs), 2)).astype(np.float32)
    first, *others = (loss._value_and_gradient(outputs)[1].numpy() for loss in losses)
    assert all(np.array_equal(first, other) for other in others)
