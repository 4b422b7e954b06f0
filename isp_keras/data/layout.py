"""What kind of boundary the sensors form. Every rule that decides this stands here.

"Ring" means a circle in 2D and a sphere in 3D.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from isp_keras.errors import InputError

# Rounding in the points should not move a centre that was meant to be the origin; as a share of their extent.
_ROUNDED_CENTRE = 1e-7
# Sensors whose thinnest extent is under this share of their widest lie on a line or a plane.
_FLAT = 1e-6
# A hole wider than this share of a full turn is an open side, not a few dead sensors.
_WIDEST_GAP = 1 / 8
# The same for a surface, as the angular radius of a hole. A cap 67° across takes only a twelfth of a sphere.
_WIDEST_HOLE = 1.5 * np.pi * _WIDEST_GAP
# Few sensors are far apart everywhere, so an open side must also be this many times the median gap.
_UNUSUAL_GAP = 2.5
# ∫ ν dS vanishes on a closed boundary. A circle less the widest gap leaves this share of its length.
_MOST_IMBALANCE = 0.14


class Layout(Enum):
    """The closed boundaries. Open ones are refused by the `require_…` functions below."""

    RING = auto()
    ROUGH_RING = auto()
    OTHER = auto()


# How far a sensor may be off the ring: as a share of the radius, and in radians of the shortest wave.
# A ring is as good as exact. On a rough one, a sensor still sees the ring's wave, only a little later.
_TOLERANCES = {Layout.RING: (1e-3, 1e-3), Layout.ROUGH_RING: (0.01, 0.3)}


class Ring(NamedTuple):
    """The ring nearest to some points, and how far the worst one is from it."""

    centre: ndarray
    radius: float
    deviation: float

    def layout(self, k_max: float = 0.0) -> Layout:
        """What the points form, as waves up to `k_max` see it; by default, going by their shape alone."""
        for layout, (share, phase) in _TOLERANCES.items():
            if self.deviation < share * self.radius and self.deviation * k_max < phase:
                return layout
        return Layout.OTHER


def fit_ring(points: ndarray) -> Ring:
    mean = points.mean(axis=0)
    scale = np.abs(points - mean).max()
    x = (points - mean) / scale
    solution = np.linalg.lstsq(np.column_stack([2 * x, np.ones(len(x))]), (x**2).sum(axis=1))[0]
    centre = mean + scale * solution[:-1]
    centre[np.abs(centre) < _ROUNDED_CENTRE * scale] = 0
    radii = np.linalg.norm(points - centre, axis=1)
    return Ring(centre, float(radii.mean()), float(np.abs(radii - radii.mean()).max()))


def require_depth(points: ndarray) -> None:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if spread[-1] < _FLAT * spread[0]:
        cure = "; for a ring in a plane, give two coordinates a sensor" if points.shape[1] == 3 else ""
        raise _open(points.shape[1], ": they lie flat", cure)


def require_closed_curve(steps: ndarray) -> None:
    """`steps` are the distances from each sensor to the next."""
    if steps.max() > max(_WIDEST_GAP * steps.sum(), _UNUSUAL_GAP * np.median(steps)):
        raise _open(2, f" with a gap of {steps.max() / steps.sum():.0%} of the way round")


def require_closed_surface(holes: ndarray) -> None:
    """`holes` are the angular radii of the empty caps between sensors, seen from the middle."""
    if holes.max() > max(_WIDEST_HOLE, _UNUSUAL_GAP * np.median(holes)):
        raise _open(3, f" with a hole {2 * np.degrees(holes.max()):.0f}° wide")


def require_balanced(normals: ndarray, weights: ndarray) -> None:
    if np.linalg.norm(weights @ normals) > _MOST_IMBALANCE * weights.sum():
        raise _open(normals.shape[1])


def _open(dimension: int, detail: str = "", cure: str = "") -> InputError:
    kind = "arc" if dimension == 2 else "surface"
    return InputError(f"the sensors form an open {kind}{detail}; the method needs sensors all round the source{cure}")


def undetermined(kind: str) -> InputError:
    return InputError(f"the points alone do not determine one closed {kind}; add `normals` and `weights` to the data")
