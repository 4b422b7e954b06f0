"""Simulated experiments in the paper's setup, and the published results to compare them with."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from isp_keras.data.measurements import Measurements
from isp_keras.data.sensors import fit_ring
from isp_keras.data.simulate import PAPER_WAVE_NUMBERS, Sensors, Setup
from isp_keras.errors import InputError
from isp_keras.inverse.problem import Penalty, Training
from isp_keras.inverse.sizes import check_grid_size
from isp_keras.io.storage import PathLike
from isp_keras.methods.registry import check_method, check_scattering_method, name_and_function
from isp_keras.methods.spectral_network import PAPER
from isp_keras.methods.user_function import MethodFunction
from isp_keras.result import Result
from isp_keras.runs.pipeline import Output, execute
from isp_keras.runs.plan import Request
from isp_keras.runs.scattering_plan import given_region, plan_scattering_grid
from isp_keras.settings import AUTO, PAPER_MODES, PAPER_RHO, Settings, make_settings
from isp_keras.simulation import measure, true_contrast, wave_count, wave_numbers
from isp_keras.sources.base import Source
from isp_keras.sources.phantoms import as_source
from isp_keras.utils.progress import showing_progress


class PublishedResult(NamedTuple):
    """The paper's result for one shape.

    Attributes
    ----------
    fourier_error : float
        E_Fourier, the relative error of the Fourier coefficients, as a fraction.
    seconds : float
        The reported time.
    truth_by_fft : bool
        Whether the paper takes the true coefficients from an FFT of the sampled source, instead of the exact ones.
    """

    fourier_error: float
    seconds: float
    truth_by_fft: bool = False


# The results in the paper's tables, by shape.
PUBLISHED = {
    "square": PublishedResult(0.1382, 161),
    "kite": PublishedResult(0.1334, 184, truth_by_fft=True),
    "triangle": PublishedResult(0.1392, 139, truth_by_fft=True),
    "square-with-hole": PublishedResult(0.1097, 279, truth_by_fft=True),
    "cube": PublishedResult(0.2914, 1799),
    "sphere": PublishedResult(0.2417, 1638),
    "pyramid": PublishedResult(0.2638, 1540),
}


class _Default(str):
    """A default value, whose identity distinguishes it from the same name passed as an argument."""


# The method that `run` uses on a source unless it is given another.
DEFAULT_METHOD: str = _Default(PAPER.name)


def default_method(setup: Setup) -> str:
    """Return the method that `run` uses unless it is given another. The paper has none for a scatterer."""
    return AUTO if setup.is_scattering else PAPER.name


@dataclass(frozen=True, eq=False)
class Experiment:
    """A known source, with the setup to simulate its data and the settings to reconstruct it. Build one with `of`."""

    shape: str | Source
    setup: Setup
    settings: Settings
    training: Training

    @classmethod
    def of(
        cls, shape: str | Source, setup: Setup, settings: Settings, training: Training | None = None
    ) -> "Experiment":
        """Build an experiment, with the paper's values for the settings that are left open.

        Unless a box is given as `region`, the source's ball defaults to the paper's unit ball about the origin. The
        truncation index J defaults to the paper's only if the wave numbers are left open too and the radius is 1.
        Everything that can be checked without simulating is checked here.
        """
        n, rho = as_source(shape).dimension, settings.rho or PAPER_RHO
        if settings.spherical_waves:
            raise InputError("`spherical_waves` is for measured data; simulated 2D data have cylindrical waves")
        if settings.region is None:
            is_papers = setup.k is None and rho == PAPER_RHO and not setup.is_scattering
            modes = settings.modes or (PAPER_MODES[n] if is_papers else None)
            settings = replace(settings, rho=rho, centre=settings.centre or (0.0,) * n, modes=modes)
        training = training or Training()
        if setup.is_scattering:
            check_scattering_method(settings, training)
            region, sensors = given_region(settings, n), len(setup.sensors_around(as_source(shape)).points)
            assert region is not None
            plan_scattering_grid(wave_numbers(setup, n), wave_count(setup, n), sensors, region, settings)
        else:
            check_method(settings, training)
        check_grid_size(settings.grid, settings.modes, n)
        return cls(shape, setup, settings, training)

    def run(self, output: Output) -> Result:
        """Simulate the data, reconstruct the source, and score the result against the true source."""
        with showing_progress(output.progress):
            data = measure(self.setup, as_source(self.shape), self.settings.seed)
        points = data.boundary.points if isinstance(data, Measurements) else data.points
        # These entries record in settings.json how the data were simulated. JSON has no infinite or complex numbers.
        origin = {
            "shape": self.shape if isinstance(self.shape, str) else "custom",
            "noise": self.setup.noise,
            "sensors": len(points),
            "ring_radius": "inf" if self.setup.is_far_field else float(f"{fit_ring(points).radius:.6g}"),
        }
        if self.setup.arc is not None:
            origin["arc"] = self.setup.arc
        if self.setup.is_scattering:
            origin["contrast"] = complex_label(self.setup.contrast or 1.0)
        if not np.array_equal(data.k, PAPER_WAVE_NUMBERS):
            origin["k"] = f"{len(data.k)} in [{data.k[0]:g}, {data.k[-1]:g}]"
        truth = true_contrast(self.setup, as_source(self.shape))
        return execute(Request(data, self.settings, self.training, origin), output, truth)


def complex_label(value: complex) -> float | str:
    """Return a real number as it is, and a complex one as text such as "1+0.5j"."""
    return f"{value:.12g}" if value.imag else value.real


def run(
    shape: str | Source,
    method: str | MethodFunction = DEFAULT_METHOD,
    *,
    noise: float = Setup.noise,
    k: ArrayLike | None = None,
    sensors: Sensors = None,
    ring_radius: float = Setup.ring_radius,
    arc: float | None = None,
    incident: int | None = None,
    contrast: complex | None = None,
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
    """Simulate data for a known source, reconstruct the source, and score the result.

    This combines `simulate` and `reconstruct`. The defaults are the paper's setup, in which the source is sought within
    the unit ball about the origin.

    Parameters
    ----------
    shape : str or Source
        The true source: the name of a built-in shape, such as "kite" or "cube", or a `Source`.
    method : str or callable, optional
        The reconstruction method: "paper", "network", "neural-field", "lstsq", "tv", "imaging", "levelset", "smooth",
        "best", "points", "auto", or a function of your own, as in `reconstruct`. The default is "paper" for a source,
        and "auto" for a scatterer.
    noise : float, default 0.1
        The relative noise level ‖noise‖/‖data‖, from 0 to 1.
    k : array_like of shape (M,), optional
        The wave numbers, in radians per unit length. The default is the paper's ten, evenly spaced from 2 to 10.
    sensors : int, Boundary or array_like of shape (P, n), optional
        The number of sensors on the circle or sphere of radius `ring_radius`, a `Boundary`, or any points in n
        dimensions. Bare points measure u but not ∂u/∂ν. On a whole sphere, the number is rounded to a square.
        The default is the paper's number.
    ring_radius : float, default 100
        The radius of the circle or sphere on which a number of sensors is placed. `math.inf` gives the far-field
        pattern, as in `simulate`.
    arc : float, optional
        The aperture in degrees. It places the sensors on an arc that runs counter-clockwise from +x or, in 3D, on a cap
        about −z. By default they surround the source.
    incident : int, optional
        Make the shape a scatterer, and illuminate it with this many plane waves, as in `simulate`.
    contrast : float or complex, optional
        The factor that turns the shape into that scatterer's contrast, as in `simulate`.
    out : path-like, optional
        A run folder for the result, figures, checkpoints and TensorBoard log. By default nothing is written.
    resume : bool, default False
        Continue the run in `out` from its last checkpoint, or return its result if it has finished. Other settings
        than it began with are refused. Callbacks start afresh.
    figures : bool, default True
        Save the run's figures in `out`.
    progress : bool, default False
        Show progress bars.
    callbacks : sequence of keras.callbacks.Callback, optional
        Keras callbacks, for the methods "paper", "network", "neural-field" and "levelset". An epoch is a block of
        steps.
    optimizer : keras.optimizers.Optimizer or str, optional
        An optimizer to use instead of Adam, for "paper", "network" and "neural-field".
    network : keras.Model, optional
        A model with n inputs to use instead of the built-in one. It is trained in place. For "paper" and "network" it
        maps a Fourier index to the real and imaginary parts of its coefficient. For "neural-field" it maps a position
        to the source's value, as in `reconstruct`.
    penalty : callable, optional
        A function of the Fourier indices, of shape (Q, n), and the complex coefficients, of shape (Q,). Its value is
        added to the loss of "paper" or "network".
    **settings
        Further options, as in `reconstruct`: `steps`, `seed`, `rho`, `centre`, `region`, `grid`, `modes`, `weight`,
        `nonnegative`, `complex_valued` and `uncertainty`; for any network, `learning_rate`; and for "paper" and
        "network", `engine`, `depth`, `width` and `activation`. None stands for the default. `seed` seeds both the noise
        and the method.

    Returns
    -------
    Result
        The reconstruction and the true source. Its `metrics` include "fourier_error", the paper's relative error
        E_Fourier of the lowest Fourier coefficients, "l2_error", the relative L² error on the grid, "psnr" and "ssim".

    Raises
    ------
    InputError
        If an option is invalid or does not suit the method, or if `out` cannot be used.
    DivergenceError
        If the training of a network overflows.

    Examples
    --------
    >>> result = isp.run("kite", "tv", noise=0.05)
    >>> errors = result.metrics["fourier_error"], result.metrics["l2_error"]
    """
    setup = Setup(
        noise=noise, k=k, sensors=sensors, ring_radius=ring_radius, arc=arc, incident=incident, contrast=contrast
    )
    given = {name: value for name, value in settings.items() if value is not None}
    name, function = name_and_function(default_method(setup) if method is DEFAULT_METHOD else method)
    training = Training(
        callbacks=tuple(callbacks), optimizer=optimizer, network=network, penalty=penalty, function=function
    )
    experiment = Experiment.of(shape, setup, make_settings({"method": name, **given}), training)
    return experiment.run(Output(out=out, resume=resume, figures=figures, progress=progress))
