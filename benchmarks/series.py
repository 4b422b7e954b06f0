"""The field that a homogeneous disc or ball scatters, by separation of variables."""

from typing import Any

import numpy as np
from numpy import ndarray
from scipy import special


def _radial(order: ndarray, x: Any, n: int, outgoing: bool = False) -> list[ndarray]:
    """Return the regular or the outgoing wave of each order, and its derivative."""
    if n == 2:
        value, slope = (special.hankel1, special.h1vp) if outgoing else (special.jv, special.jvp)
        return [value(order, x), slope(order, x)]
    return [
        special.spherical_jn(order, x, slope) + (1j * special.spherical_yn(order, x, slope) if outgoing else 0)
        for slope in (False, True)
    ]


def scattered_by_ball(
    k: float, contrast: complex, centre: Any, radius: float, points: Any, incidence: Any = None, emitters: Any = None
) -> ndarray:
    """Return the field (S, P) for plane waves, or else for point sources."""
    n, inside = len(centre), k * np.sqrt(1 + contrast + 0j)
    order = np.arange(int(k * radius) + 20)[:, None, None]
    (j, dj), (h, dh) = _radial(order, k * radius, n), _radial(order, k * radius, n, outgoing=True)
    j_in, dj_in = _radial(order, inside * radius, n)
    reflection = (inside * dj_in * j - k * j_in * dj) / (k * j_in * dh - inside * dj_in * h)

    offsets = np.subtract(points, centre)
    distances = np.linalg.norm(offsets, axis=1)
    axes = np.array(incidence, float) if emitters is None else np.subtract(emitters, centre)
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if emitters is None:
        amplitude = 1j**order * np.exp(1j * k * axes @ centre)[:, None]
    else:
        amplitude = (0.25j if n == 2 else 1j * k / (4 * np.pi)) * _radial(order, k * lengths, n, outgoing=True)[0]
    cosines = np.clip((axes / lengths) @ (offsets.T / distances), -1, 1)
    if n == 2:
        angular = np.where(order, 2, 1) * special.eval_chebyt(order, cosines)
    else:
        angular = (2 * order + 1) * special.eval_legendre(order, cosines)
    return np.sum(amplitude * reflection * _radial(order, k * distances, n, outgoing=True)[0] * angular, axis=0)
