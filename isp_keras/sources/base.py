"""What every source is: values, and a quadrature rule fitted to its shape."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.physics.quadrature import Rule
from isp_keras.utils.slicing import blocks

# Refinement starts at this order and adds a quarter each time, until a rule would be too dear.
_FIRST_ORDER, _HIGHEST_ORDER = 6, 400
_MOST_NODES = 400_000
# A transform's rule is tried on this many of its shortest waves, and on the shortest along each axis.
_HARDEST_WAVES = 16


class Source(ABC):
    """A real function with compact support. Sources add, subtract, and scale by numbers."""

    dimension: int

    @abstractmethod
    def __call__(self, points: ndarray) -> ndarray:
        """f at `points` (… × n)."""

    @abstractmethod
    def quadrature(self, order: int) -> Rule:
        """Nodes y and weights w with Σ w g(y) → ∫ f g for smooth g as `order` grows."""

    def converged_rule(self, probe: Callable[[Rule], ndarray], tolerance: float = 1e-10) -> Rule:
        """The first rule that refinement does not change under `probe`, or else the finest affordable."""
        order = _FIRST_ORDER
        rule = self.quadrature(order)
        values = probe(rule)
        while len(rule[1]) < _MOST_NODES and order < _HIGHEST_ORDER:
            order += max(2, order // 4)
            finer = self.quadrature(order)
            finer_values = probe(finer)
            if np.linalg.norm(finer_values - values) <= tolerance * np.linalg.norm(finer_values):
                break
            rule, values = finer, finer_values
        return rule

    def transform(self, wave_vectors: ndarray) -> ndarray:
        """∫ f(y) exp(−iξ·y) dy for each row ξ."""
        hardest = wave_vectors[np.argsort(np.abs(wave_vectors).sum(axis=1))[-_HARDEST_WAVES:]]
        hardest = np.vstack([hardest, np.diag(np.abs(wave_vectors).max(axis=0)), np.zeros(self.dimension)])
        return _plane_wave_sum(self.converged_rule(lambda rule: _plane_wave_sum(rule, hardest)), wave_vectors)

    def __add__(self, other: "Source") -> "Source":
        return _Combination([(1.0, self), (1.0, other)])

    def __sub__(self, other: "Source") -> "Source":
        return _Combination([(1.0, self), (-1.0, other)])

    def __mul__(self, value: float) -> "Source":
        return _Combination([(float(value), self)])

    __rmul__ = __mul__


def _plane_wave_sum(rule: Rule, wave_vectors: ndarray) -> ndarray:
    nodes, weights = rule
    parts = blocks(len(wave_vectors), len(nodes))
    return np.concatenate([np.exp(-1j * (wave_vectors[rows] @ nodes.T)) @ weights for rows in parts])


class _Combination(Source):
    def __init__(self, terms: Sequence[tuple[float, Source]]) -> None:
        self.terms, self.dimension = terms, terms[0][1].dimension
        if any(part.dimension != self.dimension for _, part in terms):
            raise InputError("a 2D and a 3D source cannot be added")

    def __call__(self, points: ndarray) -> ndarray:
        return np.sum([value * part(points) for value, part in self.terms], axis=0)

    def quadrature(self, order: int) -> Rule:
        rules = [(value, part.quadrature(order)) for value, part in self.terms]
        return np.vstack([rule[0] for _, rule in rules]), np.concatenate([value * rule[1] for value, rule in rules])

    def transform(self, wave_vectors: ndarray) -> ndarray:
        return np.sum([value * part.transform(wave_vectors) for value, part in self.terms], axis=0)
