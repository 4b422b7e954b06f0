"""Warnings for data that may fit well and still say too little."""

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.coverage import Coverage

# Less `Coverage.share` than this draws a warning.
_LEAST_COVERAGE = 0.9
# So does a blind wedge or cone of more degrees than this. A 120° arc leaves 60°, and its error has doubled.
_WIDEST_BLIND_ANGLE = {2: 55, 3: 75}


def coverage_warnings(data: Measurements, coverage: Coverage, nonnegative: bool) -> list[str]:
    cause, angle = max(coverage.unseen, key=coverage.unseen.__getitem__), coverage.blind_angle
    found = []
    if coverage.share < _LEAST_COVERAGE:
        seen = f"the data see only {coverage.share:.0%} of Fourier space, weighed as a typical source fills it"
        if not coverage.is_band:
            few = "one wave number" if len(data.k) == 1 else "so few wave numbers"
            return [f"{seen}: {few} cannot tell a source from many others; measure a band of them"]
        if cause == "long waves":
            shift = ", and --nonnegative may raise the whole picture" if nonnegative else ""
            lack = f"with no long waves, the source's mean and broad shape are guesses{shift}"
            found.append(f"{seen}: {lack}; measure down to k = {coverage.longest_needed:.3g}, or trust only edges")
        elif cause == "wave numbers":
            cure = f"measure them at most {coverage.spacing_needed:.3g} apart, or give a smaller --rho"
            found.append(f"{seen}: gaps between the wave numbers let ghosts in; {cure}")
        elif angle <= _WIDEST_BLIND_ANGLE[data.dimension]:
            found.append(f"{seen}: the sensors are too few, which draws streaks; add sensors, or give a smaller --rho")
    if angle > _WIDEST_BLIND_ANGLE[data.dimension]:
        found.append(
            f"from the region's centre, the sensors leave a range of {angle:.0f}° of directions unseen; edges that "
            "face those ways are blurred or lost, until the sensors go further round"
        )
    return found
