"""A small misfit as a few independent numbers: y = B f + noise of variance 1.

A source within ρ has only about (k_max ρ)ⁿ degrees of freedom in the data, however many sensors listen. With those in
hand, a prior can be judged by its evidence, and a step of Gauss–Newton costs a few small products of matrices.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import fft, linalg

from isp_keras.errors import InputError
from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.formulation import Formulation
from isp_keras.physics.grid import Grid
from isp_keras.utils.progress import tracked

# Wave numbers past this many over ρ are left out, which keeps to about 700 numbers.
BANDWIDTH = {2: 40, 3: 14}
# A cell of the grid is this many radians of the shortest wave, taken to have a k ρ of at least the next number.
_PHASE_STEP, _LEAST_BANDWIDTH = {2: 0.55, 3: 0.75}, 8
# A thin box also gets so many cells across, as long as ρ has no more than the next number.
_CELLS_ACROSS, _MOST_CELLS = 16, {2: 80, 3: 24}
# The probes fill a band this much wider than the data's, over ρ: the region's edge smears waves so far.
_SMEAR = 4.0
# As many probes as such waves fit into the region, times this.
_SPARE = {2: 1.5, 3: 1.2}
# Directions that A shrinks to this share are lost in the probes' rounding.
_FAINT = 1e-7
# ‖y‖ is at most this. Cleaner data would show the grid's own error, and a prior would try to explain it.
_MOST_SIGNAL = {2: 6000, 3: 2000}


@dataclass(frozen=True, eq=False)
class LowRankModel:
    """`patterns` is Bᵀ (points × numbers), whose columns are orthogonal and have these `squares`. `values` is y.

    f is in the units of `term`.
    """

    formulation: Formulation
    patterns: ndarray
    values: ndarray
    squares: ndarray

    @property
    def term(self) -> WeightedLeastSquares:
        return self.formulation.data_term

    @property
    def k_max(self) -> float:
        return self.formulation.measurements.k[-1]

    @property
    def grid(self) -> Grid:
        return self.term.grid

    @classmethod
    def of(cls, whole: Formulation) -> "LowRankModel":
        """On a grid of its own."""
        n, rho, count = whole.grid.dimension, whole.grid.rho, kept_wave_numbers(whole)
        if not count:
            raise InputError(
                f"this method needs wave numbers under {BANDWIDTH[n] / rho:.3g}, for a region so wide; "
                "use --method tv, or give a smaller --rho"
            )
        for_waves = max(whole.measurements.k[count - 1] * rho, _LEAST_BANDWIDTH) / _PHASE_STEP[n]
        for_sides = min(_CELLS_ACROSS / 2 * rho / min(whole.grid.half_sides or [rho]), _MOST_CELLS[n])
        band = whole.low_pass(count, 4 * math.ceil(max(for_waves, for_sides)))
        term, k_max = band.data_term, band.measurements.k[-1]
        probes = _probes(term.grid, k_max + _SMEAR / rho)
        images = np.array([term.normal(probe) for probe in tracked(probes, "reducing the data", len(probes))])
        # The noise in b is in proportion to A, so this makes that of the probes' products with b white.
        strengths, mixtures = linalg.eigh(images @ probes.T)
        kept = strengths > _FAINT * strengths[-1]
        whitening = mixtures[:, kept] / np.sqrt(strengths[kept])
        patterns, values = images.T @ whitening, probes @ term.rhs @ whitening
        squares, turn = linalg.eigh(patterns.T @ patterns)
        noise = band.noise.rhs_std(term) * math.sqrt(len(patterns) / squares.sum())
        noise = math.hypot(noise, np.linalg.norm(values) / _MOST_SIGNAL[n])
        return cls(band, (patterns @ turn / noise).astype(np.float32), values @ turn / noise, squares / noise**2)

    def predict(self, source: ndarray) -> ndarray:
        """B f, for f at the grid's points."""
        is_used = source != 0
        span = slice(is_used.argmax(), len(source) - is_used[::-1].argmax())
        return (source[span].astype(np.float32) @ self.patterns[span]).astype(float)


def kept_wave_numbers(formulation: Formulation) -> int:
    return int(np.sum(formulation.measurements.k * formulation.grid.rho <= BANDWIDTH[formulation.grid.dimension]))


def _probes(grid: Grid, highest: float) -> ndarray:
    """Random waves up to a wave number, at the grid's points."""
    generator, band = np.random.default_rng(0), grid.wave_numbers <= highest
    count = min(math.ceil(_SPARE[grid.dimension] * 2 * band.sum() * grid.mask.mean()), int(grid.mask.sum()))
    spectrum, probes = np.zeros(band.shape, np.complex64), []
    for _ in range(count):
        spectrum[band] = generator.standard_normal((band.sum(), 2)) @ [1, 1j]
        probes.append(fft.irfftn(spectrum)[grid.mask])
    return np.array(probes, float)
