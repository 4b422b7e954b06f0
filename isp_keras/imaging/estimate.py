"""Which estimate of the moments suits the data: the fit on a ring, or Green's formula."""

from dataclasses import replace

import numpy as np
from numpy import ndarray

from isp_keras.data.layout import Layout
from isp_keras.data.measurements import Measurements
from isp_keras.imaging.moments import Moments, green_moments
from isp_keras.imaging.ring_fit import ring_degree, ring_moments


def lack_for_moments(data: Measurements) -> str | None:
    """What the data lack to give the source's moments, and so the paper's imaging function; None if nothing."""
    if not data.boundary.is_closed:
        return "a closed boundary"
    if data.dudn is None and data.boundary.ring.layout(data.k[-1]) is Layout.OTHER:
        return "`dudn` on a boundary that is no exact circle or sphere"
    if data.missing is not None:
        return "every sample"
    return "waves that stay in the plane" if data.spherical_waves else None


def estimate_moments(data: Measurements, centre: ndarray, radius: float, *, by_green: bool = False) -> Moments:
    """Moments of a source in the given ball: the most precise ones or, `by_green`, the paper's if ∂u/∂ν allows."""
    if data.dudn is None or (fit_beats_green(data, centre, radius) and not by_green):
        moments = ring_moments(data, _reach(data, centre, radius))
    else:
        moments = green_moments(data, centre, radius)
    gains = data.gains[:, None]
    return replace(moments, values=moments.values / gains, variance=moments.variance / gains**2)


def fit_beats_green(data: Measurements, centre: ndarray, radius: float) -> bool:
    """Whether both estimates apply. The fit is then the better, as it weighs each field by its own noise."""
    k_max = data.k[-1]
    return (
        data.dudn is not None
        and data.boundary.ring.layout(k_max) is Layout.RING
        and k_max * _reach(data, centre, radius) < ring_degree(data)
        and not radiates_inward(data)
    )


def radiates_inward(data: Measurements) -> bool:
    """Whether the energy flux Im ∫ conj(u) ∂_ν u dS has the wrong sign for a source."""
    return data.dudn is not None and bool(np.sum((data.u.conj() * data.dudn).imag @ data.boundary.rule[1]) < 0)


def _reach(data: Measurements, centre: ndarray, radius: float) -> float:
    """How far the ball reaches from the ring's centre."""
    return radius + float(np.linalg.norm(centre - data.boundary.ring.centre))
