"""Additions that the package knows nothing of, to try its seams with."""

import copy
import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from isp_keras.inverse.data_term import WeightedLeastSquares
from isp_keras.inverse.problem import Solution
from isp_keras.io.formats.base import Format
from isp_keras.io.variables import Variable
from isp_keras.methods.base import Method
from isp_keras.operators.base import LinearOperator
from isp_keras.physics.quadrature import lattice


def descend(problem, settings, training):
    term, steps = problem.data_term, settings.steps or 200
    values = np.zeros(len(term.rhs))
    for _ in range(steps):
        values = term.gradient_step(values)
        values = np.maximum(values, 0) if settings.nonnegative else values
    source = term.to_source(values)
    return Solution(source, problem.grid.analyze(problem.indices, source), steps)


LANDWEBER = Method(
    "landweber",
    "Landweber's iteration",
    "#123456",
    descend,
    options=frozenset({"nonnegative"}),
    warnings=lambda problem: ["it is only a toy"],
)


def write_toy(path, arrays):
    parts = {name: [values.real.tolist(), values.imag.tolist()] for name, values in arrays.items()}
    path.write_text("TOY" + json.dumps(parts))


def read_toy(path):
    parts = json.loads(path.read_text().removeprefix("TOY"))
    arrays = {name: np.real_if_close(np.add(re, 1j * np.array(im))) for name, (re, im) in parts.items()}
    return [Variable(path, name, values.shape, values.copy) for name, values in arrays.items()]


TOY_FORMAT = Format(
    ".toy",
    (".toy",),
    recognises=lambda path, head: head.startswith(b"TOY"),
    read=read_toy,
    write_measurements=write_toy,
    write_result=lambda path, result: write_toy(path, {"source": result.source}),
)


class DenseOperator(LinearOperator):
    """The 2D volume potential, written out."""

    def __init__(self, data, grid):
        r = cdist(data.boundary.points, lattice(grid.axes)[grid.mask])
        self.entries = 0.25j * special.hankel1(0, data.k[:, None, None] * r) * grid.spacing**2
        self.data_shape, self.image_shape = data.u.shape, r.shape[1:]

    def real_forward(self, image):
        return self.entries @ image

    def real_adjoint(self, data):
        return np.tensordot(data.conj(), self.entries, 2).real


class DenseFormulation:
    """The data term of `DenseOperator`, for a known noise level."""

    name, is_closed_boundary, band_factor = "dense", False, 1

    def __init__(self, data, grid, level):
        self.measurements, self.grid, operator = data, grid, DenseOperator(data, grid)
        # Weighting by k evens out the wave numbers' shares of Fourier space.
        weights = np.outer(data.k, np.ones(data.u.shape[1]))
        self.data_term = WeightedLeastSquares(grid, operator, data.u, weights)
        self.spread = level * np.sqrt(np.mean(np.abs(data.u) ** 2) / 2)
        std = self.spread * np.linalg.norm(weights[..., None] * operator.entries) / np.sqrt(operator.image_shape[0])
        self.noise = SimpleNamespace(
            level=level, model_error=0, random_fraction=1, rhs_std=lambda term: std / term.rhs_scale
        )

    def resampled(self, size):
        if size == self.grid.size:
            return self
        return DenseFormulation(self.measurements, replace(self.grid, size=size), self.noise.level)

    def bootstrap_sample(self, generator):
        sample, u = copy.copy(self), self.data_term.data
        sample.data_term = self.data_term.with_data(u + self.spread * generator.normal(size=(*u.shape, 2)) @ [1, 1j])
        return sample

    def relative_residual(self, source):
        term = self.data_term
        return np.linalg.norm(term.operator.forward(source[self.grid.mask]) - term.data) / np.linalg.norm(term.data)
