"""Data of any size without quadrature, from two discs or balls whose field has a closed form."""

import numpy as np
from numpy import ndarray

import isp_keras as isp
from isp_keras.data.simulate import add_noise
from isp_keras.physics.green import green
from isp_keras.sources import Ball, Source

# Centres and radii of discs or balls of value 1.
BALLS = [((0.3, -0.2, 0.1), 0.4), ((-0.5, 0.4, -0.3), 0.2)]


def source(dimension: int) -> Source:
    first, second = (Ball(centre[:dimension], radius) for centre, radius in BALLS)
    return first + second


def measurements(boundary: isp.Boundary, k: ndarray, noise: float = 0.02, seed: int = 0) -> isp.Measurements:
    """Outside a ball, its field is that of a point at its centre."""
    n, u = boundary.dimension, 0
    for centre, radius in BALLS:
        strengths = Ball((0,) * n, radius).transform(np.outer(k, np.eye(n)[0]))
        u += strengths[:, None] * green(k[:, None], np.linalg.norm(boundary.points - centre[:n], axis=1), n)[0]
    return add_noise(isp.Measurements(k, boundary, u), noise, seed)
