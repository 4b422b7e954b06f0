"""Whether the sensors of a closed boundary stand close enough for its harmonics."""

import numpy as np
from scipy import special

from isp_keras.data.measurements import Measurements
from isp_keras.waves.grid import Region
from isp_keras.waves.harmonics import degree_resolved

# Sensors are too few if the harmonics that they cannot resolve hold this share of the signal's energy for each of them,
# up to the next. On random sources the other misfit gains from a thousandth on, but its cost grows with the sensors.
_ALIASED_SHARE, _MOST_ALIASED = 5e-5, 0.05


def is_well_sampled(data: Measurements, region: Region) -> bool:
    boundary = data.boundary
    # A ring's harmonics are about its own centre, and those of any other boundary about the region's.
    offset = np.linalg.norm(boundary.ring.centre - region.centre) if data.dudn is None else 0
    count, n = len(boundary.points), data.dimension
    resolved = np.minimum((degree_resolved(count, n) + 1) / (data.k * (region.radius + offset)), 1)
    # A point has degree k times its distance from the line of sight. This is the share of a ball that is too far off.
    aliased = special.betaincc((n - 1) / 2, 3 / 2, resolved**2)
    energy = data.k**2 * np.sum(np.abs(data.u) ** 2, axis=1)
    return bool(energy @ aliased <= min(_ALIASED_SHARE * count, _MOST_ALIASED) * energy.sum())
