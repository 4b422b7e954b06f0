"""Fitting the weights and levels of some parts to reduced data, by Levenberg and Marquardt's method."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.methods.levelset.model import EDGE_WIDTH, Outline, Part, Terms, fading, outline, soft_step

# A soft step counts as whole from this many of its widths on.
_EDGE_REACH = 4.0
# From one point of the grid to the next, a fade changes by this share of its peak at most.
_STEEPEST_FADE = 0.45
# The damping starts at this share of the curvature, and changes by the next factor.
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-3, 5
_MOST_STEPS = 25
# A fit has settled once a step promises less than this.
_SETTLED = 0.03
# It is given up once so many times a step's promise would not reach the loss to beat: at its first step, and so on.
_HOPE = (12, 6, 3)
# Mixtures of a polynomial's weights that move the picture by under this share of the most are held still.
_STILL = 1e-9


class Drawn(NamedTuple):
    """A part on the grid at level 1 is `step` times `fading`. It is on its `edge` at these points."""

    outline: Outline
    edge: ndarray
    step: ndarray
    slope: ndarray
    fading: ndarray
    prediction: ndarray


class Fit(NamedTuple):
    """`loss` is χ²/2, with a little for the levels' size."""

    parts: tuple[Part, ...]
    drawn: tuple[Drawn, ...]
    residual: ndarray
    loss: float


class _System(NamedTuple):
    """The normal equations of a step, and how much damping each unknown takes."""

    mixtures: list[ndarray]
    curvature: ndarray
    pull: ndarray
    damped: ndarray


class Fitter:
    """`peak` is that of a first picture."""

    def __init__(self, data: LowRankModel, peak: float) -> None:
        grid = data.grid
        self.data, self.inside = data, grid.mask[grid.box]
        self.points, self.spacing = grid.unit_points, grid.spacing / grid.rho
        self.terms, self._width = Terms.at(self.points), EDGE_WIDTH * self.spacing
        # The data cannot tell a speck's size from its level, so levels are expected to be within about the peak.
        self._stiffness = 1 / peak

    def measure(self, parts: Sequence[Part]) -> Fit:
        """With the best levels for these outlines."""
        drawn = tuple(map(self._draw, parts))
        columns = np.reshape([each.prediction for each in drawn], (len(parts), len(self.data.values)))
        curvature = columns @ columns.T + self._stiffness**2 * np.eye(len(parts))
        levels = np.linalg.solve(curvature, columns @ self.data.values)
        residual = self.data.values - levels @ columns
        loss = (residual @ residual + self._stiffness**2 * levels @ levels) / 2
        parts = tuple(part._replace(level=level) for part, level in zip(parts, levels.tolist(), strict=True))
        return Fit(parts, drawn, residual, float(loss))

    def in_users_units(self, fit: Fit) -> list[Part]:
        return [part._replace(level=part.level * self.data.term.source_scale) for part in fit.parts]

    def source(self, fit: Fit) -> ndarray:
        pictures = (part.level * each.step * each.fading for part, each in zip(fit.parts, fit.drawn, strict=True))
        return sum(pictures, np.zeros(len(self.points)))

    def is_resolved(self, fit: Fit) -> bool:
        """Whether the grid follows every fade. A steeper one could hide an edge between two of its points."""
        inside = self.inside
        for part, drawn in zip(fit.parts, fit.drawn, strict=True):
            if part.fade is not None:
                faded = np.full(inside.shape, np.nan)
                faded[inside] = np.where(drawn.outline.depth > -self.spacing, drawn.fading, np.nan)
                steepest = _STEEPEST_FADE * np.nanmax(faded, initial=0)
                if any((np.abs(np.diff(faded, axis=axis)) > steepest).any() for axis in range(faded.ndim)):
                    return False
        return True

    def _draw(self, part: Part) -> Drawn:
        shape, faded = outline(part, self.terms), fading(part, self.terms)
        edge, step = np.flatnonzero(np.abs(shape.depth) < _EDGE_REACH * self._width), 1.0 * (shape.depth > 0)
        step[edge], slope = soft_step(shape.depth[edge] / self._width)
        return Drawn(shape, edge, step, slope / self._width, faded, self.data.predict(step * faded))

    def refine(self, parts: Sequence[Part], to_beat: float = np.inf, coarseness: float = 1) -> Fit:
        """It stops `coarseness` times sooner than usual, or once a loss `to_beat` is out of reach."""
        fit, damping, system = self.measure(parts), _FIRST_DAMPING, None
        for number in range(_MOST_STEPS if parts else 0):
            system = system or self._linearised(fit)
            move = np.linalg.solve(system.curvature + np.diag(damping * system.damped), system.pull)
            promise = move @ (system.pull - system.curvature @ move / 2)
            if promise < coarseness * _SETTLED or fit.loss - _HOPE[min(number, len(_HOPE) - 1)] * promise > to_beat:
                break
            tried = self.measure(_moved(fit.parts, system.mixtures, move))
            if tried.loss < fit.loss:
                fit, damping, system = tried, damping / _DAMPING_FACTOR, None
            else:
                damping *= _DAMPING_FACTOR**2
        return fit

    def _linearised(self, fit: Fit) -> _System:
        mixtures, jacobian = self.jacobian(fit)
        curvature, pull = jacobian.T @ jacobian, jacobian.T @ fit.residual
        is_level = np.arange(len(pull)) >= len(pull) - len(fit.parts)
        curvature[is_level, is_level] += self._stiffness**2
        pull[is_level] -= self._stiffness**2 * np.array([part.level for part in fit.parts])
        # The levels follow the outlines at once, so only those are held back.
        damped = ~is_level * np.diag(curvature)[~is_level].max(initial=0) + _STILL**2
        return _System(mixtures, curvature, pull, damped)

    def jacobian(self, fit: Fit) -> tuple[list[ndarray], ndarray]:
        """Of the prediction: by mixtures of each polynomial's weights, and then by the levels.

        Each mixture moves the picture by 1, so that damping treats all alike wherever a face lies.
        """
        mixtures, columns = [], []
        for part, drawn in zip(fit.parts, fit.drawn, strict=True):
            for where, changes in self._changes(part, drawn):
                sizes, directions = np.linalg.eigh(changes @ changes.T)
                moving = sizes > max(_STILL * sizes[-1], _STILL**2)
                mixtures.append(directions[:, moving] / np.sqrt(sizes[moving]))
                columns.append((mixtures[-1].T @ changes).astype(np.float32) @ self.data.patterns[where])
        return mixtures, np.vstack([*columns, *(drawn.prediction for drawn in fit.drawn)]).T

    def _changes(self, part: Part, drawn: Drawn) -> Iterator[tuple[ndarray | slice, ndarray]]:
        """Where each polynomial's weights change the picture, and by how much: weights × those points."""
        depth, nearest, steepness = (values[drawn.edge] for values in drawn.outline)
        rates = part.level * drawn.slope * drawn.fading[drawn.edge] / steepness
        for number, face in enumerate(part.faces):
            own = nearest == number
            terms = self.terms.among(drawn.edge[own], len(face))
            # The weights change both q and |∇q| in the depth q/|∇q|.
            steepening = np.einsum("ip,itp->tp", terms.gradient(face) * (depth[own] / steepness[own]), terms.slopes)
            yield drawn.edge[own], (terms.values - steepening) * rates[own]
        if part.fade is not None:
            rates = part.level * drawn.step * drawn.fading * (1 - drawn.fading)
            yield slice(None), self.terms.values[: len(part.fade)] * rates


def _moved(parts: Sequence[Part], mixtures: list[ndarray], move: ndarray) -> list[Part]:
    amounts = np.split(move, np.cumsum([mixture.shape[1] for mixture in mixtures]))
    steps = (mixture @ amount for mixture, amount in zip(mixtures, amounts, strict=False))
    return [part.with_polynomials([weights + next(steps) for weights in part.polynomials]) for part in parts]
