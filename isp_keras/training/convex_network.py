"""The default network of `neural-field`: an ensemble of small implicit networks, each a sum of soft convex units.

One member maps a position x to

    f(x) = Σ_k (a_k + s_k·(x − c_k)) · sigmoid((d_k(x) + b_k·γ(x)) / w_k).

d_k is about the signed distance to the edge of a convex set around c_k. For a polytope it is a smooth minimum over a
layer of linear faces, as in CvxNet, and for an ellipsoid it is a radius minus the norm of a linear layer. The Fourier
features γ(x) bend that edge, and a large width w_k turns the unit into a smooth bump. Sparsity priors prefer few units
with constant values, and edges that are sharp and unbent. For a complex source, a_k and s_k are complex, so both parts
share the units' shapes.

The network uses only Keras's own layers and operations, so that it loads without this package. Its layers are named
after the parameters: "levels" a, "slopes" s, "centres" c, "bends" b, "softness" for w, and "roundness" for the
smoothing of a polytope's corners.

The constants were set on random sources, whose boxes, discs and polygons the units resemble. The gain over `tv` comes
from this architecture together with the ensemble's mean: on those sources one member alone had 0.94 times the L² error
of `tv`, and an ensemble of perceptrons on Fourier features only matched `tv`.

References
----------
B. Deng, K. Genova, S. Yazdani, S. Bouaziz, G. Hinton and A. Tagliasacchi, CvxNet: Learnable convex decomposition,
CVPR (2020).
"""

import math

import keras
import numpy as np
import tensorflow as tf
from keras import ops
from numpy import ndarray
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

from isp_keras.inverse.linearisation import Linearisation
from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.physics.grid import index_cube
from isp_keras.training.field_model import Ensemble

# Lengths are in units of ρ, and values in units of the source's peak. A dictionary keyed by 2 and 3 is by dimension.

# A member's size grows in proportion to k_max ρ above this value.
_UNIT_BANDWIDTH = 10
# Polytopes in a member, at that bandwidth.
_POLYTOPES = 3
# Ellipsoids in a member, at that bandwidth.
_ELLIPSOIDS = 2
# Faces of a polytope.
_FACES = {2: 6, 3: 8}
# The ensemble has this many members, or fewer if it would exceed `_MAX_WORK`.
_MAX_MEMBERS = 40
# It has at least this many, whatever the work.
_MIN_MEMBERS = 4
# The limit on the product of members, units and grid points.
_MAX_WORK = 1e6
# For scattering data, the number of members is rounded down to a multiple of this. XLA vectorises over the members, so
# a step of 37 takes twice as long as one of 32.
_VECTOR_WIDTH = 8
# The smallest width of an edge, in cells. The sigmoid then approximates a cell's mean of a step.
_SHARPEST_EDGE = 0.22
# The wave vectors of the Fourier features lie on a lattice of this spacing, and are shorter than three spacings.
_FEATURE_SPACING = 3.0
# The range of the units' initial radii. The lower end shrinks with the wavelength.
_INITIAL_RADII = (0.3, 0.6)
# Matching pursuit picks a member's initial balls from this many random candidates.
_PURSUIT_CANDIDATES = 400
# The largest radius of such a candidate.
_MAX_RADIUS = 0.9
# The candidates are compared with the image at this many random points.
_PURSUIT_POINTS = 2000
# The default peak of Adam's learning rate.
_LEARNING_RATE = 0.06
# The factor μ on the total variation.
_TV_WEIGHT = 1.5
# Adam's steps are about equal in all weights. A parameter is its weight times this factor, which scales its steps.
_STEP_SCALES = {"normals": 0.6, "slopes": 0.6, "softness": 3.0, "roundness": 3.0, "bends": 0.2}
# The prior on a unit's parameter θ is c · log(1 + ‖θ‖/ε). These are c and ε.
_SPARSITY = {
    "levels": (5.0, 0.1),
    "slopes": (14.0, 0.06),
    "softness": (3.0, 0.3),
    "roundness": (0.5, 0.5),
    "stretches": (2.0, 0.1),
    "bends": (12.0, 0.05),
}
# Norms in the prior are smoothed below this value.
_SMOOTHING = 0.01
# Arguments of exp are limited to this, which keeps sums of exponentials within single precision.
_MAX_EXPONENT = 60.0


def convex_ensemble(data: LowRankModel, image: ndarray, seed: int) -> Ensemble:
    """Build the untrained ensemble.

    Parameters
    ----------
    data : LowRankModel
        The data, whose band and grid set the network's size and its sharpest edge.
    image : ndarray, shape (N,)
        A rough image at the points of that grid's region, with a peak of 1. The units start where it is large.
        If it is complex, so is the network.
    seed : int
        The seed of the initial weights.
    """
    grid, n = data.grid, data.grid.dimension
    bands = max(1.0, data.k_max * grid.rho / _UNIT_BANDWIDTH)
    polytopes, ellipsoids = round(bands * _POLYTOPES), round(bands * _ELLIPSOIDS)
    count = int(np.clip(_MAX_WORK / ((polytopes + ellipsoids) * len(image)), _MIN_MEMBERS, _MAX_MEMBERS))
    generator, wave_vectors = np.random.default_rng([seed, 5]), _wave_vectors(n)
    starts = [_random_balls]
    if isinstance(data.formulation, Linearisation):
        # Neither start is the better for every scatterer, so the members take them in turn.
        starts.append(_greedy_balls)
        count = count // _VECTOR_WIDTH * _VECTOR_WIDTH or count
    units = polytopes + ellipsoids
    balls = (starts[i % len(starts)](grid.unit_points, image, units, bands, generator) for i in range(count))
    members = [_initial_member(*each, polytopes, bands, generator) for each in balls]
    initial = {name: np.stack([member[name] for member in members], axis=-1) for name in members[0]}
    initial["bends"] = np.zeros((2 * wave_vectors.shape[1], *initial["softness"].shape))

    x = keras.Input((n,), dtype="float32")
    # Keras has no layer that only holds weights, but a Dense layer returns its kernel if its input is 1.
    layers, one = {name: _weights_layer(name, values) for name, values in initial.items()}, ops.ones_like(x[:1, :1])
    parameters = {
        name: ops.reshape(layers[name](one), initial[name].shape) * _STEP_SCALES.get(name, 1) for name in initial
    }
    features = _weights_layer("wave_vectors", wave_vectors, trainable=False)(x)
    values = _member_values(x, features, parameters, _SHARPEST_EDGE * grid.spacing / grid.rho)

    def priors() -> tf.Tensor:
        total = tf.zeros(count)
        for name, (strength, scale) in _SPARSITY.items():
            theta = tf.reshape(layers[name].kernel, (-1, *initial[name].shape[-2:])) * _STEP_SCALES.get(name, 1)
            norms = tf.sqrt(tf.reduce_sum(theta**2, axis=0) + _SMOOTHING**2)
            total += strength * tf.reduce_sum(tf.math.log1p(norms / scale), axis=0)
        return total

    return Ensemble(keras.Model(x, values, name="convex_units"), priors, _TV_WEIGHT, _LEARNING_RATE)


def _member_values(
    x: keras.KerasTensor, phases: keras.KerasTensor, parameters: dict[str, keras.KerasTensor], sharpest: float
) -> keras.KerasTensor:
    """Return f (N, E), or its parts (N, 2, E), at positions x (N, n). A parameter's last axes are units and members."""
    n, polytopes = x.shape[1], parameters["roundness"].shape[0]
    centres, homogeneous = parameters["centres"], ops.concatenate([x, ops.ones_like(x[:, :1])], axis=1)

    def dense(inputs: keras.KerasTensor, kernel: keras.KerasTensor) -> keras.KerasTensor:
        outputs = ops.matmul(inputs, ops.reshape(kernel, (kernel.shape[0], -1)))
        return ops.reshape(outputs, (-1, *kernel.shape[1:]))

    def affine(kernel: keras.KerasTensor, origin: keras.KerasTensor, bias: keras.KerasTensor) -> keras.KerasTensor:
        """Return kernel·(x − origin) + bias."""
        offset = ops.expand_dims(bias - ops.sum(kernel * origin, axis=0), 0)
        return dense(homogeneous, ops.concatenate([kernel, offset], axis=0))

    rounding = sharpest * ops.exp(ops.abs(parameters["roundness"]))
    normals = parameters["normals"] / ops.sqrt(ops.sum(ops.square(parameters["normals"]), axis=0))
    faces = affine(normals / rounding, ops.expand_dims(centres[:, :polytopes], 1), -parameters["offsets"] / rounding)
    exponentials = ops.exp(ops.clip(faces, -_MAX_EXPONENT, _MAX_EXPONENT))
    to_polytopes = rounding * (0.5 - ops.log(ops.sum(exponentials, axis=1)))

    identity = np.eye(n, dtype=np.float32)[:, :, None, None]
    stretched = affine(parameters["stretches"] + identity, ops.expand_dims(centres[:, polytopes:], 1), 0.0)
    to_ellipsoids = parameters["radii"] - ops.sqrt(ops.sum(ops.square(stretched), axis=1) + _SMOOTHING**2)

    features = ops.concatenate([ops.cos(phases), ops.sin(phases)], axis=1) / math.sqrt(phases.shape[1])
    distances = ops.concatenate([to_polytopes, to_ellipsoids], axis=1) + dense(features, parameters["bends"])
    inside = ops.sigmoid(distances * (ops.exp(-ops.abs(parameters["softness"])) / sharpest))
    if len(parameters["levels"].shape) > 2:
        centres, inside = ops.expand_dims(centres, 1), ops.expand_dims(inside, 1)
    return ops.sum(affine(parameters["slopes"], centres, parameters["levels"]) * inside, axis=-2)


def _weights_layer(name: str, values: ndarray, trainable: bool = True) -> keras.layers.Dense:
    kernel = values.reshape(1, -1) / _STEP_SCALES.get(name, 1) if trainable else values
    layer = keras.layers.Dense(
        kernel.shape[1], use_bias=False, kernel_initializer="zeros", trainable=trainable, name=name, dtype="float32"
    )
    layer.build((None, len(kernel)))
    layer.set_weights([kernel])
    return layer


def _wave_vectors(n: int) -> ndarray:
    """Return the features' wave vectors as columns, with one of each opposite pair."""
    indices = index_cube(3, n)
    is_kept = (np.linalg.norm(indices, axis=1) < 3) & (indices @ 10 ** np.arange(n) > 0)
    return _FEATURE_SPACING * indices[is_kept].T


def _random_balls(
    points: ndarray, image: ndarray, units: int, bands: float, generator: np.random.Generator
) -> tuple[ndarray, ndarray, ndarray]:
    """Return the units' initial centres (n, K), radii and levels, each drawn where the others explain the least."""
    n = points.shape[1]
    radii = np.exp(generator.uniform(np.log(_INITIAL_RADII[0] / bands), np.log(_INITIAL_RADII[1]), units))
    residual = image.astype(np.result_type(image, float))
    centres, levels = np.zeros((n, units)), np.zeros(units, residual.dtype)
    for unit in generator.permutation(units):
        power = np.abs(residual) ** 2 + np.finfo(float).eps
        centres[:, unit] = points[generator.choice(len(points), p=power / power.sum())]
        covered = np.linalg.norm(points - centres[:, unit], axis=1) < radii[unit]
        levels[unit] = residual[covered].mean()
        residual[covered] -= levels[unit]
    return centres, radii, levels


def _greedy_balls(
    points: ndarray, image: ndarray, units: int, bands: float, generator: np.random.Generator
) -> tuple[ndarray, ndarray, ndarray]:
    """Choose those balls from random candidates that add up to the image best, by orthogonal matching pursuit.

    A scatterer is more wavelengths wide than a source is, so a unit cannot grow far from where it starts. Small balls
    would tile a ring, where this takes a large ball and a negative one within it.
    """
    sample = generator.permutation(len(points))[:_PURSUIT_POINTS]
    points, image = points[sample], image[sample]
    centres = points[generator.integers(len(points), size=_PURSUIT_CANDIDATES)]
    radii = np.exp(generator.uniform(np.log(_INITIAL_RADII[0] / bands), np.log(_MAX_RADIUS), len(centres)))
    balls = (cdist(centres, points) < radii[:, None]).astype(np.float32)
    chosen, overlaps = [], np.zeros((len(balls), 0))
    gains, sizes = balls @ image, balls.sum(axis=1)
    for _ in range(units):
        # Each candidate counts with its part that is orthogonal to those chosen so far.
        chosen.append(best := int(np.argmax(np.abs(gains) ** 2 / np.maximum(sizes, 1))))
        length = math.sqrt(max(sizes[best], 1))
        column = (balls @ balls[best] - overlaps @ overlaps[best]) / length
        gains, sizes = gains - column * gains[best] / length, sizes - column**2
        overlaps = np.column_stack([overlaps, column])
    order = generator.permutation(chosen)
    return centres[order].T, radii[order], np.linalg.lstsq(balls[order].T.astype(float), image, rcond=None)[0]


def _initial_member(
    centres: ndarray, radii: ndarray, levels: ndarray, polytopes: int, bands: float, generator: np.random.Generator
) -> dict[str, ndarray]:
    """Return the weights of a member whose units are about these balls, the polytopes first."""
    (n, units), ellipsoids = centres.shape, len(radii) - polytopes
    if np.iscomplexobj(levels):
        levels = np.array([levels.real, levels.imag])
    normals = [special_ortho_group.rvs(n, random_state=generator) @ _spread_directions(n) for _ in range(polytopes)]
    return {
        "centres": centres,
        "normals": np.stack(normals, axis=-1),
        "offsets": np.tile(radii[:polytopes], (_FACES[n], 1)),
        # Edges and corners start several cells wide, so that distant features still give them a gradient.
        "roundness": np.full(polytopes, 1 + math.log(bands)),
        "softness": np.full(units, 1.6 + math.log(bands)),
        "stretches": np.zeros((n, n, ellipsoids)),
        "radii": radii[polytopes:],
        "levels": levels,
        "slopes": np.zeros((n, *levels.shape)),
    }


def _spread_directions(n: int) -> ndarray:
    """Return the faces' unit normals as columns: evenly spaced in 2D, and on a Fibonacci spiral in 3D."""
    steps = np.arange(_FACES[n])
    if n == 2:
        return np.array([np.cos(2 * np.pi * steps / len(steps)), np.sin(2 * np.pi * steps / len(steps))])
    heights, angles = (2 * steps + 1) / len(steps) - 1, np.pi * (3 - math.sqrt(5)) * steps
    return np.array([*(np.sqrt(1 - heights**2) * [np.cos(angles), np.sin(angles)]), heights])
