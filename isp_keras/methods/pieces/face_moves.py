"""Random changes to the faces of one part. Each gives the new part, or None if it does not apply."""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from isp_keras.methods.pieces.fitting import Drawn, Fitter
from isp_keras.methods.pieces.parts import Group, Part
from isp_keras.methods.pieces.patches import MOST_POINTS, Patch, unit
from isp_keras.methods.pieces.polynomials import kinds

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
