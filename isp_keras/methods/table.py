"""The table of methods, and the rule behind `auto`."""

import importlib
from collections.abc import Callable
from dataclasses import dataclass, replace

from isp_keras import limits
from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.methods.neural.runtime import import_tensorflow
from isp_keras.methods.problem import Problem, Solution, Training
from isp_keras.settings import Settings
from isp_keras.waves.grid import Grid
from isp_keras.waves.kernel import modes_for


@dataclass(frozen=True)
class Method:
    """`module` holds the method's `solve`. It is named, not imported, so TensorFlow loads only when used."""

    module: str
    training_steps: int | None = None
    by_green: bool = False

    @property
    def solver(self) -> Callable[[Problem, Settings, Training], Solution]:
        if self.training_steps:
            import_tensorflow()
        return importlib.import_module(self.module).solve


METHODS = {
    "paper": Method("isp_keras.methods.neural.training", training_steps=50_000, by_green=True),
    "network": Method("isp_keras.methods.neural.training", training_steps=3_000),
    "lstsq": Method("isp_keras.methods.lstsq"),
    "tv": Method("isp_keras.methods.tv"),
}
METHOD_NAMES = (*METHODS, "auto")

# The largest J at which `network` has been measured to keep up with `lstsq`, by dimension.
NETWORK_MODES = {2: 14, 3: 10}


def check_method(settings: Settings) -> None:
    if settings.method not in METHOD_NAMES:
        raise InputError(f"unknown method {settings.method!r}; choose from {', '.join(METHOD_NAMES)}")
    if settings.nonnegative and settings.method not in ("tv", "auto"):
        raise InputError(f"only tv can impose --nonnegative, not {settings.method}; use --method tv")


def resolve(settings: Settings, data: Measurements, grid: Grid, modes: int) -> tuple[Settings, str]:
    """The settings with every open choice made, and why `auto` chose as it did."""
    name, reason = settings.method, ""
    size, limit = max(modes, modes_for(data.k[-1], grid.half_width)), NETWORK_MODES[grid.dimension]
    if name == "auto" and settings.nonnegative:
        name, reason = "tv", "only it can impose nonnegativity"
    elif name == "auto" and size <= limit:
        name, reason = "network", f"J = {size}, and it is shown to work up to J = {limit}"
    elif name == "auto":
        name, reason = "tv", f"J = {size}, and the network is shown to work only up to J = {limit}"
    method = METHODS[name]
    if method.training_steps:
        entries = len(data.k) * (grid.size if settings.engine == "full" else 4 * modes) ** grid.dimension
        limits.require_at_most(entries, limits.NETWORK_ENTRIES, "wave numbers times grid points", "use --method tv")
    steps = settings.steps or method.training_steps
    return replace(
        settings, method=name, steps=steps, rho=grid.rho, centre=grid.centre, grid=grid.size, modes=modes
    ), reason
