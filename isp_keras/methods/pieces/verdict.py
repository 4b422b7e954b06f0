"""Whether the data bear out a source of constant parts."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from scipy import ndimage

from isp_keras.methods.pieces.fitting import Drawn, Fit, Fitter
from isp_keras.methods.pieces.search import PRICE, size

# Random sources came out best as constant parts past this margin, and as smooth ones under the next.
CLEAR_MARGIN, SMOOTH_MARGIN = {2: 3.3, 3: 4.3}, {2: 2.0, 3: 3.7}
# The data cannot tell a slope from so many treads of a staircase, each narrower than so many of the shortest waves.
_STAIRCASES = ((1, 0.5), (2, 0.75))
# A tread runs along this share of a part's edge.
_ALONGSIDE = 0.7


class Verdict(NamedTuple):
    """For as good a fit, a smooth source costs `margin` times the parts' price. A `doubt` speaks against them."""

    margin: float
    doubt: str | None


def judge(fitter: Fitter, fit: Fit, smooth_cost: float) -> Verdict:
    """`smooth_cost` is the negative logarithm of the Gaussian prior's evidence."""
    if not fit.parts:
        return Verdict(0.0, "no part stands out from the noise")
    margin = max(0.0, (smooth_cost - fit.loss) / (PRICE * size(fit.parts)))
    if any(part.fade is not None for part in fit.parts):
        return Verdict(margin, "the source is not piecewise constant: it fits best with a part that fades")
    if any(_treads(fitter, fit, width) >= count for count, width in _STAIRCASES):
        return Verdict(margin, "the source may not be piecewise constant: its parts stack up as steps on a slope do")
    if margin < CLEAR_MARGIN[fitter.data.grid.dimension]:
        return Verdict(
            margin, "the source may not be piecewise constant: a smooth one explains the data nearly as well"
        )
    return Verdict(margin, None)


def _treads(fitter: Fitter, fit: Fit, waves: float) -> int:
    """How many parts have an edge that runs inside another of their sign, within so many of the shortest waves."""
    reach, found = waves * 2 * np.pi / (fitter.data.misfit.k[-1] * fitter.data.grid.rho), set()
    distances = [_distance_inside(fitter, drawn) for drawn in fit.drawn]
    for inner, outer in itertools.permutations(range(len(fit.parts)), 2):
        depths = distances[outer][np.abs(fit.drawn[inner].outline.depth) < fitter.spacing]
        is_alongside = np.sum((depths > 0) & (depths < reach)) > _ALONGSIDE * len(depths)
        if is_alongside and fit.parts[inner].level * fit.parts[outer].level > 0:
            found.add(inner)
    return len(found)


def _distance_inside(fitter: Fitter, drawn: Drawn) -> ndarray:
    """A part's own depth is a distance only near its edge."""
    inside = fitter.data.misfit.inside
    solid = np.zeros(inside.shape, bool)
    solid[inside] = drawn.outline.depth > 0
    return fitter.spacing * (ndimage.distance_transform_edt(solid)[inside] - 0.5)
