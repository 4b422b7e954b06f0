"""Seeded random test sources within the unit ball: piecewise constant, smooth, or with parts of both kinds."""

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from isp_keras.settings import checked_seed, whole_number
from isp_keras.sources.base import Source
from isp_keras.sources.primitives import Ball, Box, Curve, Function, Polygon, Pyramid

# The kinds of source, which successive seeds take in turn.
CONSTANT, SMOOTH, MIXED = "constant", "smooth", "mixed"
KINDS = (CONSTANT, SMOOTH, CONSTANT, MIXED)
# Every part lies within this distance of the origin.
_REACH = 0.95


def kind_of(seed: int) -> str:
    """Return the kind of the random source with this seed."""
    return KINDS[seed % len(KINDS)]


def random(dimension: int, seed: int) -> Source:
    """Draw a random test source within the unit ball.

    The source is a sum of up to three parts, which may overlap. The first is positive, and each other one is negative
    with probability 0.3. A constant part is a ball or a box, possibly with a hole or a notch, a polygon, a region
    within a wavy curve, or a pyramid. A smooth part is a radial bump, or a few random waves under a window.

    Parameters
    ----------
    dimension : {2, 3}
        The dimension of space.
    seed : int
        Selects the source and its kind. An even seed gives a piecewise-constant source, and seeds 1, 5, 9, … a smooth
        one. Seeds 3, 7, 11, … give parts of both kinds, and these may also hold a box with a linear slope.

    Returns
    -------
    Source
        The source, whose parts have heights of about 0.4 to 1.

    Raises
    ------
    InputError
        If the dimension is not 2 or 3, or the seed is not a whole number of 0 or more.

    Examples
    --------
    >>> smooth_sources = [random(2, seed) for seed in range(1, 40, 4)]
    """
    n, seed = whole_number("dimension", dimension, 2, 3), checked_seed(seed)
    rng, kind = np.random.default_rng([seed, 13]), kind_of(seed)
    parts = []
    for number in range(rng.integers(1 + (kind == MIXED), 4)):
        size = rng.uniform(0.25, 0.55) if number else rng.uniform(0.5, 0.9)
        direction = rng.standard_normal(n)
        middle = (_REACH - size) * rng.random() ** (1 / n) * direction / np.linalg.norm(direction)
        is_smooth = kind == SMOOTH or (kind == MIXED and (number + seed // len(KINDS)) % 2)
        part = _varying_part(rng, middle, size, kind == MIXED) if is_smooth else _constant_part(rng, middle, size)
        parts.append(rng.uniform(0.4, 1) * (-1 if number and rng.random() < 0.3 else 1) * part)
    return sum(parts[1:], parts[0])


def _half_sides(rng: Generator, size: float, n: int) -> ndarray:
    sides = rng.uniform(0.4, 1, n)
    return size * sides / np.linalg.norm(sides)


def _constant_part(rng: Generator, middle: ndarray, size: float) -> Source:
    """Return the indicator function of a random shape within `size` of `middle`."""
    n, form = len(middle), rng.integers(5)
    half = _half_sides(rng, size, n)
    if form == 0:
        ball = Ball(middle, size)
        return ball - Ball(middle + 0.1 * size, size * rng.uniform(0.3, 0.6)) if rng.random() < 0.4 else ball
    if form == 1 or (n == 3 and form == 2):
        box = Box(middle - half, middle + half)
        return box - Box(middle, middle + half) if rng.random() < 0.4 else box
    if n == 3:
        return Pyramid(middle - half, middle + half) if form == 3 else Ball(middle, size)
    if form < 4:
        count = rng.integers(3, 8)
        angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.4, count) + rng.random()) / count
        radii = size * rng.uniform(0.45 if form == 3 else 1, 1, (count, 1))
        return Polygon(middle + radii * np.column_stack([np.cos(angles), np.sin(angles)]))
    orders = np.arange(2, 6)
    waves = rng.uniform(0, 0.4, len(orders)) / orders * np.exp(2j * np.pi * rng.random(len(orders)))

    def rim(t: ndarray) -> ndarray:
        radius = size * (1 + (np.exp(1j * np.outer(t, orders)) @ waves).real) / (1 + np.abs(waves).sum())
        return middle[:, None] + radius * np.array([np.cos(t), np.sin(t)])

    return Curve(rim)


def _varying_part(rng: Generator, middle: ndarray, size: float, may_jump: bool) -> Source:
    """Return a bump, random waves under a window or, if it `may_jump`, a box with a linear slope."""
    n, form = len(middle), rng.integers(2 + may_jump)
    if form == 0:
        return Ball(middle, size, int(rng.integers(2, 5)))
    half = size * np.full(n, n**-0.5) if form == 1 else _half_sides(rng, size, n)
    waves, phases, slope = rng.normal(0, 1.5, (4, n)), 2 * np.pi * rng.random(4), rng.uniform(-0.5, 0.5, n)

    def values(*coordinates: ndarray) -> ndarray:
        x = (np.column_stack(coordinates) - middle) / half
        if form == 2:
            return 1 + x @ slope
        return np.prod((1 - x**2) ** 2, axis=1) * (0.5 + 0.5 * np.cos(x @ waves.T + phases).sum(axis=1))

    return Function(values, middle - half, middle + half)
