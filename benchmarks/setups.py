"""Seeded random set-ups: a source, sensors, a band and noise. Those with an odd seed also have one fault.

They are drawn for a source within the unit ball, and then moved and scaled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy import ndarray
from numpy.random import Generator

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import Boundary, partial_ring
from isp_keras.data.simulate import add_noise, volume_potential
from isp_keras.sources import Ball, Box, Polygon, Source

SHARE_IN_3D = 0.2
NOISE = (0.0, 0.01, 0.03, 0.1, 0.1, 0.2)
# The kinds of band and of aperture, with their probabilities.
BANDS = {"full": 0.84, "no low frequencies": 0.08, "one or two wave numbers": 0.08}
APERTURES = {"ring": 0.5, "ellipse": 0.08, "wide arc": 0.22, "narrow arc": 0.08, "line": 0.06, "few": 0.06}
# The apertures of 180° or more, with enough sensors.
WELL_COVERED = {"ring", "ellipse", "wide arc"}


@dataclass(frozen=True, eq=False)
class Setup:
    """One set-up. Its `data` are the `fault_free` ones with the `fault`, whose `size` is as `calibrate` reports it."""

    seed: int
    source: Source
    fault_free: Measurements
    data: Measurements
    aperture: str
    band: str
    noise: float
    fault: str | None
    size: float

    @property
    def is_well_covered(self) -> bool:
        return self.band == "full" and self.aperture in WELL_COVERED

    @property
    def has_high_frequencies(self) -> bool:
        """Whether the signal in the band's top octave is at least half as strong as the noise."""
        power = np.mean(np.abs(self.fault_free.u) ** 2, axis=1)
        noise = power.mean() * self.noise**2 / (1 + self.noise**2)
        return bool(power[self.fault_free.k > self.fault_free.k[-1] / 2].mean() - noise >= noise / 4)


def _kind(rng: Generator) -> tuple[int, str, str]:
    return 3 if rng.random() < SHARE_IN_3D else 2, _pick(rng, BANDS), _pick(rng, APERTURES)


def _generator(seed: int) -> Generator:
    """Return the generator of a set-up, which is independent of the one that draws its noise."""
    return np.random.default_rng([seed, 12])


def is_well_covered(seed: int) -> bool:
    """Return whether a seed's set-up has a full band and a wide aperture, without simulating it."""
    _, band, aperture = _kind(_generator(seed))
    return band == "full" and aperture in WELL_COVERED


def draw(seed: int, fault: str | None = None) -> Setup:
    """Draw and simulate a seed's set-up. A given `fault` replaces the random choice."""
    rng = _generator(seed)
    (n, band, aperture), noise = _kind(rng), float(rng.choice(NOISE))
    fault = fault or (str(rng.choice(list(FAULTS))) if seed % 2 else None)
    if fault == "arc as ring" or (n, aperture) == (3, "ellipse"):
        aperture = "ring"
    unit = 10 ** rng.uniform(-3, 1)
    origin = unit * rng.uniform(-5, 5, n) * rng.integers(2)
    k = _wave_numbers(rng, band, n)
    sensors, room = _sensors(rng, aperture, n, k[-1])
    is_centred = rng.random() < 0.3
    place = np.zeros(n) if is_centred else _within(rng, min(room, 1.5), n)
    source = _source(rng, lambda point: origin + unit * (place + point), unit, n, is_centred)
    weights = None if sensors.weights is None else unit ** (n - 1) * sensors.weights
    boundary = Boundary(origin + unit * sensors.points, sensors.normals, weights)
    has_dudn = aperture == "ellipse" or (sensors.normals is not None and rng.random() < 0.35)

    def measure(boundary: Boundary) -> Measurements:
        return add_noise(_radiate(source, k / unit, boundary, has_dudn), noise, seed)

    fault_free = measure(boundary)
    data, size = FAULTS[fault](rng, fault_free, measure) if fault else (fault_free, 0.0)
    return Setup(seed, source, fault_free, data, aperture, band, noise, fault, size)


def _pick(rng: Generator, chances: dict[str, float]) -> str:
    return str(rng.choice(list(chances), p=list(chances.values())))


def _within(rng: Generator, radius: float, n: int) -> ndarray:
    direction = rng.standard_normal(n)
    return radius * rng.random() ** (1 / n) * direction / np.linalg.norm(direction)


def _wave_numbers(rng: Generator, band: str, n: int) -> ndarray:
    highest = rng.uniform(8, 32) if n == 2 else rng.uniform(6, 10)
    if band == "one or two wave numbers":
        return highest * np.array([1, rng.uniform(0.3, 0.7)])[: rng.integers(1, 3)][::-1]
    lowest = rng.uniform(0.3, 1.5) if band == "full" else highest * rng.uniform(0.3, 0.6)
    return np.linspace(lowest, highest, 2 + int((highest - lowest) / rng.uniform(0.5, 1)))


def _sensors(rng: Generator, aperture: str, n: int, k_max: float) -> tuple[Boundary, float]:
    """Return the sensors, and how far from the origin the source's ball may lie."""
    radius = rng.uniform(1.4, 5) if rng.random() < 0.8 else rng.uniform(20, 100)
    room = (radius - 1.3) * rng.random() / 2
    # The sensors resolve a source wherever it lies, with an oversampling of up to 2.
    degree = (k_max * (1 + min(room, 1.5)) + 4) * rng.uniform(1, 2 if n == 2 else 1.2)
    count = round(2 * degree if n == 2 else 2 * degree**2)
    if aperture == "ring":
        return Boundary.circle(radius, count) if n == 2 else Boundary.sphere(radius, round(1.5 * degree)), room
    if aperture == "few":
        return partial_ring(radius, rng.integers(6, 14) * (n - 1) ** 2, 330 if n == 2 else 360, n), room
    if aperture == "ellipse":
        circle, sides = Boundary.circle(1, 2 * count), min(radius, 3) * np.array([rng.uniform(1.1, 1.5), 1])
        lengths = np.linalg.norm(circle.points * sides[::-1], axis=1, keepdims=True)
        return Boundary(circle.points * sides, circle.points * sides[::-1] / lengths, circle.rule[1] * lengths[:, 0]), 0
    if aperture == "line":
        along = np.linspace(-1, 1, count if n == 2 else round(count**0.5)) * rng.uniform(2, 5)
        flat = np.stack(np.meshgrid(*[along] * (n - 1)), axis=-1).reshape(-1, n - 1)
        points = np.column_stack([flat, np.full(len(flat), -rng.uniform(1.3, 2))])
        return Boundary(points, np.tile(-np.eye(n)[-1], (len(points), 1))), 0.2
    degrees = rng.uniform(180, 310 if n == 2 else 270) if aperture == "wide arc" else rng.uniform(60, 160)
    # Off the centre, a source would see a wide arc as a narrow one.
    return partial_ring(radius, round(count * degrees / 360) + 8, degrees, n), min(room, 0.1 * radius)


def _source(rng: Generator, placed: Callable[[ndarray], ndarray], unit: float, n: int, is_centred: bool) -> Source:
    scale = 10 ** rng.uniform(-3, 3)
    if rng.random() < (0.6 if is_centred else 0.15):
        radius, middle = unit * rng.uniform(0.4, 1), placed(np.zeros(n))
        ball = Ball(middle, radius, rng.choice([0, 0, 2]))
        return scale * (ball if rng.random() < 0.7 else ball - Ball(middle, radius * rng.uniform(0.3, 0.6)))
    parts: list[Source] = []
    for number in range(rng.integers(1, 4)):
        size = rng.uniform(0.3, 0.7) if number else rng.uniform(0.5, 0.9)
        middle, kind = _within(rng, 1 - size, n), rng.choice(["ball", "bump", "box", "polygon"])
        if kind in ("ball", "bump"):
            part: Source = Ball(placed(middle), unit * size, 2 * (kind == "bump"))
        elif kind == "box" or n == 3:
            sides = rng.uniform(0.5, 1, n)
            corner = size * sides / np.linalg.norm(sides)
            part = Box(placed(middle - corner), placed(middle + corner))
        else:
            corners = rng.integers(3, 7)
            angles = 2 * np.pi * (np.arange(corners) + rng.uniform(0, 0.4, corners) + rng.random()) / corners
            part = Polygon(placed(middle + size * np.column_stack([np.cos(angles), np.sin(angles)])))
        parts.append(rng.uniform(0.4, 1) * (-1 if number and rng.random() < 0.25 else 1) * part)
    return scale * sum(parts[1:], parts[0])


def _radiate(source: Source, k: ndarray, boundary: Boundary, has_dudn: bool) -> Measurements:
    """Compute the field as `simulate` does, but to five digits only, which is many times quicker."""
    points, normals = boundary.points, 0 * boundary.points if boundary.normals is None else boundary.normals
    some = slice(None, None, 1 + len(points) // 16)
    rule = source.converged_rule(lambda rule: volume_potential(rule, k[-1:], points[some], normals[some])[0], 1e-5)
    u, dudn = volume_potential(rule, k, points, normals)
    return Measurements(k, boundary, u, dudn if has_dudn else None)


Faulty = tuple[Measurements, float]
Measure = Callable[[Boundary], Measurements]


def _either_way(rng: Generator, lowest: float, highest: float) -> float:
    return float(rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(lowest), np.log(highest))))


def _speed(rng: Generator, data: Measurements, measure: Measure) -> Faulty:
    ratio = 1 + _either_way(rng, 0.005, 0.04)
    return replace(data, k=data.k * ratio), ratio


def _delay(rng: Generator, data: Measurements, measure: Measure) -> Faulty:
    path = _either_way(rng, 0.5, 10) / data.k[-1]
    return data.times(np.exp(1j * data.k[:, None] * path)), path


def _phase(rng: Generator, data: Measurements, measure: Measure) -> Faulty:
    degrees = _either_way(rng, 15, 80)
    return data.times(np.exp(1j * np.radians(degrees))), degrees


def _probe(rng: Generator, data: Measurements, measure: Measure) -> Faulty:
    """A damped resonance within the band."""
    detuning = data.k[:, None] / (data.k[-1] * rng.uniform(0.3, 0.8))
    return data.times(1 / (1 - 1j * rng.uniform(0.5, 2) * (detuning - 1 / detuning))), 0.0


def _arc_as_ring(rng: Generator, data: Measurements, measure: Measure) -> Faulty:
    """The sensors cover fewer degrees of longitude than they are said to."""
    degrees, centre = rng.uniform(120, 320), data.boundary.ring.centre
    x, y, *z = (data.boundary.points - centre).T
    turned = np.hypot(x, y) * np.exp(1j * (np.round(np.arctan2(y, x), 9) % (2 * np.pi)) * degrees / 360)
    offsets = np.column_stack([turned.real, turned.imag, *z])
    return replace(measure(Boundary(centre + offsets, offsets / data.boundary.ring.radius)), boundary=data.boundary), 0


def _one_sensor(rng: Generator, data: Measurements, gain: float) -> Faulty:
    number = rng.integers(data.u.shape[1])
    return data.times(np.where(np.arange(data.u.shape[1]) == number, gain, 1)), float(number)


def _swapped(rng: Generator, data: Measurements, measure: Measure) -> Faulty:
    """Two of eight cables, each for a block of sensors, are in each other's sockets."""
    order, block = np.arange(data.u.shape[1]), max(1, data.u.shape[1] // 8)
    first, second = (block * number + np.arange(block) for number in rng.choice(len(order) // block, 2, replace=False))
    order[first], order[second] = second, first
    return data.with_fields([field[:, order] for field in data.fields]), 0.0


FAULTS: dict[str, Callable[[Generator, Measurements, Measure], Faulty]] = {
    "speed": _speed,
    "delay": _delay,
    "phase": _phase,
    "probe response": _probe,
    "conjugated": lambda rng, data, measure: (data.conjugated(), 0.0),
    "arc as ring": _arc_as_ring,
    "swapped cables": _swapped,
    "sensor gain": lambda rng, data, measure: _one_sensor(rng, data, abs(_either_way(rng, 3, 30))),
    "reversed sensor": lambda rng, data, measure: _one_sensor(rng, data, -1),
}
