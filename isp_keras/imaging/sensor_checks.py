"""Checks that data from any sensors allow: a mirror image, an unknown noise, and ∂u/∂ν against u."""

import numpy as np

from isp_keras.data.layout import flat_axes
from isp_keras.data.measurements import Measurements
from isp_keras.imaging.consistency import slope_warning
from isp_keras.imaging.noise_fit import ASSUMED_LEVEL, Noise
from isp_keras.imaging.trial_fit import least_squares, quick_problem
from isp_keras.waves.grid import Grid, Region

# A region may cross flat sensors by this many cells before its mirror images count.
_CROSSING = 2


def sensor_warnings(data: Measurements, grid: Grid, noise: Noise) -> list[str]:
    found = (_mirror_warning(data, grid), _noise_warning(noise), _field_warning(data, grid.region, noise))
    return [warning for warning in found if warning]


def _mirror_warning(data: Measurements, grid: Grid) -> str | None:
    if data.dudn is not None:
        return None
    points = data.boundary.points
    for axis in flat_axes(points):
        heights = (grid.points - points[0]) @ axis
        if min(heights.max(), -heights.min()) > _CROSSING * grid.spacing:
            other = "" if data.dimension == 2 else ", or two coordinates a sensor if the source lies in their plane"
            return (
                "the data cannot tell one side of these flat sensors from the other, so the picture has a mirror "
                f"image; give a --region on one side{other}"
            )
    return None


def _noise_warning(noise: Noise) -> str | None:
    if not noise.is_assumed:
        return None
    return (
        f"these data are too few to tell their noise, so it is taken to be {ASSUMED_LEVEL:.0%}; "
        "if it is stronger, raise --weight in proportion"
    )


def _field_warning(data: Measurements, region: Region, noise: Noise) -> str | None:
    """Judges `dudn` by the ∂u/∂ν of a source that is fitted to u alone, less what that fit misses in u itself."""
    if data.dudn is None:
        return None
    part, operator, weights = quick_problem(data, region)
    fields = np.array(part.fields)
    fit = least_squares(operator, weights * [[[1]], [[0]]], fields)
    implied = operator.forward(fit.source)
    found, expected = (np.sum(weights * implied.conj() * values, axis=(1, 2)) for values in (fields, implied))
    ratio = found[1] * expected[0] / (found[0] * expected[1]) if found[0] * expected[1] else 1
    # The fit takes up some of the noise in u, which `dudn` does not share.
    share = np.sum(weights[0] * noise.variance[0, : len(part.k), None]) / fit.whole
    return slope_warning(complex(ratio), float(np.sqrt(min(share, 1))))
