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
    seen = f"the data cover only {coverage.fraction:.0%} of Fourier space (weighted by a typical source's spectrum)"
    if not coverage.is_band:
        few = "one wave number" if len(data.k) == 1 else "so few wave numbers"
        return [f"{seen}: {few} cannot determine a source uniquely; measure a band of frequencies"]
    if cause == "low frequencies":
        shift = f", and {Option('nonnegative')} may add an offset to the image" if nonnegative else ""
        effect = f"without low frequencies, the source's mean and smooth part are undetermined{shift}"
        return [f"{seen}: {effect}; measure down to k = {coverage.k_min_needed:.3g}, or trust only edges"]
    if cause == "wave numbers":
        remedy = f"measure them at most {coverage.spacing_needed:.3g} apart, or give a smaller {Option('rho')}"
        return [f"{seen}: gaps between the wave numbers cause aliasing; {remedy}"]
    if aperture_warnings(data, coverage):
        return []
    # Directions are missing although no gap between them is wide, so the sensors are too sparse.
    return [f"{seen}: too few sensors cause streak artefacts; add sensors, or give a smaller {Option('rho')}"]


def aperture_warnings(data: Measurements, coverage: Coverage) -> list[str]:
    """Warn if a limited aperture leaves a wide range of directions unseen."""
    if coverage.blind_angle <= _MAX_BLIND_ANGLE[data.dimension]:
        return []
    unseen = f"the limited aperture leaves {coverage.blind_angle:.0f}° of directions unseen from the region's centre"
    if data.complex_valued:
        return [
            f"{unseen}, so edges with those normals are blurred, and the real and imaginary parts leak into each "
            "other; a complex source needs sensors all round it, although a 180° aperture suffices for a real one"
        ]
    return [f"{unseen}, so edges with those normals are blurred or lost; widen the aperture to recover them"]


def point_source_warnings(data: Measurements, coverage: Coverage) -> list[str]:
    """Warn if the data cover too little to locate even point sources, which need far less than an image does."""
    if coverage.is_band and coverage.blind_angle <= _MAX_BLIND_ANGLE_FOR_POINTS[data.dimension]:
        return []
    cause = f"{coverage.blind_angle:.0f}° of directions unseen" if coverage.is_band else "so few wave numbers"
    return [f"with {cause}, other sets of points may fit the data equally well, unless the points are very few"]
