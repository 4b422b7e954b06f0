"""The least-squares fit of a given number of point sources, whose positions are free of any grid.

For K sources with strengths a_j at positions y_j, and the fields g(y) of a unit source, the fit minimises

    χ² = Σ w |Σ_j a_j g(y_j) − u|²,    w = 2 / (the variance of a complex sample's noise).

The strengths enter linearly, and are solved for exactly at every set of positions (variable projection). The positions
move by Levenberg–Marquardt steps. Only the Gram matrix of the fields and their derivatives is kept, so the memory does
not grow with the number of samples.
"""

from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import linalg

from isp_keras.data.measurements import Measurements
from isp_keras.operators.point_sources import PointRadiation
from isp_keras.utils.slicing import slices
from isp_keras.utils.threads import parallel_map

# The form factor of a blob has this many powers of k², besides its constant.
WIDTH_TERMS = 2
# The first damping, relative to the diagonal of the Gauss–Newton matrix.
_INITIAL_DAMPING = 1e-3
# The damping is divided by this after an accepted step, and multiplied by it after a rejected one.
_DAMPING_FACTOR = 8
# The maximum number of Levenberg–Marquardt steps, accepted or not.
_MAX_ITERATIONS = 60
# A fit has converged once a step would lower χ² by less than this, which is a tenth of a standard error.
_TOLERANCE = 0.01
# While sources are still missing, it has also converged once a step would gain less than this fraction of χ².
_RELATIVE_TOLERANCE = 1e-6
# This fraction of its diagonal is added to a Gram matrix, so that two sources at one place leave it invertible.
_RIDGE = 1e-13
# One thread's task holds up to about this many complex numbers.
_ENTRIES_PER_TASK = 2**18


class PointFit(NamedTuple):
    """K point sources with their best strengths, and the Gauss–Newton model of χ² about them.

    The unknowns of each source are its strength, as two numbers if it is complex, and then its n coordinates.

    Attributes
    ----------
    positions : ndarray, shape (K, n)
    strengths : ndarray, shape (K,)
    chi_squared : float
    information : ndarray, shape (unknowns, unknowns)
        Fisher's information matrix Re JᴴWJ, for the Jacobian J of the fields.
    descent : ndarray, shape (unknowns,)
        Re JᴴW times the residual.
    """

    positions: ndarray
    strengths: ndarray
    chi_squared: float
    information: ndarray
    descent: ndarray

    def standard_errors(self) -> ndarray:
        """Return the root of the inverse information's diagonal, with a row of unknowns for each source."""
        variances = _solve(self.information, np.eye(len(self.descent))).diagonal()
        return np.sqrt(np.abs(variances)).reshape(len(self.positions), -1)


class PointModel:
    """Measurements, as the data of a fit of point sources.

    Parameters
    ----------
    data : Measurements
        The measurements. If they are `complex_valued`, so are the strengths.
    variance : ndarray, shape (fields, M)
        The mean square of a complex sample's noise.

    Attributes
    ----------
    weights : ndarray, shape (fields, M, P)
        The weights w, which are zero for missing samples.
    sample_count : int
        The number of real samples.
    """

    def __init__(self, data: Measurements, variance: ndarray) -> None:
        self.data, self._fields = data, np.array(data.fields)
        normals, is_far_field = None if data.dudn is None else data.boundary.normals, data.directions is not None
        self._radiate = PointRadiation(
            data.k, data.gains, data.boundary.points, normals, data.wave_dimension, is_far_field
        )
        self.weights = 2 / variance[..., None] * data.taken
        self.sample_count = 2 * int(np.count_nonzero(self.weights))
        self._roots = np.sqrt(self.weights)
        self._data_square = float(np.sum(np.abs(self._roots * self._fields) ** 2))
        # What each real unknown of a strength adds to it.
        self._units = np.array([1, 1j] if data.complex_valued else [1])

    def predict(self, fit: PointFit) -> ndarray:
        """Return the fields of the sources, shape (fields, M, P)."""
        parts = parallel_map(
            lambda rows: np.tensordot(fit.strengths, self._radiate(fit.positions, rows)[:, 0], 1),
            self._tasks(fit.positions),
        )
        return np.concatenate(parts, axis=-1)

    def evaluate(self, positions: ndarray) -> PointFit:
        """Solve for the best strengths at fixed positions (K, n)."""
        count, n = positions.shape
        if not count:
            return PointFit(positions, np.empty(0), self._data_square, np.empty((0, 0)), np.empty(0))
        gram, projections = self._gram(positions)
        own, as_unknowns = slice(None, None, n + 1), np.asarray if self.data.complex_valued else np.real
        strengths = _solve(as_unknowns(gram[own, own]), as_unknowns(projections[own]))
        correlations = projections - gram[:, own] @ strengths
        chi_squared = self._data_square - np.vdot(strengths, projections[own] + correlations[own]).real
        # The Jacobian is the basis of fields and derivatives times this matrix.
        chain = linalg.block_diag(*(linalg.block_diag(self._units, a * np.eye(n)) for a in strengths))
        information, descent = (chain.conj().T @ gram @ chain).real, (chain.conj().T @ correlations).real
        return PointFit(positions, strengths, max(float(chi_squared), 0.0), information, descent)

    def refine(self, positions: ndarray) -> PointFit:
        """Fit the positions and the strengths by the Levenberg–Marquardt method, starting at these positions (K, n)."""
        fit, damping, (count, n) = self.evaluate(positions), _INITIAL_DAMPING, positions.shape
        is_position = np.tile(np.arange(len(self._units) + n) >= len(self._units), count)
        for _ in range(_MAX_ITERATIONS if count else 0):
            step = _solve(fit.information + np.diag(damping * is_position * fit.information.diagonal()), fit.descent)
            predicted_reduction = step @ (2 * fit.descent - fit.information @ step)
            if predicted_reduction < max(_TOLERANCE, _RELATIVE_TOLERANCE * fit.chi_squared):
                break
            # The linear model holds for about a radian of the shortest wave.
            moves = step[is_position].reshape(count, n)
            moves /= np.maximum(1, self.data.k[-1] * np.linalg.norm(moves, axis=1, keepdims=True))
            trial = self.evaluate(fit.positions + moves)
            if trial.chi_squared < fit.chi_squared:
                fit, damping = trial, damping / _DAMPING_FACTOR
            else:
                damping = max(damping, _INITIAL_DAMPING) * _DAMPING_FACTOR
        return fit

    def chi_squared_with_widths(self, fit: PointFit) -> float:
        """Return the χ² that is left if each source may be a small round blob, after one Gauss–Newton step.

        By the mean value property, a round blob radiates as a point does, times its form factor a + b k² + c k⁴ + ….
        """
        gram, projections = self._gram(fit.positions, WIDTH_TERMS)
        if not self.data.complex_valued:
            gram, projections = gram.real, projections.real
        return self._data_square - float(np.vdot(projections, _solve(gram, projections)).real)

    def _gram(self, positions: ndarray, width_terms: int = 0) -> tuple[ndarray, ndarray]:
        """Return BᴴWB and BᴴWu. For each source, B has its field, the derivatives, and that field times k², k⁴, …."""
        powers = (self.data.k[:, None] / self.data.k[-1]) ** (2 * np.arange(1, width_terms + 1)[:, None, None, None])

        def accumulate(rows: slice) -> ndarray:
            basis = self._radiate(positions, rows)
            if width_terms:
                basis = np.concatenate([basis, basis[:, :1] * powers], axis=1)
            columns = np.concatenate([basis.reshape(-1, *basis.shape[2:]), self._fields[None, ..., rows]])
            columns = (columns * self._roots[..., rows]).reshape(len(columns), -1)
            return columns[:-1].conj() @ columns.T

        products = np.sum(parallel_map(accumulate, self._tasks(positions)), axis=0)
        return products[:, :-1], products[:, -1]

    def _tasks(self, positions: ndarray) -> list[slice]:
        fields, wave_numbers, sensors = self._fields.shape
        return slices(sensors, _ENTRIES_PER_TASK // (fields * wave_numbers * (positions.size + len(positions) + 1)))


def _solve(matrix: ndarray, rhs: ndarray) -> ndarray:
    """Solve a Hermitian positive semi-definite system whose unknowns have different units."""
    scales = np.sqrt(matrix.diagonal().real)
    scales[scales == 0] = 1
    balanced = matrix / np.outer(scales, scales) + _RIDGE * np.eye(len(scales))
    return (np.linalg.solve(balanced, (rhs.T / scales).T).T / scales).T
