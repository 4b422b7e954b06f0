"""A whitened low-rank model of the data, y = B f + standard normal noise, from a sketch of the normal operator.

The data of a source in B_ρ have only about (k_max ρ)ⁿ degrees of freedom, however many sensors there are. Once they
are reduced to that many independent numbers, the marginal likelihood of a prior is affordable, and a Gauss–Newton step
costs a few small matrix products.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy import ndarray
from scipy import fft, linalg

from isp_keras.errors import InputError
from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.formulation import Formulation, spatial_band
from isp_keras.inverse.linearisation import Linearisation
from isp_keras.messages import Option
from isp_keras.operators.base import ComplexSource
from isp_keras.physics.grid import Grid
from isp_keras.utils.arrays import from_parts, to_parts
from isp_keras.utils.progress import tracked

# Each dictionary below gives a value for 2D and one for 3D.

# The largest kρ that the model keeps, which limits its rank to about 700.
MAX_MODEL_BANDWIDTH = {2: 40, 3: 14}
# The spacing of the model's grid, in radians of the shortest wave.
_RADIANS_PER_CELL = {2: 0.55, 3: 0.75}
# The grid is at least as fine as this value of k_max ρ requires.
_MIN_GRID_BANDWIDTH = 8
# The grid is refined to put this many cells across the shortest side of a thin box.
_MIN_CELLS_ACROSS = 16
# That refinement stops at this many cells in a length ρ.
_MAX_CELLS_PER_RHO = {2: 80, 3: 24}
# The probes' band exceeds the data's by this margin in kρ, because cutting a wave off at the region's edge widens its
# spectrum by about as much.
_PROBE_BANDWIDTH_MARGIN = 4.0
# The number of probes, as a multiple of the degrees of freedom that the region has in their band.
_OVERSAMPLING = {2: 1.5, 3: 1.2}
# Eigenvalues of the sketch below this fraction of the largest are lost in the probes' rounding errors.
_RANK_TOLERANCE = 1e-7
# The cap on ‖y‖. Cleaner data would reveal the grid's discretisation error, and a prior would try to explain it.
_MAX_SIGNAL_NORM = {2: 6000, 3: 2000}


@dataclass(frozen=True, eq=False)
class LowRankModel:
    """The model y = B f + standard normal noise, with r data y for a source f at the N points of a region.

    f is a vector of the `values` of `term`, so a complex source counts twice in N.

    Attributes
    ----------
    formulation : Formulation
        The problem that the model approximates: the low frequencies of the data, on the model's own grid.
    basis : ndarray of float32, shape (N, r)
        Bᵀ, whose columns are orthogonal.
    values : ndarray, shape (r,)
        The whitened data y.
    eigenvalues : ndarray, shape (r,)
        The squared norms of the columns of Bᵀ, which are the nonzero eigenvalues of BᵀB, in rising order.
    projection : ndarray of float32, shape (N, r), or None
        The matrix that turns a right-hand side b into y. Only a nonlinear problem, whose b changes, keeps it.
    """

    formulation: Formulation
    basis: ndarray
    values: ndarray
    eigenvalues: ndarray
    projection: ndarray | None = None

    @property
    def term(self) -> WeightedLeastSquares:
        """The data term that the model approximates."""
        return self.formulation.data_term

    @property
    def k_max(self) -> float:
        """The highest spatial frequency that the model keeps."""
        return spatial_band(self.formulation)[-1]

    @property
    def grid(self) -> Grid:
        """The model's own grid."""
        return self.term.grid

    @classmethod
    def of(cls, formulation: Formulation) -> "LowRankModel":
        """Build the model from a whitened randomised Nyström sketch of the normal equations A f = b.

        The data are weighted by their precision, so the noise in b has a covariance of σ²A. For random band-limited
        probes Ω (N × q) and the truncated eigendecomposition ΩᵀAΩ = V S Vᵀ, let T = Ω V S^(−1/2). Then TᵀAT = I, so

            y = Tᵀb / σ,    B = TᵀA / σ

        have white noise of variance 1, and σ²BᵀB = AΩ (ΩᵀAΩ)⁺ ΩᵀA is the Nyström approximation of A. A final rotation
        of y makes the rows of B orthogonal. The cost is one product with A for each probe.

        Parameters
        ----------
        formulation : Formulation
            The whole problem. Wave numbers with kρ above `MAX_MODEL_BANDWIDTH` are left out, and the model chooses
            its own grid for the same region.

        Returns
        -------
        LowRankModel
            The model. The probes are seeded, so it is reproducible.

        Raises
        ------
        InputError
            If no wave number is low enough.

        References
        ----------
        N. Halko, P. G. Martinsson and J. A. Tropp, Finding structure with randomness, SIAM Review 53 (2011).
        """
        n, rho, count = formulation.grid.dimension, formulation.grid.rho, count_kept_wave_numbers(formulation)
        if not count:
            limit = MAX_MODEL_BANDWIDTH[n] / (rho * formulation.band_factor)
            raise InputError(
                f"this method needs wave numbers under {limit:.3g} in a region of this size; "
                f"use {Option('method', 'tv')}, or give a smaller {Option('rho')}"
            )
        low_pass = formulation.low_pass(count, _grid_size(formulation.grid, spatial_band(formulation)[count - 1]))
        term, k_max = low_pass.data_term, spatial_band(low_pass)[-1]
        probes = _random_probes(term.grid, k_max + _PROBE_BANDWIDTH_MARGIN / rho)
        probes, sketch = _sketch(term, probes)

        core_eigenvalues, core_vectors = linalg.eigh(sketch @ probes.T)
        kept = core_eigenvalues > _RANK_TOLERANCE * core_eigenvalues[-1]
        whitening = core_vectors[:, kept] / np.sqrt(core_eigenvalues[kept])
        basis, values = sketch.T @ whitening, probes @ term.rhs @ whitening
        eigenvalues, rotation = linalg.eigh(basis.T @ basis)

        # The variances of the N entries of b add up to σ² times the trace of A.
        sigma = low_pass.noise.rhs_std(term) * math.sqrt(len(basis) / eigenvalues.sum())
        sigma = math.hypot(sigma, np.linalg.norm(values) / _MAX_SIGNAL_NORM[n])
        basis, projection = (basis @ rotation / sigma).astype(np.float32), None
        if isinstance(formulation, Linearisation):
            projection = (probes.T @ (whitening @ rotation / sigma)).astype(np.float32)
        return cls(low_pass, basis, values @ rotation / sigma, eigenvalues / sigma**2, projection)

    def with_limited_signal(self, signal_to_noise: float) -> "LowRankModel":
        """Return the model with more noise assumed, so that the root mean square of y stays under `signal_to_noise`."""
        sigma = math.hypot(1, math.sqrt(np.mean(self.values**2)) / signal_to_noise)
        projection = None if self.projection is None else self.projection / sigma
        return type(self)(
            self.formulation, self.basis / sigma, self.values / sigma, self.eigenvalues / sigma**2, projection
        )

    def predict(self, source: ndarray) -> ndarray:
        """Return the model's data B f (r,) for a source f (N,) at the points of the region."""
        # Leading and trailing zeros are skipped, which saves time for a small shape.
        is_nonzero = source != 0
        span = slice(is_nonzero.argmax(), len(source) - is_nonzero[::-1].argmax())
        return (source[span].astype(np.float32) @ self.basis[span]).astype(float)


def _sketch(term: WeightedLeastSquares, probes: ndarray) -> tuple[ndarray, ndarray]:
    """Return real probes as rows of `values`, and their products with A. A complex source also gets i times each."""

    def with_imaginary(rows: ndarray) -> ndarray:
        return np.vstack([rows, to_parts(1j * from_parts(rows, 2))])

    # If A is complex-linear, the imaginary probes need no products of their own.
    is_complex_linear = isinstance(term.operator, ComplexSource)
    if term.operator.parts == 2:
        probes = to_parts(probes.astype(complex))
        probes = probes if is_complex_linear else with_imaginary(probes)
    products = np.array([term.normal(probe) for probe in tracked(probes, "reducing the data", len(probes))])
    return (with_imaginary(probes), with_imaginary(products)) if is_complex_linear else (probes, products)


def count_kept_wave_numbers(formulation: Formulation) -> int:
    """Count the wave numbers that are low enough for a `LowRankModel` to keep."""
    grid = formulation.grid
    return int(np.sum(spatial_band(formulation) * grid.rho <= MAX_MODEL_BANDWIDTH[grid.dimension]))


def _grid_size(grid: Grid, k_max: float) -> int:
    """Return the number of points per axis that resolves both the shortest wave and the region's shortest side."""
    n, rho = grid.dimension, grid.rho
    # Both are numbers of cells in a length ρ, and the grid is 4ρ wide.
    for_waves = max(k_max * rho, _MIN_GRID_BANDWIDTH) / _RADIANS_PER_CELL[n]
    for_sides = min(_MIN_CELLS_ACROSS / 2 * rho / min(grid.half_sides or [rho]), _MAX_CELLS_PER_RHO[n])
    return 4 * math.ceil(max(for_waves, for_sides))


def _random_probes(grid: Grid, k_max: float) -> ndarray:
    """Return Gaussian random fields with no wave number above `k_max`, as rows of values at the region's points."""
    generator, band = np.random.default_rng(0), grid.wave_numbers <= k_max
    count = min(math.ceil(_OVERSAMPLING[grid.dimension] * 2 * band.sum() * grid.mask.mean()), int(grid.mask.sum()))
    spectrum, probes = np.zeros(band.shape, np.complex64), []
    for _ in range(count):
        spectrum[band] = generator.standard_normal((band.sum(), 2)) @ [1, 1j]
        probes.append(fft.irfftn(spectrum)[grid.mask])
    return np.array(probes, float)
