"""Total variation: minimise ½⟨f, A f⟩ − ⟨f, b⟩ + λ ∫|∇f| on B_ρ, by FISTA."""

from collections.abc import Iterator

import numpy as np
from numpy import ndarray

from isp_keras.convex.differences import difference_matrix
from isp_keras.physics.energy import Energy
from isp_keras.problem import Problem, Solution, Training
from isp_keras.settings import Settings

# λ = _WEIGHT · (deviation of the noise in b) / k_max, for every source.
_WEIGHT = 0.4
# The deviation that stands in for the grid's own error when the data are exact, as a share of b's peak.
_LEAST_DEVIATION = 2e-4
# Converged when the optimality condition fails by this share of the noise's deviation.
_TOLERANCE = 0.01
_DUAL_STEPS = 2
_STEP_LIMIT = 5000


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    energy = Energy(problem.spectrum)
    deviation = float(np.hypot(energy.deviation, _LEAST_DEVIATION))
    weight = float(_WEIGHT * deviation / (problem.spectrum.k[-1] * problem.grid.spacing))
    limit, trouble = settings.steps or _STEP_LIMIT, None
    for steps, (values, residual) in enumerate(iterate(energy, weight, settings.nonnegative), 1):
        converged = residual < _TOLERANCE * deviation
        if converged or steps == limit:
            source = energy.source(values)
            break
    if not converged:
        trouble = f"tv did not converge in {limit} steps; raise --steps"
    return Solution(source, problem.grid.analyze(problem.indices, source), steps, weight, trouble)


def iterate(energy: Energy, weight: float, nonnegative: bool) -> Iterator[tuple[ndarray, float]]:
    """Each iterate, and the root mean square of the proximal gradient that led to it.

    The proximal map of the variation has no closed form. A few projected steps on its dual suffice,
    because the dual carries over from one iterate to the next.
    """
    n = energy.grid.dimension
    gradient = difference_matrix(energy.inside)
    transpose = gradient.T.tocsr()
    # ‖gradient‖² is below 2n.
    ascent = gradient * np.float32(0.9 / n)
    target = energy.target.astype(np.float32)
    values, ahead, correction = np.zeros((3, len(target)), np.float32)
    dual = np.zeros((n, gradient.shape[0] // n), np.float32)
    floor = 0 if nonnegative else -np.inf
    pace = 1.0
    while True:
        descended = ahead + target - energy.apply(ahead)
        for _ in range(_DUAL_STEPS):
            dual += (ascent @ np.maximum(descended - correction, floor)).reshape(dual.shape)
            dual *= weight / np.maximum(np.sqrt(np.einsum("ij,ij->j", dual, dual)), weight)
            correction = transpose @ dual.ravel()
        previous, values = values, np.maximum(descended - correction, floor)
        change, move = values - ahead, values - previous
        yield values, float(np.sqrt(change @ change / len(change)))
        if change @ move < 0:
            pace = 1.0  # The momentum points uphill: restart it.
        last, pace = pace, (1 + (1 + 4 * pace**2) ** 0.5) / 2
        ahead = values + (last - 1) / pace * move
