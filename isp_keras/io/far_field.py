"""Read what sets a file of a far-field pattern apart: its directions, and the units of a file that holds no lengths."""

import numpy as np

from isp_keras.data.directions import are_unit_vectors
from isp_keras.io.coordinates import (
    Coordinates,
    CountFilter,
    find_components,
    read_vectors,
    stack_components,
    to_radians,
    vector_array_filter,
)
from isp_keras.io.finder import Finder
from isp_keras.io.vocabulary import DIRECTION_COMPONENTS, DIRECTIONS
from isp_keras.io.wavenumbers import FrequencyAxis, UnitScales
from isp_keras.messages import Option


def find_directions(finder: Finder, accepts_count: CountFilter, may_be_one: bool) -> Coordinates | None:
    """Read directions that are stored as vectors, as their components, or as angles, or return None if there are none.

    `may_be_one` says that the field's shape allows a single direction, so that two numbers need not be two angles.
    """
    found = finder.take(DIRECTIONS)
    if found is None:
        components = list(find_components(finder, DIRECTION_COMPONENTS, accepts_count).values())
        columns = [component.variable.read_finite() for component in components]
        return Coordinates(stack_components(components, columns), (), "", components) if components else None
    values = found.variable.read_finite().squeeze()
    is_one_vector = may_be_one and values.shape in ((2,), (3,)) and are_unit_vectors(values)
    if found.factor is None and (is_one_vector or vector_array_filter(bool)(found.variable)):
        return Coordinates(read_vectors(found.variable), (), "", [found])
    angles = to_radians(finder, found, values)
    finder.notes.append(f"`{found.name}` is taken counter-clockwise from +x")
    return Coordinates(np.stack([np.cos(angles), np.sin(angles)], axis=-1), (), "", [found])


def pattern_scales(finder: Finder, frequencies: FrequencyAxis) -> UnitScales:
    """Return the factor on the wave numbers, which alone set a pattern's unit of length, and note the convention.

    The image has the unit of length of `k`, or of the sound speed, which is converted to m/s if it states its unit. The
    pattern's values are never converted.
    """
    finder.notes.append(
        "the data are taken as a far-field pattern u∞, with u(x) ≈ exp(ik|x|) |x|^((1−n)/2) u∞(x̂) far from the origin; "
        f"a pattern with exp(−ik|x|) gives an image reflected through the origin, unless you add {Option('conjugate')}"
    )
    spectral, speed = frequencies.found, frequencies.speed_variable
    if frequencies.is_k:
        # The pattern's own unit holds a length too, so converting k alone would rescale the source.
        if spectral.is_scaled:
            finder.notes.append(f"kept `{spectral.name}` in {spectral.unit}; the image is in that unit of length")
        return UnitScales(1, 1, 1)
    finder.note_conversion([spectral], "Hz")
    finder.note_conversion([speed], "m/s")
    return UnitScales(1, (spectral.factor or 1) / ((speed and speed.factor) or 1), 1)
