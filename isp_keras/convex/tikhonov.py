"""Tikhonov least squares, (A + α) f = b on B_ρ: the paper's baseline."""

import numpy as np
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator, cg

from isp_keras.physics.energy import Energy
from isp_keras.problem import Problem, Solution, Training
from isp_keras.settings import Settings

# Exact data still differ from the grid's model; below this weight that difference would be fitted.
_LEAST_WEIGHT = 1e-5
_ROUNDS = 8


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Choose α by maximising the evidence, and solve by conjugate gradients.

    MacKay's condition is α = σ²γ/‖f‖², where γ counts the well-determined directions. For noise e
    like the data's, σ²γ is the mean of ⟨e, (A + α)⁻¹ e⟩.
    """
    energy = Energy(problem.spectrum)
    noise = energy.draw_noise(np.random.default_rng(0))
    values, response = np.zeros((2, len(noise)))
    weight, steps = 1e-2, 0
    for _ in range(_ROUNDS):
        values = _conjugate_gradients(energy, weight, energy.target, values, 1e-3, 200)[0]
        response = _conjugate_gradients(energy, weight, noise, response, 1e-2, 200)[0]
        previous, weight = weight, float(np.clip(noise @ response / (values @ values), _LEAST_WEIGHT, 1e3))
        if abs(np.log(weight / previous)) < 0.1:
            break
    limit = settings.steps or 5000
    values, steps = _conjugate_gradients(energy, weight, energy.target, values, min(1e-5, 1e-2 * weight), limit)
    source = energy.source(values)
    trouble = f"lstsq did not converge in {limit} steps; raise --steps" if steps >= limit else None
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, weight, trouble)


def _conjugate_gradients(
    energy: Energy, weight: float, right: ndarray, start: ndarray, tolerance: float, limit: int
) -> tuple[ndarray, int]:
    operator = LinearOperator((len(right),) * 2, lambda f: energy.apply(f) + weight * f, dtype=float)
    ticks: list[None] = []
    values, _ = cg(operator, right, start, rtol=tolerance, maxiter=limit, callback=lambda _: ticks.append(None))
    return values, len(ticks)
