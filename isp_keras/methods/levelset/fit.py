"""The Levenberg–Marquardt fit of the parts' levels and polynomials, for a fixed structure of parts and faces.

The data are a `LowRankModel`, y = B f + white noise of variance 1, and the loss is

    ‖y − B f‖²/2 + ‖levels / peak‖²/2.

The levels enter linearly, so they are solved for exactly after every change of the polynomials.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.methods.levelset.model import (
    EDGE_WIDTH,
    Basis,
    Part,
    SignedDistance,
    envelope_values,
    signed_distance,
    soft_step,
)

# Beyond this distance from an edge, in widths of the soft step, the step is taken to be exactly 0 or 1.
_EDGE_CUTOFF = 4.0
# Maximum change of an envelope between neighbouring grid points, as a fraction of its peak.
_MAX_ENVELOPE_CHANGE = 0.45
# Initial damping, relative to the Gauss–Newton matrix's largest diagonal entry among the polynomials' unknowns.
_INITIAL_DAMPING = 1e-3
# The damping is divided by this factor after an accepted step, and multiplied by its square after a rejected one.
_DAMPING_FACTOR = 5
# Maximum number of Levenberg–Marquardt iterations in one fit.
_MAX_ITERATIONS = 25
# A fit has converged once the predicted reduction of the loss is below this.
_TOLERANCE = 0.03
# A fit is abandoned if factor × predicted reduction cannot bring the loss down to the acceptance threshold. The factors
# are for the first iteration, the second, and all later ones.
_EARLY_EXIT_FACTORS = (12, 6, 3)
# A combination of a polynomial's coefficients is held fixed if its squared effect on the image is below this fraction
# of the largest. The square of this number also serves as an absolute floor.
_RANK_TOLERANCE = 1e-9


class SampledPart(NamedTuple):
    """A part at level 1 on the fitter's grid, where its image is `step` × `envelope`."""

    distance: SignedDistance
    edge: ndarray  # Indices of the points near the edge, where the step is neither 0 nor 1.
    step: ndarray  # The soft step of the signed distance.
    step_slope: ndarray  # Its derivative with respect to that distance, at the `edge` points only.
    envelope: ndarray
    prediction: ndarray  # B times the image.


class ShapeFit(NamedTuple):
    """A set of parts with their optimal levels, and how well they fit the data."""

    parts: tuple[Part, ...]
    sampled: tuple[SampledPart, ...]
    residual: ndarray  # y − B f.
    loss: float  # χ²/2 plus the ridge term on the levels.


class _NormalEquations(NamedTuple):
    """The linear system of one Levenberg–Marquardt step, in the unknowns of `Fitter.jacobian`."""

    directions: list[ndarray]
    gauss_newton_matrix: ndarray
    neg_gradient: ndarray
    damping_scale: ndarray  # The diagonal that the damping factor multiplies.


class Fitter:
    """A least-squares fitter of parts to low-rank data, on the data's own grid.

    Parameters
    ----------
    data : LowRankModel
        The whitened data y and the operator B.
    peak : float
        The largest magnitude in an initial estimate of the source, in the units of `data`. The data cannot separate a
        tiny part's size from its level, so a ridge term keeps the levels within about this value.
    """

    def __init__(self, data: LowRankModel, peak: float) -> None:
        grid = data.grid
        self.data, self.inside = data, grid.mask[grid.box]
        self.points, self.spacing = grid.unit_points, grid.spacing / grid.rho
        self.basis, self._edge_width = Basis.at(self.points), EDGE_WIDTH * self.spacing
        self._ridge = 1 / peak

    def fit_levels(self, parts: Sequence[Part]) -> ShapeFit:
        """Solve for the optimal levels, with the polynomials fixed. The levels that come in are ignored."""
        sampled = tuple(map(self._sample, parts))
        predictions = np.reshape([each.prediction for each in sampled], (len(parts), len(self.data.values)))
        normal_matrix = predictions @ predictions.T + self._ridge**2 * np.eye(len(parts))
        levels = np.linalg.solve(normal_matrix, predictions @ self.data.values)
        residual = self.data.values - levels @ predictions
        loss = (residual @ residual + self._ridge**2 * levels @ levels) / 2
        parts = tuple(part._replace(level=level) for part, level in zip(parts, levels.tolist(), strict=True))
        return ShapeFit(parts, sampled, residual, float(loss))

    def refine(self, parts: Sequence[Part], threshold: float = np.inf, tolerance_scale: float = 1) -> ShapeFit:
        """Fit all polynomials and levels by the Levenberg–Marquardt method.

        Parameters
        ----------
        parts : sequence of Part
            The starting point. The number of parts, and the number and types of their faces, do not change.
        threshold : float
            The loss that the caller would accept. The fit stops early once that seems out of reach.
        tolerance_scale : float
            A factor on the convergence tolerance. A larger one gives a quicker, rougher fit.

        Returns
        -------
        ShapeFit
            The last accepted iterate, whose loss may be above `threshold`.
        """
        fit, damping, system = self.fit_levels(parts), _INITIAL_DAMPING, None
        for iteration in range(_MAX_ITERATIONS if parts else 0):
            system = system or self._normal_equations(fit)
            matrix, neg_gradient = system.gauss_newton_matrix, system.neg_gradient
            update = np.linalg.solve(matrix + np.diag(damping * system.damping_scale), neg_gradient)
            predicted_reduction = update @ (neg_gradient - matrix @ update / 2)
            has_converged = predicted_reduction < tolerance_scale * _TOLERANCE
            exit_factor = _EARLY_EXIT_FACTORS[min(iteration, len(_EARLY_EXIT_FACTORS) - 1)]
            if has_converged or fit.loss - exit_factor * predicted_reduction > threshold:
                break
            trial = self.fit_levels(_apply_update(fit.parts, system.directions, update))
            if trial.loss < fit.loss:
                fit, damping, system = trial, damping / _DAMPING_FACTOR, None
            else:
                damping *= _DAMPING_FACTOR**2
        return fit

    def in_user_units(self, fit: ShapeFit) -> list[Part]:
        """Return the fitted parts with their levels in the units of the user's source."""
        return [part._replace(level=part.level * self.data.term.source_scale) for part in fit.parts]

    def source(self, fit: ShapeFit) -> ndarray:
        """Return the fitted source at the fitter's points."""
        images = (part.level * each.step * each.envelope for part, each in zip(fit.parts, fit.sampled, strict=True))
        return sum(images, np.zeros(len(self.points)))

    def is_resolved(self, fit: ShapeFit) -> bool:
        """Return whether the grid resolves every envelope. A steeper one could hide an edge between two points."""
        inside = self.inside
        for part, sampled in zip(fit.parts, fit.sampled, strict=True):
            if part.envelope is not None:
                envelope = np.full(inside.shape, np.nan)
                envelope[inside] = np.where(sampled.distance.value > -self.spacing, sampled.envelope, np.nan)
                max_change = _MAX_ENVELOPE_CHANGE * np.nanmax(envelope, initial=0)
                if any((np.abs(np.diff(envelope, axis=axis)) > max_change).any() for axis in range(envelope.ndim)):
                    return False
        return True

    def jacobian(self, fit: ShapeFit) -> tuple[list[ndarray], ndarray]:
        """Return the Jacobian of the predicted data B f.

        The unknowns of each polynomial are not its coefficients but combinations of them that change the image by
        unit norm, so that the damping treats all faces alike wherever they lie.

        Returns
        -------
        directions : list of ndarray
            For each polynomial, those combinations, with shape (n_terms, n_directions).
        jacobian : ndarray
            Shape (n_data, n_unknowns). The columns are those of the directions, followed by one for each level.
        """
        directions, columns = [], []
        for part, sampled in zip(fit.parts, fit.sampled, strict=True):
            for where, derivatives in self._image_derivatives(part, sampled):
                eigenvalues, eigenvectors = np.linalg.eigh(derivatives @ derivatives.T)
                kept = eigenvalues > max(_RANK_TOLERANCE * eigenvalues[-1], _RANK_TOLERANCE**2)
                directions.append(eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))
                columns.append((directions[-1].T @ derivatives).astype(np.float32) @ self.data.basis[where])
        return directions, np.vstack([*columns, *(sampled.prediction for sampled in fit.sampled)]).T

    def _sample(self, part: Part) -> SampledPart:
        distance, envelope = signed_distance(part, self.basis), envelope_values(part, self.basis)
        edge = np.flatnonzero(np.abs(distance.value) < _EDGE_CUTOFF * self._edge_width)
        step = 1.0 * (distance.value > 0)
        step[edge], slope = soft_step(distance.value[edge] / self._edge_width)
        return SampledPart(distance, edge, step, slope / self._edge_width, envelope, self.data.predict(step * envelope))

    def _normal_equations(self, fit: ShapeFit) -> _NormalEquations:
        directions, jacobian = self.jacobian(fit)
        matrix, neg_gradient = jacobian.T @ jacobian, jacobian.T @ fit.residual
        is_level = np.arange(len(neg_gradient)) >= len(neg_gradient) - len(fit.parts)
        matrix[is_level, is_level] += self._ridge**2
        neg_gradient[is_level] -= self._ridge**2 * np.array([part.level for part in fit.parts])
        # The levels are solved for exactly after each step, so only the polynomials need damping.
        damping_scale = ~is_level * np.diag(matrix)[~is_level].max(initial=0) + _RANK_TOLERANCE**2
        return _NormalEquations(directions, matrix, neg_gradient, damping_scale)

    def _image_derivatives(self, part: Part, sampled: SampledPart) -> Iterator[tuple[ndarray | slice, ndarray]]:
        """Yield, for each polynomial, the points that it affects and ∂f/∂coefficients there, as (n_terms, n_points)."""
        distance, active_face, gradient_norm = (values[sampled.edge] for values in sampled.distance)
        factors = part.level * sampled.step_slope * sampled.envelope[sampled.edge] / gradient_norm
        for index, face in enumerate(part.faces):
            active = active_face == index
            basis = self.basis.subset(sampled.edge[active], len(face))
            # The quotient rule: the coefficients change both q and |∇q| in the distance q/|∇q|.
            scaled_gradient = basis.gradient(face) * (distance[active] / gradient_norm[active])
            from_norm = np.einsum("ip,itp->tp", scaled_gradient, basis.derivatives)
            yield sampled.edge[active], (basis.values - from_norm) * factors[active]
        if part.envelope is not None:
            factors = part.level * sampled.step * sampled.envelope * (1 - sampled.envelope)
            yield slice(None), self.basis.values[: len(part.envelope)] * factors


def _apply_update(parts: Sequence[Part], directions: list[ndarray], update: ndarray) -> list[Part]:
    # The last segment holds the levels' update, which is not used.
    segments = np.split(update, np.cumsum([each.shape[1] for each in directions]))
    changes = (each @ segment for each, segment in zip(directions, segments, strict=False))
    return [part.with_polynomials([polynomial + next(changes) for polynomial in part.polynomials]) for part in parts]
