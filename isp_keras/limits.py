"""Limits on a problem's size, which are checked before anything large is allocated.

A limit that depends on the dimension is a dict with the keys 2 and 3.
"""

from isp_keras.errors import InputError

# Maximum size of a binary input file, in bytes.
FILE_BYTES = 2 * 2**30
# Maximum size of a text input file, in bytes.
TEXT_BYTES = 256 * 2**20
# Maximum number of entries in one array of data.
ARRAY_ENTRIES = 50_000_000
# Maximum number of sensors.
SENSORS = 100_000
# Minimum number of sensors.
MIN_SENSORS = 4
# Maximum number of wave numbers.
WAVE_NUMBERS = 10_000

# Maximum number of grid points per axis, for sensors on a closed boundary.
GRID = {2: 4096, 3: 256}
# Maximum k_max times the support's radius on a closed boundary. This is the degree of the harmonics that the data need.
BANDWIDTH = {2: 3000, 3: 64}

# Maximum number of grid points per axis for other sensor layouts, which need no convolution over the whole grid.
SENSOR_GRID = {2: 4096, 3: 448}
# Maximum k_max ρ for other layouts. They need no harmonics, so the bound is what a grid of size `GRID` resolves.
SENSOR_BANDWIDTH = {2: 3000, 3: 128}
# Maximum number of sensors times unknowns for other layouts, which sets the time of one iteration. ∂u/∂ν doubles it.
PAIRS = 25_000_000_000
# Maximum number of entries (wave numbers times distances) in their table of the Green's function. ∂u/∂ν doubles it.
TABLE_ENTRIES = 60_000_000

# Maximum number of grid points on which a scattering problem is solved.
SCATTERING_POINTS = 2**21
# Maximum k_max ρ for its inversion.
SCATTERING_BANDWIDTH = {2: 60, 3: 16}
# Maximum number of sensors for its inversion.
SCATTERING_SENSORS = 2048
# Maximum number of field values that its inversion holds: wave numbers times waves times grid points, at 8 bytes each.
FIELD_ENTRIES = 200_000_000

# The search for the source covers a ball of up to this k_min ρ, which bounds its cost.
SEARCH_BANDWIDTH = {2: 300, 3: 54}

# Maximum number of values that a training step holds at once: wave numbers times grid points, or indices times neurons.
NETWORK_ENTRIES = 100_000_000
# Maximum number of neurons in a hidden layer.
NETWORK_WIDTH = 4096
# Maximum number of hidden layers.
NETWORK_DEPTH = 64


def require_at_most(value: float, limit: float, quantity: str, remedy: str) -> None:
    """Raise an `InputError` that names the quantity and suggests the remedy if a value exceeds its limit."""
    if value > limit:
        raise InputError(f"{quantity} is {value:,.0f}, past the limit of {limit:,}; {remedy}")
