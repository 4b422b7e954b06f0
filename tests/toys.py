"""Additions that the package knows nothing of, to try its seams with."""

import copy
import json

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from isp_keras.inverse.data_term import Misfit
from isp_keras.inverse.problem import Solution
from isp_keras.io.formats.base import Format
from isp_keras.io.variables import Variable
from isp_keras.methods.base import Method
from isp_keras.physics.quadrature import lattice


def descend(problem, settings, training):
    misfit, steps = problem.misfit, settings.steps or 200
    values = np.zeros(len(misfit.target))
    for _ in range(steps):
        values += misfit.target - misfit.apply(values)
        values = np.maximum(values, 0) if settings.nonnegative else values
    source = misfit.source(values)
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


class DenseMisfit(Misfit):
    """‖G f − u‖²/2 with the 2D forward map G written out, for a known noise level."""

    target = amplitude = deviation = noise_level = None

    def __init__(self, data, grid, noise_level):
        self.grid, self.k, self.noise_level = grid, data.k, noise_level
        r = cdist(data.boundary.points, lattice(grid.axes)[grid.mask])
        # Weighting by k evens out the wave numbers' shares of Fourier space.
        self.weights = np.repeat(data.k, len(r))
        self.forward = np.concatenate([0.25j * special.hankel1(0, k * r) for k in data.k]) * grid.spacing**2
        self.adjoint = self.forward.conj().T * self.weights
        normal = (self.adjoint @ self.forward).real
        self.norm = 1.01 * np.linalg.norm(normal, 2)
        self.matrix = normal / self.norm
        self.spread = noise_level * np.sqrt(np.mean(np.abs(data.u) ** 2) / 2)
        self.take(data.u.ravel())

    def take(self, u):
        image = (self.adjoint @ u).real
        peak = np.abs(image).max()
        self.u, self.target, self.amplitude = u, image / peak, peak / self.norm
        self.deviation = self.spread * np.linalg.norm(self.adjoint) / np.sqrt(len(image)) / peak

    def apply(self, values):
        return (self.matrix @ values).astype(values.dtype)

    def redrawn(self, generator):
        twin = copy.copy(self)
        twin.take(self.u + self.spread * generator.normal(size=(len(self.u), 2)) @ [1, 1j])
        return twin

    def residual(self, source):
        return float(np.linalg.norm(self.forward @ source[self.grid.mask] - self.u) / np.linalg.norm(self.u))

    def imaging(self, m):
        image = np.zeros(self.grid.shape, complex)
        image[self.grid.mask] = self.adjoint @ (self.u * (self.weights == self.k[m]))
        return image
