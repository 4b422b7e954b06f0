"""The paper's setup and its published figures."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from isp_keras.data.simulate import Sensors, Setup
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Penalty, Training
from isp_keras.inverse.sizes import check_grid_size
from isp_keras.io.storage import PathLike
from isp_keras.methods.registry import check_method
from isp_keras.methods.spectral_network import PAPER
from isp_keras.result import Result
from isp_keras.runs.pipeline import Output, execute
from isp_keras.runs.plan import Request
from isp_keras.settings import (
    PAPER_MODES,
    PAPER_RHO,
    Settings,
    make_settings,
)
from isp_keras.sources.base import Source
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.progress import showing_progress


class Published(NamedTuple):
    fourier_error: float
    seconds: float
    # The paper scores this shape against the FFT of its samples, and not against its exact coefficients.
    truth_by_fft: bool = False


PUBLISHED = {
    "square": Published(0.1382, 161),
    "kite": Published(0.1334, 184, truth_by_fft=True),
    "triangle": Published(0.1392, 139, truth_by_fft=True),
    "square-with-hole": Published(0.1097, 279, truth_by_fft=True),
    "cube": Published(0.2914, 1799),
    "sphere": Published(0.2417, 1638),
    "pyramid": Published(0.2638, 1540),
}
DEFAULT_METHOD = PAPER.name


@dataclass(frozen=True, eq=False)
class Experiment:
    """A source to simulate, reconstruct and score. Build one with `Experiment.of`."""

    shape: str | Source
    setup: Setup
    settings: Settings
    training: Training

    @classmethod
    def of(
        cls, shape: str | Source, setup: Setup, settings: Settings, training: Training | None = None
    ) -> "Experiment":
        """With the paper's ball and J, wherever `settings` leave them open and they still apply.

        It checks what can be checked before simulating.
        """
        n, rho = as_source(shape).dimension, settings.rho or PAPER_RHO
        if settings.spherical_waves:
            raise InputError("`spherical_waves` is for measured data; a simulated 2D source makes waves in 2D")
        if settings.region is None:
            modes = settings.modes or (PAPER_MODES[n] if setup.k is None and rho == PAPER_RHO else None)
            settings = replace(settings, rho=rho, centre=settings.centre or (0.0,) * n, modes=modes)
        training = training or Training()
        check_method(settings, training)
        check_grid_size(settings.grid, settings.modes, n)
        return cls(shape, setup, settings, training)

    def run(self, output: Output) -> Result:
        with showing_progress(output.progress):
            data = self.setup.measure(as_source(self.shape), self.settings.seed)
        origin = {
            "shape": self.shape if isinstance(self.shape, str) else "custom",
            "noise": self.setup.noise,
            "sensors": data.u.shape[1],
            "ring_radius": float(f"{data.boundary.ring.radius:.6g}"),
        }
        if self.setup.arc is not None:
            origin["arc"] = self.setup.arc
        if not self.setup.has_paper_band:
            origin["k"] = f"{len(data.k)} in [{data.k[0]:g}, {data.k[-1]:g}]"
        return execute(Request(data, self.settings, self.training, origin), output, self.shape)


def run(
    shape: str | Source,
    method: str = DEFAULT_METHOD,
    *,
    noise: float = Setup.noise,
    k: ArrayLike | None = None,
    sensors: Sensors = None,
    ring_radius: float = Setup.ring_radius,
    arc: float | None = None,
    out: PathLike | None = None,
    resume: bool = Output.resume,
    figures: bool = Output.figures,
    progress: bool = Output.progress,
    callbacks: Sequence[Any] = (),
    optimizer: Any = None,
    network: Any = None,
    penalty: Penalty | None = None,
    **settings: Any,
) -> Result:
    """Simulate, reconstruct and score one source in the paper's setup, within the unit ball.

    The options are those of `simulate` and `reconstruct`; `seed` draws both the noise and the network.
    """
    setup = Setup(noise=noise, k=k, sensors=sensors, ring_radius=ring_radius, arc=arc)
    given = {name: value for name, value in settings.items() if value is not None}
    training = Training(callbacks=tuple(callbacks), optimizer=optimizer, network=network, penalty=penalty)
    experiment = Experiment.of(shape, setup, make_settings({"method": method, **given}), training)
    return experiment.run(Output(out=out, resume=resume, figures=figures, progress=progress))
