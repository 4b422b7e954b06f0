"""The proposals of the simulated annealing: random changes to the structure of the source.

`Moves` adds, removes and alters whole parts, and `FaceMoves` alters the faces of one part. Both build new faces from a
`Patch` of points on an outline. A proposal is only a starting point: `Fitter.refine` then fits its parameters, and
`Search` accepts or rejects it. A move returns None if it does not apply.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from numpy.random import Generator
from scipy import ndimage

from isp_keras.methods.levelset.fit import Fitter, SampledPart, ShapeFit
from isp_keras.methods.levelset.model import MAX_FACES, MAX_PARTS, Basis, Group, Part, term_counts

# Faces from points on an outline

# Maximum number of points in a patch.
_MAX_PATCH_POINTS = 200
# When a face is fitted to a patch, an error of one radian in a normal counts as this error in position, in units of ρ.
_NORMALS_WEIGHT = 0.05
# Iterations of k-means when a patch is divided into faces.
_KMEANS_ITERATIONS = 4
# A new envelope's polynomial falls by this much from the centre of its patch to the patch itself.
_ENVELOPE_DROP = 2.0
# Value of a new envelope's polynomial on its patch.
_ENVELOPE_AT_PATCH = -1.0
# Avoids division by zero for a vector of length 0, or a normal that is already the centre of a cluster.
_EPSILON = 1e-12


def _normalised(vectors: ndarray) -> ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _EPSILON)


class Patch(NamedTuple):
    """Points on an outline and the inward unit normals there, each with shape (n_points, dimension)."""

    points: ndarray
    normals: ndarray

    @classmethod
    def ellipsoid(cls, cells: ndarray, spacing: float, generator: Generator) -> "Patch":
        """Sample the ellipse or ellipsoid that has the mean and covariance of the grid cells at the given points."""
        n = cells.shape[1]
        stretch = np.linalg.cholesky((n + 2) * (np.cov(cells.T, bias=True) + spacing**2 / 4 * np.eye(n)))
        rays = _normalised(generator.standard_normal((_MAX_PATCH_POINTS, n)))
        return cls(cells.mean(axis=0) + rays @ stretch.T, -_normalised(rays @ np.linalg.inv(stretch)))

    @property
    def offsets(self) -> ndarray:
        """The points relative to their centroid."""
        return self.points - self.points.mean(axis=0)

    @property
    def is_convex(self) -> bool:
        """Whether the normals point toward the centroid, on the whole."""
        return bool(np.sum(self.offsets * self.normals) < 0)

    @property
    def closedness(self) -> float:
        """The spread of the normals, from 0 for a flat patch to about 1 for a closed one."""
        return float(1 - np.linalg.norm(self.normals.mean(axis=0)))

    def curved(self, radians: float) -> "Patch":
        """Return the patch with its normals tilted away from the centroid, by about `radians` at its ends."""
        radius = np.linalg.norm(self.offsets, axis=1).max() + _EPSILON
        return Patch(self.points, _normalised(self.normals + radians * self.offsets / radius))

    def fit_face(self, n_terms: int) -> ndarray:
        """Fit a polynomial q by least squares, such that q = 0 and ∇q is the normal at each point."""
        basis = Basis.at(self.points)
        rows = np.concatenate([basis.values[:n_terms], *(_NORMALS_WEIGHT * basis.derivatives[:, :n_terms])], axis=1)
        targets = np.concatenate([np.zeros(len(self.points)), *(_NORMALS_WEIGHT * self.normals.T)])
        return np.linalg.lstsq(rows.T, targets)[0]

    def fit_faces(self, count: int, generator: Generator, n_terms: int | None = None) -> list[ndarray]:
        """Cluster the normals by spherical k-means, and fit one face, flat by default, to each cluster."""
        means = self.normals[:1]
        for _ in range(count - 1):
            # As in k-means++, a normal that is far from all centres so far is the likelier to become the next.
            gaps = np.maximum(1 - (self.normals @ means.T).max(axis=1), _EPSILON) ** 2
            means = np.vstack([means, generator.choice(self.normals, p=gaps / gaps.sum())])
        for _ in range(_KMEANS_ITERATIONS):
            labels = np.argmax(self.normals @ means.T, axis=1)
            clusters = [labels == label for label in np.unique(labels)]
            means = _normalised(np.array([self.normals[cluster].sum(axis=0) for cluster in clusters]))
        n_terms = n_terms or term_counts(self.points.shape[1])[0]
        return [Patch(self.points[cluster], self.normals[cluster]).fit_face(n_terms) for cluster in clusters]

    def fit_envelope(self, n_terms: int) -> ndarray:
        """Return the envelope's polynomial for a smooth bump that has this closed patch as a contour."""
        polynomial = self.fit_face(n_terms)
        polynomial *= _ENVELOPE_DROP / Basis.at(self.points.mean(axis=0, keepdims=True)).value(polynomial)
        polynomial[0] += _ENVELOPE_AT_PATCH
        return polynomial


# Changes to the faces of one part

# A face is curved by a random angle of up to this many radians before it is split, so a flat one can gain a corner too.
_MAX_SPLIT_ANGLE = 0.5
# The probability of a new type of polynomial falls by this factor for each step from the present type.
_TYPE_DECAY = 0.4
# A face merges with the one whose mean normal is closest to its own, after up to this much is added to each cosine.
_MERGE_JITTER = 0.7
# Probability that a hole or notch is rebuilt together with the outer faces, instead of on its own.
_REBUILD_WITH_OUTER_PROBABILITY = 0.3


def _other_term_count(polynomial: ndarray, dimension: int, generator: Generator) -> int:
    """Draw the number of terms of a different type of polynomial, most often a neighbouring type."""
    counts = term_counts(dimension)
    gaps = np.abs(np.arange(len(counts)) - counts.index(len(polynomial)))
    odds = (gaps > 0) * _TYPE_DECAY**gaps
    return int(generator.choice(counts, p=odds / odds.sum()))


def _as_groups(faces: list[ndarray], convex: bool) -> list[Group]:
    return [(face,) for face in faces] if convex else [tuple(faces)]


class FaceMoves:
    """The moves that act on one randomly chosen face of a part. Each returns the new part, or None."""

    def __init__(self, fitter: Fitter, part: Part, sampled: SampledPart, generator: Generator) -> None:
        self._fitter, self._part, self._sampled, self._random = fitter, part, sampled, generator
        self._n = fitter.points.shape[1]
        self._term_counts, self._faces = term_counts(self._n), part.faces
        self._group_of = [index for index, group in enumerate(part.groups) for _ in group]
        self._index = int(generator.integers(len(self._faces)))
        self._is_alone_in_group = len(part.groups[self._group_of[self._index]]) == 1

    def remove(self) -> Part | None:
        """Remove the face, unless it is the part's only polynomial."""
        return self._replace_faces({self._index: []}) if len(self._part.polynomials) > 1 else None

    def change_type(self) -> Part | None:
        """Give the face more terms, which start at zero, or refit it with fewer."""
        face = self._faces[self._index]
        n_terms = _other_term_count(face, self._n, self._random)
        if n_terms > len(face):
            return self._replace_faces({self._index: [np.pad(face, (0, n_terms - len(face)))]})
        patch = self._patch([self._index])
        return self._replace_faces({self._index: [patch.fit_face(n_terms)]}) if patch else None

    def split(self) -> Part | None:
        """Split the face into several that are flat or spherical."""
        patch = self._patch([self._index])
        if patch is None:
            return None
        patch = patch.curved(self._random.uniform(-_MAX_SPLIT_ANGLE, _MAX_SPLIT_ANGLE))
        # A group is a union, so it cannot hold the intersection that a convex corner needs.
        if patch.is_convex and not self._is_alone_in_group:
            return None
        # A closed face becomes anything from a simplex to a body with a few more faces than a box.
        count = max(2, round(patch.closedness * self._random.uniform(self._n + 0.5, 2 * self._n + 1.5)))
        flat, spherical = self._term_counts[:2]
        n_terms = flat if count > self._n + 1 else self._random.choice([flat, flat, spherical])
        faces = patch.fit_faces(count, self._random, n_terms)
        if patch.is_convex:
            return self._replace_faces({self._index: []}, _as_groups(faces, True))
        return self._replace_faces({self._index: faces})

    def merge(self) -> Part | None:
        """Merge the face with one of similar orientation, into one that is flat, spherical or quadric."""
        patches = [self._patch([index]) for index in range(len(self._faces))]
        mean_normals = {index: patch.normals.mean(axis=0) for index, patch in enumerate(patches) if patch}
        normal = mean_normals.pop(self._index, None)
        if normal is None or not mean_normals:
            return None
        other = max(mean_normals, key=lambda i: mean_normals[i] @ normal + self._random.uniform(0, _MERGE_JITTER))
        both = self._patch([self._index, other])
        if both is None:
            return None
        merged = both.fit_face(self._random.choice(self._term_counts[:3]))
        return self._replace_faces({self._index: [merged], other: []})

    def rebuild(self) -> Part | None:
        """Replace the outer faces, or those of a hole or notch, by one curved face or a few flat ones."""
        is_outer = self._is_alone_in_group or self._random.random() < _REBUILD_WITH_OUTER_PROBABILITY
        counts_as_outer = [
            len(group) == 1 or self._random.random() < _REBUILD_WITH_OUTER_PROBABILITY for group in self._part.groups
        ]
        old = [
            index
            for index, group in enumerate(self._group_of)
            if (counts_as_outer[group] if is_outer else group == self._group_of[self._index])
        ]
        patch = self._patch(old)
        if patch is None:
            return None
        if self._random.integers(2):
            faces = [patch.fit_face(self._random.choice(self._term_counts[1:]))]
        else:
            faces = patch.fit_faces(int(self._random.integers(self._n + 1, 2 * self._n + 3)), self._random)
        return self._replace_faces({index: [] for index in old}, _as_groups(faces, is_outer))

    def _patch(self, indices: Sequence[int]) -> Patch | None:
        """Sample the stretch of the outline that the given faces form, or return None if they form almost none."""
        distance, edge = self._sampled.distance, self._sampled.edge
        is_near = (np.abs(distance.value[edge]) < self._fitter.spacing) & np.isin(distance.active_face[edge], indices)
        near = edge[is_near]
        if len(near) < 2 * self._n:
            return None
        near = self._random.permutation(near)[:_MAX_PATCH_POINTS]
        basis = self._fitter.basis.subset(near)
        gradients = [basis.gradient(self._faces[i]) * (distance.active_face[near] == i) for i in indices]
        normals = _normalised(np.sum(gradients, axis=0).T)
        return Patch(self._fitter.points[near] - distance.value[near, None] * normals, normals)

    def _replace_faces(self, replacements: dict[int, list[ndarray]], new_groups: Sequence[Group] = ()) -> Part:
        """Return the part with some faces replaced within their groups, by any number of others, and groups added."""
        groups: list[list[ndarray]] = [[] for _ in self._part.groups]
        for index, (face, group_index) in enumerate(zip(self._faces, self._group_of, strict=True)):
            groups[group_index] += replacements.get(index, [face])
        return self._part._replace(groups=(*(tuple(group) for group in groups if group), *new_groups))


# Changes to whole parts

# A new part is outlined by thresholding the unexplained image, at a random fraction of its peak within this range.
_THRESHOLD_RANGE = (0.25, 0.75)
# That peak is the larger of the maximum and the minimum in magnitude, after each is scaled by a random factor between
# this number and 1.
_MIN_PEAK_FACTOR = 0.3
# Tikhonov parameter for the image of the residual, relative to the largest eigenvalue of BᵀB.
_RESIDUAL_DAMPING = 0.02
# Probability that a new part is a smooth bump instead of a constant.
_NEW_BUMP_PROBABILITY = 0.25
# Probability that a constant part that gains an envelope becomes a bump, instead of keeping its faces.
_TO_BUMP_PROBABILITY = 0.6
# Probability that a change to an existing envelope removes it.
_TO_CONSTANT_PROBABILITY = 0.3
# When a part changes between constant and bump, its outline corresponds to the contour at this fraction of the peak.
_CONTOUR_LEVEL = 0.4

Parts = list[Part]


class Moves:
    """The moves that add a part to a fit, or act on one randomly chosen part of it.

    `initial_image` is a rough reconstruction at the fitter's points, which suggests where to add parts.
    """

    def __init__(self, fitter: Fitter, fit: ShapeFit, initial_image: ndarray, generator: Generator) -> None:
        self._fitter, self._fit, self._initial_image, self._random = fitter, fit, initial_image, generator
        self._parts, self._n = list(fit.parts), fitter.points.shape[1]
        # A part with more parameters has more that can be wrong, so it is chosen more often.
        sizes = np.array([part.n_parameters for part in self._parts] or [1])
        self._index = int(generator.choice(len(sizes), p=sizes / sizes.sum()))

    def propose(self) -> Parts | None:
        """Draw one move and return the new parts, or None if it does not apply or exceeds the model's limits."""
        face_moves = {
            FaceMoves.split: 8,
            FaceMoves.change_type: 8,
            FaceMoves.rebuild: 6,
            FaceMoves.remove: 6,
            FaceMoves.merge: 3,
        }
        # Each move with its relative frequency.
        moves: dict[Callable[[], Parts | None], int] = {
            self._add: 6,
            self._change_envelope: 5,
            self._replace: 3,
            self._carve: 2,
            self._remove: 2,
            self._convert_to_hole: 1,
            **{partial(self._change_faces, move): frequency for move, frequency in face_moves.items()},
        }
        odds = np.array(list(moves.values()))
        parts = list(moves)[self._random.choice(len(odds), p=odds / odds.sum())]() if self._parts else self._add()
        if parts is None or len(parts) > MAX_PARTS or sum(len(part.faces) for part in parts) > MAX_FACES:
            return None
        return parts

    def _add(self) -> Parts | None:
        return self._with_new_part(self._parts, self._unexplained_image())

    def _replace(self) -> Parts | None:
        """Replace one or two parts by a single new one."""
        removed = {self._index, *self._random.integers(len(self._parts), size=self._random.integers(2)).tolist()}
        kept = [part for index, part in enumerate(self._parts) if index not in removed]
        return self._with_new_part(kept, self._initial_image - self._fitter.source(self._fitter.fit_levels(kept)))

    def _remove(self) -> Parts:
        return [part for part in self._parts if part is not self._part]

    def _carve(self) -> Parts | None:
        """Cut a hole or notch where the part overshoots, that is, where the unexplained image has the other sign."""
        overshoot = np.minimum(self._part.level * self._unexplained_image() * self._fit.sampled[self._index].step, 0)
        patch = self._around_blob(overshoot)
        return self._with_part(self._part.with_hole(self._body(patch))) if patch else None

    def _convert_to_hole(self) -> Parts | None:
        """Turn a constant part that has no holes or notches into a hole in a part of the other sign."""
        hole, hosts = self._part, [part for part in self._parts if part.level * self._part.level < 0]
        if not hosts or hole.envelope is not None or len(hole.groups) < len(hole.faces):
            return None
        host = hosts[self._random.integers(len(hosts))]
        return [part.with_hole(hole.faces) if part is host else part for part in self._remove()]

    def _change_faces(self, move: Callable[[FaceMoves], Part | None]) -> Parts | None:
        if not self._part.groups:
            return None
        part = move(FaceMoves(self._fitter, self._part, self._fit.sampled[self._index], self._random))
        return self._with_part(part) if part else None

    def _change_envelope(self) -> Parts | None:
        """Give the part an envelope, remove its envelope, or change the envelope's type of polynomial."""
        part, sampled, draw = self._part, self._fit.sampled[self._index], self._random.random()
        image = sampled.step * sampled.envelope
        if not image.max() > 0:
            return None
        contour = self._ellipsoid(image >= _CONTOUR_LEVEL * image.max())
        if part.envelope is None:
            uniform = np.zeros(self._random.choice(term_counts(self._n)[:2]))
            changed = self._bump(contour) if draw < _TO_BUMP_PROBABILITY else part._replace(envelope=uniform)
        elif draw < _TO_CONSTANT_PROBABILITY:
            changed = part._replace(envelope=None) if part.groups else self._constant(contour)
        else:
            # Fit a polynomial of another type to the present one, weighted by where the image is sensitive to it.
            basis, weights = self._fitter.basis, np.sqrt(np.abs(image) * (1 - sampled.envelope))
            rows = basis.values[: _other_term_count(part.envelope, self._n, self._random)] * weights
            changed = part._replace(envelope=np.linalg.lstsq(rows.T, basis.value(part.envelope) * weights)[0])
        return self._with_part(changed)

    @property
    def _part(self) -> Part:
        return self._parts[self._index]

    def _with_part(self, part: Part) -> Parts:
        return [part if index == self._index else other for index, other in enumerate(self._parts)]

    def _with_new_part(self, parts: Parts, unexplained: ndarray) -> Parts | None:
        patch = self._around_blob(unexplained)
        make = self._bump if self._random.random() < _NEW_BUMP_PROBABILITY else self._constant
        return [*parts, make(patch)] if patch else None

    def _unexplained_image(self) -> ndarray:
        """Estimate what the fit still lacks, either from the initial image or by inverting the residual."""
        if self._random.integers(2):
            return self._initial_image - self._fitter.source(self._fit)
        data = self._fitter.data
        amplitudes = self._fit.residual / (data.eigenvalues + _RESIDUAL_DAMPING * data.eigenvalues.max())
        return data.basis @ amplitudes.astype(np.float32)

    def _around_blob(self, image: ndarray) -> Patch | None:
        """Threshold an image, and return an ellipsoid around one connected component, most often a large one."""
        peak = max(image.max(), image.min(), key=lambda x: abs(x) * self._random.uniform(_MIN_PEAK_FACTOR, 1))
        if peak == 0:
            return None
        inside = self._fitter.inside
        above = np.zeros(inside.shape, bool)
        above[inside] = image / peak > self._random.uniform(*_THRESHOLD_RANGE)
        labels = ndimage.label(above)[0][inside]
        odds = np.bincount(labels)[1:] ** 2.0
        return self._ellipsoid(labels == 1 + self._random.choice(len(odds), p=odds / odds.sum()))

    def _ellipsoid(self, mask: ndarray) -> Patch:
        return Patch.ellipsoid(self._fitter.points[mask], self._fitter.spacing, self._random)

    def _spherical_or_quadric(self) -> int:
        return int(self._random.choice(term_counts(self._n)[1:3]))

    def _body(self, patch: Patch) -> list[ndarray]:
        """Fit a closed patch with one curved face or, one time in three, with a few flat ones."""
        if self._random.integers(3):
            return [patch.fit_face(self._spherical_or_quadric())]
        count = self._random.choice([self._n + 1, self._n + 2, 2 * self._n, 2 * self._n, 6])
        return patch.fit_faces(count, self._random)

    def _constant(self, patch: Patch) -> Part:
        return Part(1.0, tuple((face,) for face in self._body(patch)))

    def _bump(self, patch: Patch) -> Part:
        return Part(1.0, (), patch.fit_envelope(self._spherical_or_quadric()))
