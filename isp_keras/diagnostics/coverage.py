"""Warnings about data that cover too little of Fourier space. A source can fit such data well and still be wrong."""

from isp_keras.data.measurements import Measurements
from isp_keras.inverse.coverage import Coverage
from isp_keras.messages import Option

# A smaller `Coverage.fraction` triggers a warning.
_MIN_COVERAGE = 0.9
# A wider wedge (2D) or cone (3D) of unseen directions triggers a warning, in degrees. For scale, a 120° arc leaves 60°
# unseen, which doubles the error.
_MAX_BLIND_ANGLE = {2: 55, 3: 75}
# The same for point sources. n directions at right angles leave 90° in 2D and 109° in 3D, and can pair up the points'
# coordinates wrongly.
_MAX_BLIND_ANGLE_FOR_POINTS = {2: 80, 3: 100}


def coverage_warnings(data: Measurements, coverage: Coverage, nonnegative: bool) -> list[str]:
    """Warn if the data cover too little of Fourier space, and name the largest cause."""
    if coverage.fraction >= _MIN_COVERAGE:
        return []
    cause = max(coverage.unseen_by_cause, key=coverage.unseen_by_cause.__getitem__)
    seen = f"the data see only {coverage.fraction:.0%} of Fourier space, weighed as a typical source fills it"
    if not coverage.is_band:
        few = "one wave number" if len(data.k) == 1 else "so few wave numbers"
        return [f"{seen}: {few} cannot tell a source from many others; measure a band of them"]
    if cause == "low frequencies":
        shift = f", and {Option('nonnegative')} may raise the whole picture" if nonnegative else ""
        effect = f"with no long waves, the source's mean and broad shape are guesses{shift}"
        return [f"{seen}: {effect}; measure down to k = {coverage.k_min_needed:.3g}, or trust only edges"]
    if cause == "wave numbers":
        remedy = f"measure them at most {coverage.spacing_needed:.3g} apart, or give a smaller {Option('rho')}"
        return [f"{seen}: gaps between the wave numbers let ghosts in; {remedy}"]
    if aperture_warnings(data, coverage):
        return []
    # Directions are missing although no gap between them is wide, so the sensors are too sparse.
    return [f"{seen}: the sensors are too few, which draws streaks; add sensors, or give a smaller {Option('rho')}"]


def aperture_warnings(data: Measurements, coverage: Coverage) -> list[str]:
    """Warn if a limited aperture leaves a wide range of directions unseen."""
    if coverage.blind_angle <= _MAX_BLIND_ANGLE[data.dimension]:
        return []
    unseen = f"from the region's centre, the sensors leave a range of {coverage.blind_angle:.0f}° of directions unseen"
    if data.complex_valued:
        return [
            f"{unseen}; a complex source needs sensors all round it, where half a turn serves a real one, so edges "
            "that face those ways are blurred, and the real and imaginary parts leak into each other"
        ]
    return [f"{unseen}; edges that face those ways are blurred or lost, until the sensors go further round"]


def point_source_warnings(data: Measurements, coverage: Coverage) -> list[str]:
    """Warn if the data see too little to place even point sources, which need far less than an image does."""
    if coverage.is_band and coverage.blind_angle <= _MAX_BLIND_ANGLE_FOR_POINTS[data.dimension]:
        return []
    cause = f"{coverage.blind_angle:.0f}° of directions unseen" if coverage.is_band else "so few wave numbers"
    return [f"with {cause}, other sets of points may fit the data as well as the one found, unless it has very few"]
