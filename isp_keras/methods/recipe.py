"""The paper's recipe, and how a run departs from it."""

from collections.abc import Mapping
from typing import Any

from isp_keras.data.boundary import PAPER_SENSORS
from isp_keras.data.simulation import Setup
from isp_keras.settings import Settings

STEPS = 50_000
LEARNING_RATE = 0.001
GRID = 64
# Its grid spans [−2, 2], which we take for the cube of half-width R = 2ρ.
RHO = 1.0
# J, by dimension. For our R, that of 3D is one below the paper's own rule.
MODES = {2: 7, 3: 6}
_OBJECTS = ("network", "penalty", "optimizer")


def departures(record: Mapping[str, Any]) -> dict[str, Any]:
    """The entries of a run's record that are not the paper's. `Settings` and `Setup` default to its values."""
    recipe: dict[str, Any] = {name: getattr(Settings, name) for name in ("depth", "width", "activation")}
    recipe |= {"steps": STEPS, "learning_rate": LEARNING_RATE}
    recipe |= dict.fromkeys((*_OBJECTS, "callbacks"))
    # A simulated run invites comparison with the paper's tables, so its data count too. Other data set their own sizes.
    if "shape" in record:
        n = len(record["centre"])
        recipe |= {"noise": Setup.noise, "sensors": PAPER_SENSORS[n], "ring_radius": Setup.ring_radius, "k": None}
        recipe |= {"rho": RHO, "grid": GRID, "modes": MODES[n]}
    found = {name: record[name] for name, value in recipe.items() if record.get(name) not in (None, value)}
    return {name: "of your own" if name in _OBJECTS else value for name, value in found.items()}
