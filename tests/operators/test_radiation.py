"""The public operator, against sums of Green's function that are written out here."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from helpers import K, distance, python
from scipy import special
from scipy.sparse.linalg import lsqr

import isp_keras as isp
from isp_keras.operators import Radiation, layer, radiation
from isp_keras.sources import Ball


def scattered(count, radii, n, seed=0):
    generator = np.random.default_rng(seed)
    directions = generator.normal(size=(count, n))
    return directions / np.linalg.norm(directions, axis=1, keepdims=True) * np.geomspace(*radii, count)[:, None]


X, Y, Z = np.linspace(-1, 0.8, 19), np.linspace(-0.5, 0.9, 11), np.linspace(0.2, -0.4, 6)
GEOMETRIES = {
    "near and far": ([7, 2, 10], scattered(9, (1.5, 300), 2), [X, Y]),
    "among the grid points": ([0.5, 10], scattered(9, (0.01, 1.2), 2), [X, Y]),
    "almost on a grid point": ([3], [(X[4] + 1e-4, Y[2]), (2, 2)], [X, Y]),
    "high frequencies": (np.linspace(40, 70, 5), scattered(5, (2, 3), 2), [X, Y]),
    "low frequencies": ([1e-3, 0.1], scattered(5, (2, 1e4), 2), [X, Y]),
    "millimetres": (1e3 * K[:3], 1e-3 * scattered(5, (0.5, 4), 3), [1e-3 * X + 0.02, 1e-3 * Y, 1e-3 * Z]),
    "volume": ([2, 9], scattered(8, (0.1, 30), 3), [X, Y, Z]),
    "sheet": ([2, 9], scattered(8, (0.5, 3), 3), [X, [0.3], Y]),
    "one point": (4, scattered(4, (0.1, 5), 2), [[0.3], [-0.2]]),
}


def exact_matrix(k, points, axes, normals=None):
    """The midpoint rule's entries, M × P × grid points."""
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    offsets = np.asarray(points)[:, None] - nodes
    r, k = np.linalg.norm(offsets, axis=-1), np.reshape(k, (-1, 1, 1))
    if len(axes) == 2:
        value, slope = 0.25j * special.hankel1(0, k * r), -0.25j * k * special.hankel1(1, k * r)
    else:
        value = np.exp(1j * k * r) / (4 * np.pi * r)
        slope = value * (1j * k - 1 / r)
    if normals is not None:
        value = slope * np.einsum("pjn,pn->pj", offsets, normals / np.linalg.norm(normals, axis=1, keepdims=True)) / r
    return value * np.prod([abs(axis[1] - axis[0]) for axis in axes if len(axis) > 1])


def complex_noise(shape, seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("derivative", [False, True])
@pytest.mark.parametrize("stored_pairs", [0, np.inf], ids=["compiled", "stored"])
def test_every_entry_is_exact_to_a_thousandth_and_the_adjoint_is_exact(name, derivative, stored_pairs, monkeypatch):
    monkeypatch.setattr(radiation, "STORED_PAIRS", stored_pairs)
    k, points, axes = GEOMETRIES[name]
    normals = scattered(len(points), (0.5, 2), len(axes), seed=1) if derivative else None
    operator, exact = Radiation(k, points, axes, normals), exact_matrix(k, points, axes, normals)
    assert np.abs(operator.matrix().reshape(exact.shape) / exact - 1).max() < 1e-3

    f, u = complex_noise(operator.image_shape), complex_noise(operator.data_shape, 1)
    assert distance(operator.forward(f), exact @ f.ravel()) < 1e-3
    assert distance(operator.forward(f).ravel(), operator.matrix() @ f.ravel()) < 1e-4
    assert np.vdot(operator.adjoint(u), f) == pytest.approx(np.vdot(u, operator.forward(f)), rel=1e-10)


@pytest.mark.parametrize("n", [2, 3])
def test_a_smooth_source_radiates_the_field_of_converged_quadrature(n):
    source = Ball((0.2, -0.1, 0.1)[:n], 0.7, 4)
    data = isp.simulate(source, noise=0, arc=170, sensors=12, ring_radius=1.4)
    axes = [np.linspace(-0.8, 0.95, count) for count in (26, 23, 24)[:n]]
    f = source(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))
    for normals, field in ((None, data.u), (data.boundary.normals, data.dudn)):
        assert distance(Radiation(data.k, data.boundary.points, axes, normals).forward(f), field) < 1e-3


def test_it_maps_a_result_back_to_its_data():
    data = isp.simulate("kite", noise=0.05, sensors=48, ring_radius=1.7, arc=270)
    result = isp.reconstruct(data, "tv", rho=1, centre=(0, 0))
    field = Radiation(data.k, data.boundary.points, result.axes).forward(result.source)
    assert distance(field, data.u) == pytest.approx(0.05, rel=0.1)


@pytest.fixture(scope="module")
def operator():
    return Radiation(*GEOMETRIES["among the grid points"])


def test_batch_axes_pass_through(operator):
    images = np.random.default_rng(0).integers(2, size=(2, 3, 19, 11)).astype(bool)
    fields = operator.forward(images)
    assert np.array_equal(fields[1, 2], operator.forward(1.0 * images[1, 2]))
    assert np.array_equal(operator.adjoint(fields)[0, 1], operator.adjoint(fields[0, 1]))
    assert operator.forward(images[:0]).shape == (0, 3, 2, 9)


def test_scipy_solves_a_tikhonov_problem_with_it(operator):
    matrix, u = operator.matrix(), complex_noise((18,))
    exact = np.linalg.solve(matrix.conj().T @ matrix + 1e-4 * np.eye(209), matrix.conj().T @ u)
    assert distance(lsqr(operator.as_scipy(), u, damp=1e-2, atol=1e-12, btol=1e-12)[0], exact) < 1e-6
    assert distance(operator.as_scipy() @ np.eye(209)[:, :3], matrix[:, :3]) < 1e-10


@pytest.fixture(params=["dense", "callback"])
def any_layer(request, operator, monkeypatch):
    if request.param == "callback":
        monkeypatch.setattr(layer, "MAX_DENSE_ENTRIES", 0)
    made = operator.as_layer()
    assert made.supports_jit == (request.param == "dense")
    return made


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_layer_has_the_operators_values_and_gradients(operator, any_layer, is_complex):
    images, u = complex_noise((3, 19, 11)), 0.01 * complex_noise((3, 2, 9), 1)
    images = images.astype(np.complex64) if is_complex else images.real.astype(np.float32)

    @tf.function(jit_compile=any_layer.supports_jit, autograph=False)
    def evaluate(f):
        with tf.GradientTape() as tape:
            tape.watch(f)
            fields = any_layer(f)
            loss = tf.reduce_sum(tf.abs(fields - u) ** 2)
        return fields, tape.gradient(loss, f)

    def exact_loss(f):
        return np.sum(np.abs(operator.forward(f) - u) ** 2)

    fields, gradient = evaluate(images)
    assert distance(fields.numpy(), operator.forward(images)) < 1e-5
    direction = complex_noise(images.shape, 2) if is_complex else complex_noise(images.shape, 2).real
    slope = (exact_loss(images + direction) - exact_loss(images - direction)) / 2
    assert np.vdot(gradient.numpy(), direction).real == pytest.approx(slope, rel=1e-4)


def test_a_keras_model_trains_through_the_layer_and_is_saved(operator, any_layer, tmp_path):
    code = keras.Input((1,))
    image = keras.layers.Reshape((19, 11))(keras.layers.Dense(209, kernel_initializer="zeros")(code))
    fields = any_layer(image)
    assert (fields.shape, fields.dtype) == ((None, 2, 9), "complex64")
    model = keras.Model(code, keras.ops.stack([keras.ops.real(fields), keras.ops.imag(fields)], axis=-1))
    u = operator.forward(np.ones((1, 19, 11)))
    model.compile(keras.optimizers.Adam(0.03), "mse")
    losses = model.fit(np.ones((1, 1)), np.stack([u.real, u.imag], axis=-1), epochs=12, verbose=0).history["loss"]
    assert losses[-1] < 0.3 * losses[0]
    model.save(tmp_path / "a.keras")
    assert np.allclose(keras.saving.load_model(tmp_path / "a.keras")(np.ones((1, 1))), model(np.ones((1, 1))))


@pytest.mark.parametrize(("policy", "dtype"), [("float64", "complex128"), ("mixed_float16", "complex64")])
def test_the_layer_follows_the_dtype_policy(operator, policy, dtype):
    keras.config.set_dtype_policy(policy)
    try:
        fields = operator.as_layer()(np.ones((1, 19, 11)))
    finally:
        keras.config.set_dtype_policy("float32")
    assert fields.dtype == dtype
    assert distance(fields.numpy(), operator.forward(np.ones((1, 19, 11)))) < 1e3 * np.finfo(dtype).eps


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"k": [2, 0]}, "must be positive"),
        ({"k": [2, 1 + 1j]}, "`k` is complex"),
        ({"k": np.ones((2, 2))}, "vector of wave numbers"),
        ({"points": np.ones((2, 5))}, "P × 2 or P × 3"),
        ({"points": [(3, np.nan)]}, "`points` holds NaN"),
        ({"points": [(3, 3), (X[4], Y[2] + 1e-12)]}, r"sensor 1 at \(-0.6, -0.22\) lies on a grid point"),
        ({"points": isp.Boundary.circle(3, 8)}, r"pass its `\.points`"),
        ({"axes": [X, Y, Z]}, "2 vectors of coordinates"),
        ({"axes": X}, "2 vectors of coordinates"),
        ({"axes": np.meshgrid(X, Y)}, "not a mesh"),
        ({"axes": [X, Y**3]}, r"`axes\[1\]` is not evenly spaced"),
        ({"axes": [X, [1, 1]]}, "not evenly spaced"),
        ({"axes": [X, []]}, "holds no numbers"),
        ({"normals": [(1, 0), (0, 1)]}, "one for each sensor"),
        ({"normals": [(0, 0)]}, "zero vector"),
    ],
)
def test_bad_geometry_is_refused_by_name(changes, words):
    with pytest.raises(isp.InputError, match=words):
        Radiation(**{"k": [2], "points": [(3, 3)], "axes": [X, Y]} | changes)


def test_bad_shapes_are_refused_by_name(operator):
    for call, shape in ((operator.forward, (11, 19)), (operator.forward, (209,)), (operator.adjoint, (9, 2))):
        with pytest.raises(isp.InputError, match=rf"has shape \({shape[0]},.*the operator needs"):
            call(np.ones(shape))
    for call, values in (
        (operator.real_forward, np.ones((11, 19))),
        (operator.real_forward, np.ones((19, 11), complex)),
        (operator.real_adjoint, np.ones((9, 2))),
    ):
        with pytest.raises(isp.InputError, match="takes one"):
            call(values)
    for images, words in ((np.ones((1, 19, 11, 1)), "drop the channel axis"), (keras.Input((11, 19)), "batch axes")):
        with pytest.raises(isp.InputError, match=rf"the operator needs \(19, 11\).*{words}"):
            operator.as_layer()(images)


def test_only_the_layer_needs_tensorflow():
    code = "import sys, isp_keras as isp; isp.operators.Radiation(1, [(3, 3)], [[0, 1], [0, 1]]).as_scipy()"
    assert python(f"{code}; print('tensorflow' in sys.modules)").stdout.strip() == "False"
