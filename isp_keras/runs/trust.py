"""How far to trust a result, judged from the data alone."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.spectrum import Spectrum, estimate_moments, radiates_inward
from isp_keras.methods.problem import Problem, Solution
from isp_keras.methods.table import NETWORK_MODES
from isp_keras.waves.green import green
from isp_keras.waves.grid import Grid
from isp_keras.waves.harmonics import degree_resolved
from isp_keras.waves.kernel import modes_for

# A deviation from this many draws is itself uncertain by 9% at each point.
UNCERTAINTY_DRAWS = 64


def noise_level(spectrum: Spectrum) -> float:
    """‖noise‖/‖clean data‖, as in the paper's noise formula; at most 10."""
    share = min(spectrum.moments.noise**2, 100 / 101)
    return float(np.sqrt(share / (1 - share)))


def misfit(spectrum: Spectrum, source: ndarray) -> float:
    """The relative residual of the field: the noise level if `source` explains all else, and more if not."""
    # The far field's power at k is that of the transform times k^(n−3).
    weights = spectrum.k ** (spectrum.grid.dimension - 3.0)
    residual = spectrum.power(spectrum.predict(source) - spectrum.real_values) - spectrum.noise_power
    excess = weights @ residual / (weights @ spectrum.power(spectrum.real_values))
    # No real source can absorb more than half of the noise.
    return float(np.sqrt(noise_level(spectrum) ** 2 + max(excess, -(noise_level(spectrum) ** 2) / 2)))


def data_warnings(data: Measurements, problem: Problem, method: str) -> list[str]:
    """What can be said before solving."""
    grid, n, k_max = problem.grid, data.dimension, data.k[-1]
    found = []
    if _looks_conjugated(data, problem.spectrum):
        other = "check the units and the phase" if data.dudn is None else "`dudn` is along the inward normal: negate it"
        found.append(f"the data look conjugated (time factor exp(+iωt)); try --conjugate, and if that fails, {other}")
    elif abs((ratio := _slope_ratio(data, grid)) - 1) > 0.1 + 0.5 * problem.spectrum.moments.noise:
        found.append(
            f"`dudn` disagrees with `u` (it is {abs(ratio):.2g} times what u implies, "
            f"{np.angle(ratio, True):.0f}° out of phase); check its unit and that of k or, on a ring, leave it out"
        )
    reach = grid.rho + float(np.linalg.norm(problem.spectrum.moments.centre - grid.centre))
    degree = degree_resolved(data.u.shape[1], n)
    if k_max * reach > degree + 1:
        found.append(
            f"{data.u.shape[1]} sensors are too few for k = {k_max:.4g}: they resolve this ball up to "
            f"k = {(degree + 1) / reach:.4g}, and finer detail far from its centre may alias"
        )
    rule = modes_for(k_max, grid.half_width)
    if method == "paper" and problem.modes > min(rule + 1, 8):
        found.append(
            f"the paper's method fails at J = {problem.modes}: its loss falls while its error grows; "
            "use --method network or tv"
        )
    if method == "network" and rule > NETWORK_MODES[n]:
        found.append(f"these data need J = {rule}, past the network's tested {NETWORK_MODES[n]}; use --method tv")
    return found


def _slope_ratio(data: Measurements, grid: Grid) -> complex:
    """∫ Φ ∂_ν u dS over ∫ u ∂_ν Φ dS, for poles of Φ inside the sensors. It is 1 for any outgoing field."""
    if data.dudn is None:
        return 1
    boundary, n = data.boundary, data.dimension
    poles = grid.centre + 0.3 * grid.rho * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])
    offsets = boundary.points - poles[:, None]
    r = np.linalg.norm(offsets, axis=-1)
    from_u, from_dudn = np.empty((2, len(data.k), len(poles)), complex)
    for m, k in enumerate(data.k):
        value, slope = green(k, r, n)
        from_u[m] = (slope * (offsets * boundary.normals).sum(axis=-1) / r) @ (boundary.weights * data.u[m])
        from_dudn[m] = value @ (boundary.weights * data.dudn[m])
    return complex(np.vdot(from_u, from_dudn) / np.vdot(from_u, from_u))


def _looks_conjugated(data: Measurements, spectrum: Spectrum) -> bool:
    if data.dudn is not None:
        return radiates_inward(data)
    # Real moments cannot explain conjugated data, which therefore pass for very noisy.
    if spectrum.moments.noise < 0.15:
        return False
    sample, grid = data.at(np.arange(0, len(data.k), 1 + len(data.k) // 16)), spectrum.grid
    as_given, flipped = (
        estimate_moments(d, np.array(grid.centre), grid.rho).noise for d in (sample, sample.conjugated())
    )
    return flipped < min(0.85 * as_given, 0.5)


def result_warnings(
    problem: Problem, solution: Solution, nonnegative: bool, noise: float, residual: float
) -> list[str]:
    grid, found = problem.grid, [solution.trouble] if solution.trouble else []
    rim = grid.mask & (16 * grid.squared_steps > (0.93 * grid.size) ** 2)
    pressing = np.mean(solution.source[rim] ** 2) > 0.5 * np.mean(solution.source[grid.mask] ** 2)
    if pressing:
        found.append(f"the source presses against the ball of radius {grid.rho:g}; raise --rho or move --centre")
    if residual > 1.5 * noise + 0.05:
        if nonnegative:
            cause = "the source has negative parts or the opposite sign: drop --nonnegative, or try --plus-f"
        elif pressing:
            cause = "the ball cuts the source off"
        else:
            cause = "part of the source lies outside the ball, J or --steps is too low, or k or the points are off"
        found.append(f"the misfit ({residual:.1%}) is well above the noise ({noise:.1%}); most likely {cause}")
    if noise > 0.7:
        found.append("most of the data fit no real source; check the units, the geometry and the sensors' calibration")
    return found


def noise_deviation(problem: Problem, solve: Callable[[Problem], Solution], seed: int, draws: Iterable[int]) -> ndarray:
    """The pointwise standard deviation of the source over solves with fresh noise. It leaves out bias."""
    spectrum, generator = problem.spectrum, np.random.default_rng([seed, 2])
    mean, squares = np.zeros((2, *problem.grid.shape))
    for count, _ in enumerate(draws, 1):
        noisy = replace(spectrum, values=spectrum.values + spectrum.draw_noise(generator))
        change = solve(replace(problem, spectrum=noisy)).source - mean
        mean += change / count
        squares += change**2 * (1 - 1 / count)
    return np.sqrt(squares / (count - 1))
