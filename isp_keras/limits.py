"""Size limits, checked before anything large is allocated."""

from isp_keras.errors import InputError

FILE_BYTES = 2 * 2**30
TEXT_BYTES = 256 * 2**20
ARRAY_ENTRIES = 50_000_000
SENSORS = 100_000
FEWEST_SENSORS = 4
WAVE_NUMBERS = 10_000
GRID = {2: 4096, 3: 256}
# k_max times the radius of the source's ball: the degree of the harmonics that the data need.
BANDWIDTH = {2: 3000, 3: 64}
# The same for sensors anywhere, which need no harmonics: what `GRID` holds.
SENSOR_BANDWIDTH = {2: 3000, 3: 128}
# They need no convolution over the whole grid either, and so may be asked for a finer one.
SENSOR_GRID = {2: 4096, 3: 448}
# For sensors anywhere: sensors times unknowns, which sets the time of a step, and the size of Green's function's table.
PAIRS = 25_000_000_000
TABLE_ENTRIES = 60_000_000
# Wave numbers times grid points, which the networks hold at once.
NETWORK_ENTRIES = 100_000_000
NETWORK_WIDTH = 4096
NETWORK_DEPTH = 64


def require_at_most(value: float, limit: float, what: str, cure: str) -> None:
    if value > limit:
        raise InputError(f"{what} is {value:,.0f}, past the limit of {limit:,}; {cure}")
