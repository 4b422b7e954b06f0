"""What an instrument can have wrong for all of its sensors at once: the phase, the delay and the sound speed."""

import math
from dataclasses import dataclass, replace

import numpy as np

from isp_keras.data.measurements import Measurements


@dataclass(frozen=True)
class Correction:
    """The data hold a factor exp(i(`phase` + k·`delay`)), and sound is `speed` times as fast as was said."""

    phase: float = 0.0
    delay: float = 0.0
    speed: float = 1.0

    def apply(self, data: Measurements) -> Measurements:
        if self == Correction():
            return data
        data = data.times(np.exp(-1j * (self.phase + self.delay * data.k[:, None])))
        data = replace(data, k=data.k / self.speed, sound_speed=data.sound_speed and data.sound_speed * self.speed)
        if data.noise_floor is None:
            return data
        # Time signals became u by the factor c/k.
        return replace(data.times(self.speed**2), noise_floor=data.noise_floor * self.speed)

    def values(self, data: Measurements) -> dict[str, float]:
        """In degrees, seconds and the data's unit of speed. With no sound speed known, it counts as 1."""
        speed = data.sound_speed or 1.0
        values = {"phase": math.degrees(self.phase), "delay": self.delay / speed, "speed": self.speed * speed}
        return {name: float(value) for name, value in values.items()}

    def described(self, name: str, data: Measurements) -> str:
        value, speed = self.values(data)[name], data.sound_speed
        if name == "phase":
            return f"a phase of {round(value)}°"
        if name == "delay":
            return f"a delay of {value:.3g} s" if speed else f"a delay of {value:.3g} in path length"
        return f"a sound speed of {value:.5g}, not {speed:.5g}" if speed else f"{value:.4f} times the sound speed"
