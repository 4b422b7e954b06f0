import itertools

import numpy as np
import pytest
from helpers import LOPSIDED, alone, distance

import isp_keras as isp
from isp_keras.inverse.formulation import formulate
from isp_keras.inverse.multilevel import Level, prolong, solver_levels
from isp_keras.inverse.total_variation import tv_iterates
from isp_keras.physics.grid import Region

BALL = Region((0.0, 0.0, 0.0), 1.0)
# This weight is strong enough to lower the source by a quarter, so that an error in its scale would show.
WEIGHT = 0.05


@pytest.fixture(scope="module")
def formulation():
    data = isp.simulate(LOPSIDED[3], noise=0.02, k=np.linspace(1, 6, 6), arc=180, sensors=60, ring_radius=1.3)
    return formulate(alone(data), BALL.grid(32))


def minimiser(level):
    term = level.term
    iterates = tv_iterates(term.gradient_step, term.grid, level.weight, damped=True, step_sizes=term.normal.step_sizes)
    return term.to_source(next(itertools.islice(iterates, 250, None)))


def test_jacobis_step_sizes_lead_to_the_same_minimiser(formulation):
    term = formulation.data_term
    assert term.preconditioned.normal.step_sizes.min() < 0.5
    assert distance(minimiser(Level(term.preconditioned, WEIGHT)), minimiser(Level(term, WEIGHT))) < 0.01


def test_the_coarse_level_has_the_same_penalty(formulation):
    coarse, _ = solver_levels(formulation, WEIGHT)
    found = prolong(minimiser(coarse), coarse.term.grid, formulation.grid)
    lower, same, higher = (
        distance(found, minimiser(Level(formulation.data_term, factor * WEIGHT))) for factor in (0.6, 1, 1.6)
    )
    assert coarse.term.grid.size == 24
    assert same < min(lower, higher, 0.15)


def test_a_smooth_source_is_carried_to_another_region():
    def bump(points):
        return np.exp(-np.sum((points - (0.2, -0.1, 0.1)) ** 2, axis=1) / 0.08)

    coarse, fine = BALL.grid(40), Region.from_bounds((-0.5, 0.8, -0.7, 0.5, -0.4, 0.6)).grid(48)
    assert distance(prolong(coarse.scatter(bump(coarse.points)), coarse, fine)[fine.mask], bump(fine.points)) < 2e-3
