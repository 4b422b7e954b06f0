"""The base class of all sources, and their linear combinations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from numbers import Real

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.physics.quadrature import Rule
from isp_keras.utils.arrays import finite_number
from isp_keras.utils.slicing import blocks

# Quadrature order at which refinement starts.
_INITIAL_ORDER = 6
# Refinement stops, converged or not, once the order reaches this.
_MAX_ORDER = 400
# It also stops once the rule has this many nodes.
_MAX_NODES = 400_000
# Number of the longest wave vectors on which a Fourier transform's quadrature is tested for convergence.
_TEST_WAVE_VECTORS = 16


class Source(ABC):
    """Abstract base class of a compactly supported source function f in 2D or 3D.

    A source provides its values and a quadrature rule fitted to its shape, so that its field and its Fourier
    transform can be computed without a grid. Sources can be added, subtracted and multiplied by real or complex
    numbers. A subclass sets `dimension`, and implements `__call__` and `quadrature`.

    Attributes
    ----------
    dimension : int
        The dimension n of space, 2 or 3.
    """

    dimension: int

    @abstractmethod
    def __call__(self, points: ndarray) -> ndarray:
        """Evaluate the source at points.

        Parameters
        ----------
        points : ndarray, shape (..., n)
            Coordinates of the points.

        Returns
        -------
        ndarray, shape (...)
            The values of f, real or complex, which are zero outside its support.
        """

    @abstractmethod
    def quadrature(self, order: int) -> Rule:
        """Return a quadrature rule for integrals against the source.

        For a smooth function g, Σ_i w_i g(y_i) converges to ∫ f(y) g(y) dy as the order grows.

        Parameters
        ----------
        order : int
            Resolution of the rule: the number of nodes along each coordinate is proportional to it.

        Returns
        -------
        nodes : ndarray, shape (L, n)
            The L nodes y_i.
        weights : ndarray, shape (L,)
            The weights w_i. They include the values of f, and so may be negative or complex.
        """

    def point_masses(self) -> Rule:
        """Return the positions (K, n) and the strengths (K,) of this source's point parts, which have no values."""
        return np.empty((0, self.dimension)), np.empty(0)

    def converged_rule(self, probe: Callable[[Rule], ndarray], tolerance: float = 1e-10) -> Rule:
        """Refine the source's quadrature rule until some integrals of interest converge.

        Parameters
        ----------
        probe : callable
            Maps a rule, the pair (nodes, weights), to an array of the integrals that it gives.
        tolerance : float, default 1e-10
            Relative change in that array, from one rule to the next finer one, that counts as converged.

        Returns
        -------
        nodes : ndarray, shape (L, n)
            Nodes of the first rule that has converged. Refinement also stops, with no warning, once the order reaches
            400 or the rule has 400,000 nodes, and that last rule is then returned.
        weights : ndarray, shape (L,)
            Weights of the same rule.
        """
        order = _INITIAL_ORDER
        rule = self.quadrature(order)
        values = probe(rule)
        while len(rule[1]) < _MAX_NODES and order < _MAX_ORDER:
            order += max(2, order // 4)
            finer = self.quadrature(order)
            finer_values = probe(finer)
            if np.linalg.norm(finer_values - values) <= tolerance * np.linalg.norm(finer_values):
                break
            rule, values = finer, finer_values
        return rule

    def transform(self, wave_vectors: ndarray) -> ndarray:
        """Compute the source's Fourier transform, ∫ f(y) exp(−iξ·y) dy.

        It is computed by `converged_rule`, unless a subclass has a closed form.

        Parameters
        ----------
        wave_vectors : ndarray, shape (Q, n)
            The wave vectors ξ, in radians per unit length.

        Returns
        -------
        ndarray of complex, shape (Q,)
            The transform at each wave vector.
        """
        # Test convergence where the integrand oscillates fastest, overall and along each axis, and at ξ = 0.
        test_vectors = wave_vectors[np.argsort(np.abs(wave_vectors).sum(axis=1))[-_TEST_WAVE_VECTORS:]]
        test_vectors = np.vstack([test_vectors, np.diag(np.abs(wave_vectors).max(axis=0)), np.zeros(self.dimension)])
        converged = self.converged_rule(lambda rule: _plane_wave_sum(rule, test_vectors))
        return _plane_wave_sum(converged, wave_vectors)

    def __add__(self, other: "Source | int") -> "Source":
        """Return the sum of this source and `other`, which must have the same dimension.

        Adding the number 0 changes nothing, so that Python's `sum` works on sources.
        """
        if isinstance(other, Source):
            return _LinearCombination([(1.0, self), (1.0, other)])
        return self if isinstance(other, Real) and other == 0 else NotImplemented

    __radd__ = __add__

    def __neg__(self) -> "Source":
        """Return this source with the opposite sign."""
        return _LinearCombination([(-1.0, self)])

    def __sub__(self, other: "Source") -> "Source":
        """Return this source minus `other`, which must have the same dimension."""
        return _LinearCombination([(1.0, self), (-1.0, other)]) if isinstance(other, Source) else NotImplemented

    def __mul__(self, value: complex) -> "Source":
        """Return this source multiplied by the number `value`."""
        return _LinearCombination([(finite_number("a source's factor", value), self)])

    __rmul__ = __mul__

    def __truediv__(self, value: complex) -> "Source":
        """Return this source divided by the number `value`."""
        return self * (1 / finite_number("a source's divisor", value))


def _plane_wave_sum(rule: Rule, wave_vectors: ndarray) -> ndarray:
    nodes, weights = rule
    parts = blocks(len(wave_vectors), len(nodes))
    return np.concatenate([np.exp(-1j * (wave_vectors[rows] @ nodes.T)) @ weights for rows in parts])


class _LinearCombination(Source):
    """A weighted sum of sources, given as (factor, source) terms."""

    def __init__(self, terms: Sequence[tuple[complex, Source]]) -> None:
        self.dimension = terms[0][1].dimension
        if any(part.dimension != self.dimension for _, part in terms):
            raise InputError("a 2D and a 3D source cannot be added")
        # A sum is extended, and not nested, so that adding many sources cannot exhaust Python's stack.
        (first_factor, first), *others = terms
        self.terms: Sequence[tuple[complex, Source]] = terms
        if isinstance(first, _LinearCombination) and first_factor == 1:
            self.terms = [*first.terms, *others]

    def __call__(self, points: ndarray) -> ndarray:
        return np.sum([factor * part(points) for factor, part in self.terms], axis=0)

    def quadrature(self, order: int) -> Rule:
        return self._combined([part.quadrature(order) for _, part in self.terms])

    def point_masses(self) -> Rule:
        return self._combined([part.point_masses() for _, part in self.terms])

    def _combined(self, rules: Sequence[Rule]) -> Rule:
        weights = [factor * rule[1] for (factor, _), rule in zip(self.terms, rules, strict=True)]
        return np.vstack([rule[0] for rule in rules]), np.concatenate(weights)

    def transform(self, wave_vectors: ndarray) -> ndarray:
        return np.sum([factor * part.transform(wave_vectors) for factor, part in self.terms], axis=0)
