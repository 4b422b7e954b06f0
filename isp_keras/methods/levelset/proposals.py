"""Guesses at faces, from some points on them.

Random changes to the faces of one part. Each gives the new part, or None if it does not apply.

Random changes to what a source is made of. Each is only a start: a fit sets the weights, and the cost decides.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy import ndimage

from isp_keras.methods.levelset.fit import Drawn, Fit, Fitter
from isp_keras.methods.levelset.model import MOST_FACES, MOST_PARTS, Group, Part, Terms, kinds

# A patch has up to so many points.
MOST_POINTS = 200
# In a face that is fitted to a patch, an error of a radian in a normal counts as one of this many ρ in a place.
_NORMALS_WEIGHT = 0.05
_CLUSTER_ROUNDS = 4
# A new fade's polynomial falls by the first number from its middle to the patch, where it is the second.
_FADE_FALL, _FADE_AT_PATCH = 2.0, -1.0
# Keeps a vector of length 0, or a point that is a cluster's middle already, from dividing by zero.
_TINY = 1e-12


def unit(vectors: ndarray) -> ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _TINY)


class Patch(NamedTuple):
    """Points on an outline, and the normals there, which point inward."""

    points: ndarray
    normals: ndarray

    @classmethod
    def round(cls, cells: ndarray, spacing: float, generator: Generator) -> "Patch":
        """The ellipse or ellipsoid with the moments of the cells at these points."""
        n = cells.shape[1]
        stretch = np.linalg.cholesky((n + 2) * (np.cov(cells.T, bias=True) + spacing**2 / 4 * np.eye(n)))
        rays = unit(generator.standard_normal((MOST_POINTS, n)))
        return cls(cells.mean(axis=0) + rays @ stretch.T, -unit(rays @ np.linalg.inv(stretch)))

    @property
    def spokes(self) -> ndarray:
        return self.points - self.points.mean(axis=0)

    @property
    def is_convex(self) -> bool:
        return bool(np.sum(self.spokes * self.normals) < 0)

    @property
    def turn(self) -> float:
        """0 if it is flat, and 1 if it is closed."""
        return float(1 - np.linalg.norm(self.normals.mean(axis=0)))

    def bent(self, radians: float) -> "Patch":
        """With its normals turned by so much at its ends."""
        reach = np.linalg.norm(self.spokes, axis=1).max() + _TINY
        return Patch(self.points, unit(self.normals + radians * self.spokes / reach))

    def face(self, kind: int) -> ndarray:
        """The weights of the nearest face with so many terms."""
        terms = Terms.at(self.points)
        rows = np.concatenate([terms.values[:kind], *(_NORMALS_WEIGHT * terms.slopes[:, :kind])], axis=1)
        wanted = np.concatenate([np.zeros(len(self.points)), *(_NORMALS_WEIGHT * self.normals.T)])
        return np.linalg.lstsq(rows.T, wanted)[0]

    def faces(self, count: int, generator: Generator, kind: int | None = None) -> list[ndarray]:
        """One for each cluster of like normals, by k-means on the sphere. They are flat by default."""
        means = self.normals[:1]
        for _ in range(count - 1):
            gaps = np.maximum(1 - (self.normals @ means.T).max(axis=1), _TINY) ** 2
            means = np.vstack([means, generator.choice(self.normals, p=gaps / gaps.sum())])
        for _ in range(_CLUSTER_ROUNDS):
            labels = np.argmax(self.normals @ means.T, axis=1)
            clusters = [labels == label for label in np.unique(labels)]
            means = unit(np.array([self.normals[cluster].sum(axis=0) for cluster in clusters]))
        kind = kind or kinds(self.points.shape[1])[0]
        return [Patch(self.points[cluster], self.normals[cluster]).face(kind) for cluster in clusters]

    def fade(self, kind: int) -> ndarray:
        """Of a bump whose flank this closed patch is."""
        weights = self.face(kind)
        weights *= _FADE_FALL / Terms.at(self.points.mean(axis=0, keepdims=True)).value(weights)
        weights[0] += _FADE_AT_PATCH
        return weights


# A face is bent by up to this many radians before it is split, so that a flat one can gain a corner too.
_BEND = 0.5
# A kind is this much less likely for each step that it lies from the present one.
_KIND_DECAY = 0.4
# A face joins the one whose mean normal is most like its own, give or take this much of a cosine.
_JOIN_SLACK = 0.7
# The chance that a notch is recast with the outer faces, and not alone.
_WITH_OUTER = 0.3


def other_kind(weights: ndarray, dimension: int, generator: Generator) -> int:
    every = kinds(dimension)
    gaps = np.abs(np.arange(len(every)) - every.index(len(weights)))
    odds = (gaps > 0) * _KIND_DECAY**gaps
    return int(generator.choice(every, p=odds / odds.sum()))


def _grouped(faces: list[ndarray], apart: bool) -> list[Group]:
    return [(face,) for face in faces] if apart else [tuple(faces)]


class FaceMoves:
    """About one face of `part`, which is drawn at random."""

    def __init__(self, fitter: Fitter, part: Part, drawn: Drawn, generator: Generator) -> None:
        self._fitter, self._part, self._drawn, self._random = fitter, part, drawn, generator
        self._n = fitter.points.shape[1]
        self._kinds, self._faces = kinds(self._n), part.faces
        self._owners = [number for number, group in enumerate(part.groups) for _ in group]
        self._face = int(generator.integers(len(self._faces)))
        self._is_alone = len(part.groups[self._owners[self._face]]) == 1

    def _patch(self, faces: Sequence[int]) -> Patch | None:
        """None if they have next to no share in the outline."""
        shape, edge = self._drawn.outline, self._drawn.edge
        near = edge[(np.abs(shape.depth[edge]) < self._fitter.spacing) & np.isin(shape.nearest[edge], faces)]
        if len(near) < 2 * self._n:
            return None
        near = self._random.permutation(near)[:MOST_POINTS]
        terms = self._fitter.terms.among(near)
        normals = unit(np.sum([terms.gradient(self._faces[i]) * (shape.nearest[near] == i) for i in faces], axis=0).T)
        return Patch(self._fitter.points[near] - shape.depth[near, None] * normals, normals)

    def _with(self, swaps: dict[int, list[ndarray]], more: Sequence[Group] = ()) -> Part:
        """With other faces, or none, in the places of some, and `more` groups."""
        groups: list[list[ndarray]] = [[] for _ in self._part.groups]
        for number, (face, owner) in enumerate(zip(self._faces, self._owners, strict=True)):
            groups[owner] += swaps.get(number, [face])
        return self._part._replace(groups=(*(tuple(group) for group in groups if group), *more))

    def remove(self) -> Part | None:
        return self._with({self._face: []}) if len(self._part.polynomials) > 1 else None

    def change_kind(self) -> Part | None:
        weights = self._faces[self._face]
        kind = other_kind(weights, self._n, self._random)
        if kind > len(weights):
            return self._with({self._face: [np.pad(weights, (0, kind - len(weights)))]})
        patch = self._patch([self._face])
        return self._with({self._face: [patch.face(kind)]}) if patch else None

    def split(self) -> Part | None:
        patch = self._patch([self._face])
        if patch is None:
            return None
        patch = patch.bent(self._random.uniform(-_BEND, _BEND))
        if patch.is_convex and not self._is_alone:
            return None
        # A closed face stands for anything from a simplex to a little more than a box.
        count = max(2, round(patch.turn * self._random.uniform(self._n + 0.5, 2 * self._n + 1.5)))
        flat, rounded = self._kinds[:2]
        kind = flat if count > self._n + 1 else self._random.choice([flat, flat, rounded])
        faces = patch.faces(count, self._random, kind)
        return (
            self._with({self._face: []}, _grouped(faces, True)) if patch.is_convex else self._with({self._face: faces})
        )

    def join(self) -> Part | None:
        patches = [self._patch([face]) for face in range(len(self._faces))]
        means = {face: patch.normals.mean(axis=0) for face, patch in enumerate(patches) if patch}
        own = means.pop(self._face, None)
        if own is None or not means:
            return None
        other = max(means, key=lambda face: means[face] @ own + self._random.uniform(0, _JOIN_SLACK))
        both = self._patch([self._face, other])
        return self._with({self._face: [both.face(self._random.choice(self._kinds[:3]))], other: []}) if both else None

    def recast(self) -> Part | None:
        """The outer faces anew, or those of a hole or notch: as one curved face, or as a few flat ones."""
        is_outer = self._is_alone or self._random.random() < _WITH_OUTER
        chosen = [len(group) == 1 or self._random.random() < _WITH_OUTER for group in self._part.groups]
        old = [
            i
            for i, owner in enumerate(self._owners)
            if (chosen[owner] if is_outer else owner == self._owners[self._face])
        ]
        patch = self._patch(old)
        if patch is None:
            return None
        if self._random.integers(2):
            faces = [patch.face(self._random.choice(self._kinds[1:]))]
        else:
            faces = patch.faces(int(self._random.integers(self._n + 1, 2 * self._n + 3)), self._random)
        return self._with({face: [] for face in old}, _grouped(faces, is_outer))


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
        inside = self._fitter.inside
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
