"""The paper's setup and its published figures."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from isp_keras import api
from isp_keras.data.boundary import Boundary
from isp_keras.methods.problem import Training
from isp_keras.methods.table import check_method
from isp_keras.result import Result
from isp_keras.runs.execution import PathLike, execute
from isp_keras.runs.sizes import check_grid_size
from isp_keras.settings import Settings, make_settings
from isp_keras.sources.kinds import Source
from isp_keras.sources.shapes import as_source


class Published(NamedTuple):
    fourier_error: float
    seconds: float


PUBLISHED = {
    "square": Published(0.1382, 161),
    "kite": Published(0.1334, 184),
    "triangle": Published(0.1392, 139),
    "square-with-hole": Published(0.1097, 279),
    "cube": Published(0.2914, 1799),
    "sphere": Published(0.2417, 1638),
    "pyramid": Published(0.2638, 1540),
}
# The paper's J. In 3D it is one below the paper's own rule.
_MODES = {2: 7, 3: 6}


def preset(source: Source, method: str, given: dict[str, Any], paper_band: bool = True) -> Settings:
    """The paper's ball and J, wherever `given` leaves them open and they still apply."""
    chosen = {name: value for name, value in given.items() if value is not None}
    defaults: dict[str, Any] = {"rho": 1.0, "centre": (0.0,) * source.dimension}
    if paper_band and chosen.get("rho", 1) == 1:
        defaults["modes"] = _MODES[source.dimension]
    settings = make_settings(method=method, **(defaults | chosen))
    check_method(settings, Training())
    check_grid_size(settings.grid, settings.modes, source.dimension)
    return settings


def run(
    shape: str | Source,
    method: str = "paper",
    *,
    noise: float = 0.1,
    k: ArrayLike | None = None,
    sensors: int | Boundary | None = None,
    ring_radius: float = 100.0,
    out: PathLike | None = None,
    resume: bool = False,
    figures: bool = True,
    progress: bool = False,
    callbacks: Sequence[Any] = (),
    optimizer: Any = None,
    **settings: Any,
) -> Result:
    """Simulate, reconstruct and score one source in the paper's setup, within the unit ball.

    The options are those of `simulate` and `reconstruct`; `seed` draws both the noise and the network.
    """
    source = as_source(shape)
    chosen = preset(source, method, settings, paper_band=k is None)
    data = api.simulate(source, noise=noise, seed=chosen.seed, k=k, sensors=sensors, ring_radius=ring_radius)
    origin = {
        "shape": shape if isinstance(shape, str) else "custom",
        "noise": float(noise),
        "sensors": data.u.shape[1],
        "ring_radius": float(f"{data.boundary.ring.radius:.6g}"),
    }
    training = Training(callbacks=tuple(callbacks), optimizer=optimizer)
    return execute(data, chosen, origin, training, source, out, resume, figures, progress)
