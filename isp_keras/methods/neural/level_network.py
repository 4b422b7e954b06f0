"""The network of `levelset`: from a position to the source's value there, in Keras's own layers.

Its first layer holds the faces, and steps at their zeros. The next two take the "or" within each group and the "and" of
a part's groups, and the last adds up the levels. It has room for the largest source that the search may try.
"""

from collections.abc import Sequence

import keras
import numpy as np
from keras import ops
from numpy import ndarray

from isp_keras.methods.pieces.parts import FAR, MOST_FACES, MOST_PARTS, Part
from isp_keras.methods.pieces.polynomials import exponents, kinds, mixing
from isp_keras.waves.grid import Region

# A search must go on from its stored weights to the last bit.
_PRECISION = "float64"


def level_network(region: Region) -> keras.Model:
    """For no source yet."""
    n = len(region.centre)

    def dense(name: str, units: int, **options: object) -> keras.layers.Dense:
        return keras.layers.Dense(units, kernel_initializer="zeros", name=name, dtype=_PRECISION, **options)

    def step(values: keras.KerasTensor) -> keras.KerasTensor:
        return ops.cast(values > 0, _PRECISION)

    positions = keras.Input((n,), name="positions", dtype=_PRECISION)
    x = [(positions[:, axis : axis + 1] - float(region.centre[axis])) / float(region.rho) for axis in range(n)]
    monomials = [_product([x[axis] for axis in np.repeat(np.arange(n), power)], x[0]) for power in exponents(n)]
    terms = ops.concatenate([sum(monomials[i] for i in np.flatnonzero(row)) for row in mixing(n)], axis=1)
    faces = step(dense("faces", MOST_FACES, use_bias=False)(terms))
    groups = step(dense("groups", MOST_FACES, use_bias=False)(faces))
    parts = 1 - step(dense("parts", MOST_PARTS, use_bias=False)(1 - groups))
    source = dense("levels", 1, use_bias=False)(parts * dense("fades", MOST_PARTS, activation="sigmoid")(terms))
    network = keras.Model(positions, _product([source, *(1 - step(side) for side in _sides(x, region))], x[0]))
    set_parts(network, [])
    return network


def _product(factors: Sequence[keras.KerasTensor], like: keras.KerasTensor) -> keras.KerasTensor:
    return ops.prod(ops.concatenate(factors, axis=1), axis=1, keepdims=True) if factors else ops.ones_like(like)


def _sides(x: list[keras.KerasTensor], region: Region) -> list[keras.KerasTensor]:
    """Each is positive somewhere outside the region, and nowhere inside."""
    if region.half_sides is None:
        sides = [sum(along * along for along in x) - 1]
    else:
        sides = [ops.abs(along) - half / region.rho for along, half in zip(x, region.half_sides, strict=True)]
    if region.front:
        direction, height = region.front
        level = float((height - np.dot(direction, region.centre)) / region.rho)
        sides.append(level - sum(along * float(share) for along, share in zip(x, direction, strict=True)))
    return sides


def set_parts(network: keras.Model, parts: Sequence[Part]) -> None:
    count = network.get_layer("faces").kernel.shape[0]
    faces, fades = np.zeros((count, MOST_FACES)), np.zeros((count, MOST_PARTS))
    groups, owners = np.zeros((MOST_FACES, MOST_FACES)), np.zeros((MOST_FACES, MOST_PARTS))
    levels, unfaded = np.zeros((MOST_PARTS, 1)), np.full(MOST_PARTS, FAR)
    for number, part in enumerate(parts):
        levels[number] = part.level
        if part.fade is not None:
            fades[: len(part.fade), number], unfaded[number] = part.fade, 0
        for members in part.groups:
            group = int(owners.sum())
            owners[group, number] = 1
            for weights in members:
                face = int(groups.sum())
                faces[: len(weights), face], groups[face, group] = weights, 1
    layers = {"faces": [faces], "groups": [groups], "parts": [owners], "fades": [fades, unfaded], "levels": [levels]}
    for name, arrays in layers.items():
        network.get_layer(name).set_weights(arrays)


def get_parts(network: keras.Model) -> list[Part]:
    (faces,), (groups,), (owners,), (fades, unfaded), (levels,) = (
        network.get_layer(name).get_weights() for name in ("faces", "groups", "parts", "fades", "levels")
    )

    def trimmed(weights: ndarray) -> ndarray:
        return weights[: next(kind for kind in kinds(network.input_shape[1]) if not weights[kind:].any())].copy()

    parts = [
        Part(
            float(levels[number, 0]),
            tuple(
                tuple(trimmed(faces[:, face]) for face in np.flatnonzero(groups[:, group]))
                for group in np.flatnonzero(owners[:, number])
            ),
            None if unfaded[number] else trimmed(fades[:, number]),
        )
        for number in range(MOST_PARTS)
    ]
    return [part for part in parts if part.polynomials]
