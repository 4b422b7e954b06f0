"""Random changes to what a source is made of. Each is only a start: a fit sets the weights, and the cost decides."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy import ndimage

from isp_keras.methods.pieces.face_moves import FaceMoves, other_kind
from isp_keras.methods.pieces.fitting import Fit, Fitter
from isp_keras.methods.pieces.parts import MOST_FACES, MOST_PARTS, Part
from isp_keras.methods.pieces.patches import Patch
from isp_keras.methods.pieces.polynomials import kinds

# A new part is outlined between these shares of a peak of what is unexplained.
_THRESHOLDS = (0.25, 0.75)
# That is the highest peak or the lowest, each of which is first scaled by a chance factor from this one to 1.
_SIGN_SLACK = 0.3
# The residual's picture takes its directions in full down to this share of the strongest one's square.
_PICTURE_DAMPING = 0.02
# The chances that a new part is a bump, that a constant part becomes one and not a slope, and that a fade is dropped.
_NEW_BUMP, _TO_BUMP, _TO_CONSTANT = 0.25, 0.6, 0.3
# A part that changes between those keeps its outline at this share of its peak.
_FLANK = 0.4

Parts = list[Part]


class Moves:
    """About one part of `fit`, drawn at random. `picture` is a first estimate of the source at the fitter's points."""

    def __init__(self, fitter: Fitter, fit: Fit, picture: ndarray, generator: Generator) -> None:
        self._fitter, self._fit, self._picture, self._random = fitter, fit, picture, generator
        self._parts, self._n = list(fit.parts), fitter.points.shape[1]
        # A part with more to it has more that can be wrong.
        sizes = np.array([part.freedom for part in self._parts] or [1])
        self._number = int(generator.choice(len(sizes), p=sizes / sizes.sum()))

    def any(self) -> Parts | None:
        """None if the change that came up does not apply."""
        of_faces = {
            FaceMoves.split: 8,
            FaceMoves.change_kind: 8,
            FaceMoves.recast: 6,
            FaceMoves.remove: 6,
            FaceMoves.join: 3,
        }
        chances: dict[Callable[[], Parts | None], int] = {
            self._add: 6,
            self._change_fade: 5,
            self._replace: 3,
            self._carve: 2,
            self._drop: 2,
            self._make_hole: 1,
            **{partial(self._change_faces, move): chance for move, chance in of_faces.items()},
        }
        odds = np.array(list(chances.values()))
        parts = list(chances)[self._random.choice(len(odds), p=odds / odds.sum())]() if self._parts else self._add()
        if parts is None or len(parts) > MOST_PARTS or sum(len(part.faces) for part in parts) > MOST_FACES:
            return None
        return parts

    @property
    def _part(self) -> Part:
        return self._parts[self._number]

    def _with(self, part: Part) -> Parts:
        return [part if number == self._number else other for number, other in enumerate(self._parts)]

    def _unexplained(self) -> ndarray:
        """As the first picture has it, or as the residual does."""
        if self._random.integers(2):
            return self._picture - self._fitter.source(self._fit)
        data = self._fitter.data
        amounts = self._fit.residual / (data.squares + _PICTURE_DAMPING * data.squares.max())
        return data.patterns @ amounts.astype(np.float32)

    def _blob(self, picture: ndarray) -> Patch | None:
        """Round one of the picture's strong parts, most often a large one."""
        peak = max(picture.max(), picture.min(), key=lambda x: abs(x) * self._random.uniform(_SIGN_SLACK, 1))
        if peak == 0:
            return None
        inside = self._fitter.data.misfit.inside
        above = np.zeros(inside.shape, bool)
        above[inside] = picture / peak > self._random.uniform(*_THRESHOLDS)
        labels = ndimage.label(above)[0][inside]
        odds = np.bincount(labels)[1:] ** 2.0
        return self._round(labels == 1 + self._random.choice(len(odds), p=odds / odds.sum()))

    def _round(self, chosen: ndarray) -> Patch:
        return Patch.round(self._fitter.points[chosen], self._fitter.spacing, self._random)

    def _closed_kind(self) -> int:
        """Round or quadric."""
        return int(self._random.choice(kinds(self._n)[1:3]))

    def _body(self, patch: Patch) -> list[ndarray]:
        """One closed face or, one time in three, a few flat ones."""
        if self._random.integers(3):
            return [patch.face(self._closed_kind())]
        return patch.faces(self._random.choice([self._n + 1, self._n + 2, 2 * self._n, 2 * self._n, 6]), self._random)

    def _constant(self, patch: Patch) -> Part:
        return Part(1.0, tuple((face,) for face in self._body(patch)))

    def _bump(self, patch: Patch) -> Part:
        return Part(1.0, (), patch.fade(self._closed_kind()))

    def _with_new(self, parts: Parts, unexplained: ndarray) -> Parts | None:
        patch, make = self._blob(unexplained), self._bump if self._random.random() < _NEW_BUMP else self._constant
        return [*parts, make(patch)] if patch else None

    def _add(self) -> Parts | None:
        return self._with_new(self._parts, self._unexplained())

    def _replace(self) -> Parts | None:
        """One or two parts by one."""
        gone = {self._number, *self._random.integers(len(self._parts), size=self._random.integers(2)).tolist()}
        kept = [part for number, part in enumerate(self._parts) if number not in gone]
        return self._with_new(kept, self._picture - self._fitter.source(self._fitter.measure(kept)))

    def _drop(self) -> Parts:
        return [part for part in self._parts if part is not self._part]

    def _carve(self) -> Parts | None:
        patch = self._blob(np.minimum(self._part.level * self._unexplained() * self._fit.drawn[self._number].step, 0))
        return self._with(self._part.less(self._body(patch))) if patch else None

    def _make_hole(self) -> Parts | None:
        """A convex part that may cancel another becomes a hole in it."""
        hole, hosts = self._part, [part for part in self._parts if part.level * self._part.level < 0]
        if not hosts or hole.fade is not None or len(hole.groups) < len(hole.faces):
            return None
        host = hosts[self._random.integers(len(hosts))]
        return [part.less(hole.faces) if part is host else part for part in self._drop()]

    def _change_faces(self, move: Callable[[FaceMoves], Part | None]) -> Parts | None:
        if not self._part.groups:
            return None
        part = move(FaceMoves(self._fitter, self._part, self._fit.drawn[self._number], self._random))
        return self._with(part) if part else None

    def _change_fade(self) -> Parts | None:
        part, drawn, chance = self._part, self._fit.drawn[self._number], self._random.random()
        shape = drawn.step * drawn.fading
        if not shape.max() > 0:
            return None
        flank = self._round(shape >= _FLANK * shape.max())
        if part.fade is None:
            slope = np.zeros(self._random.choice(kinds(self._n)[:2]))
            return self._with(self._bump(flank) if chance < _TO_BUMP else part._replace(fade=slope))
        if chance < _TO_CONSTANT:
            return self._with(part._replace(fade=None) if part.groups else self._constant(flank))
        # The nearest polynomial of another kind, where the fade matters.
        terms, weights = self._fitter.terms, np.sqrt(np.abs(shape) * (1 - drawn.fading))
        rows = terms.values[: other_kind(part.fade, self._n, self._random)] * weights
        return self._with(part._replace(fade=np.linalg.lstsq(rows.T, terms.value(part.fade) * weights)[0]))
