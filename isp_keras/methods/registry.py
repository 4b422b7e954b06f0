"""The registry of methods: looking one up, checking it against the options and the data, and resolving `auto`."""

from collections.abc import Iterable

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.inverse.low_rank import count_kept_wave_numbers
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.inverse.problem import Problem, Training
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.methods.best import BEST
from isp_keras.methods.gaussian_process import SMOOTH
from isp_keras.methods.levelset.method import LEVELSET
from isp_keras.methods.linear import IMAGING, LSTSQ
from isp_keras.methods.neural_field import NEURAL_FIELD
from isp_keras.methods.points import POINTS
from isp_keras.methods.scattering import SCATTERING_METHODS
from isp_keras.methods.spectral_network import NETWORK, PAPER, TESTED_MODES
from isp_keras.methods.total_variation import TV
from isp_keras.methods.user_function import MethodFunction, function_method, function_name
from isp_keras.settings import AUTO, Settings

# All methods, by name. `auto` is not among them, because it only selects one; it falls back on them in this order.
METHODS = {
    method.name: method for method in (PAPER, NETWORK, LSTSQ, TV, IMAGING, LEVELSET, SMOOTH, BEST, NEURAL_FIELD, POINTS)
}
# The method that a run's figures show for comparison, as the paper's do.
BASELINE = LSTSQ
# The method that a trained network is checked against. It is much faster than training, and usually more accurate.
CROSS_CHECK = TV

# The colour of `auto` in figures that compare methods.
_AUTO_COLOUR = "#CC79A7"
# A method that does not use one of these options warns and still runs, so that one sweep can cover networks and other
# methods. Any other unused option is an error.
_IGNORABLE_OPTIONS = {"engine", "depth", "width", "activation", "learning_rate", "weight"}
# The settings that scattering data do not take.
_SOURCE_OPTIONS = {"calibrate", "spherical_waves", "uncertainty"}
# The settings that have no effect once the user supplies a network or an optimizer.
_REPLACED_SETTINGS = {"network": {"depth", "width", "activation"}, "optimizer": {"learning_rate"}}


def method_names() -> list[str]:
    """Return all valid values of the `method` option, including `auto`."""
    return [*METHODS, AUTO]


def name_and_function(method: str | MethodFunction) -> tuple[str, MethodFunction | None]:
    """Split the value of the `method` option into a name and, if it is one, the user's function."""
    if not callable(method):
        return method, None
    name = function_name(method)
    # A result must never be mistaken for that of a built-in method.
    return (f"own-{name}" if name in method_names() else name), method


def colours() -> dict[str, str]:
    """Return the colour in figures for each of `method_names`."""
    return {name: method.colour for name, method in METHODS.items()} | {AUTO: _AUTO_COLOUR}


def needs_green(settings: Settings) -> bool:
    """Return whether the settings name a method that needs Green's formula. `auto` never selects such a method."""
    return settings.method in METHODS and METHODS[settings.method].by_green


def choose_method(settings: Settings, training: Training, data: Measurements, modes: int) -> tuple[Method, str | None]:
    """Return the method to run on a problem with J = `modes`, and the reason for it if `auto` made the choice.

    `auto` takes the method that suits the data, unless that would refuse an option. It then takes the first that
    accepts them all, and `check_method` has made sure that there is one.
    """
    if settings.method != AUTO:
        return _named_method(settings, training), None
    preferred, reason = _preferred_method(data, modes)
    refused = _refused_options(preferred, settings, training)
    if not refused:
        return preferred, reason
    reason = f"it takes {_listed(refused)}, which {preferred.name} does not"
    return _automatic_candidates(settings, training)[0], reason


def _named_method(settings: Settings, training: Training) -> Method:
    return METHODS[settings.method] if training.function is None else function_method(settings.method)


def _automatic_candidates(settings: Settings, training: Training) -> list[Method]:
    """Return the methods that `auto` may select and that take all the given options, in the order of `METHODS`."""
    return [
        method for method in METHODS.values() if not (method.by_green or _refused_options(method, settings, training))
    ]


def _preferred_method(data: Measurements, modes: int) -> tuple[Method, str]:
    """Return the method that suits the data, whatever the options, and the reason."""
    tested = TESTED_MODES[data.dimension]
    if data.complex_valued:
        return TV, "it is quick and accurate on a complex source"
    if closed_boundary_unmet_reason(data):
        return TV, "it copes best with incomplete data, such as a limited aperture"
    if modes <= tested:
        hint = f"{Option('method', TV.name)} is usually more accurate"
        return NETWORK, f"J = {modes}, and it is shown to work up to J = {tested}; {hint}"
    return TV, f"J = {modes}, and the network is shown to work only up to J = {tested}"


def check_method(settings: Settings, training: Training) -> None:
    """Raise `InputError` for an unknown method, for conflicting options, or for one that the method cannot honour."""
    if training.function is None and settings.method not in method_names():
        raise InputError(f"unknown method {settings.method!r}; choose from {', '.join(method_names())}")
    if training.function is not None and settings.method in method_names():
        raise InputError(f"{settings.method!r} is a built-in method; give your function another label")
    _check_replaced_settings(settings, training)
    if settings.method == AUTO:
        if not _automatic_candidates(settings, training):
            options = _listed(_binding_options(settings, training))
            raise InputError(f"no method takes {options} together; leave out some of them")
        return
    _check_options(_named_method(settings, training), METHODS.values(), settings, training)


def _check_replaced_settings(settings: Settings, training: Training) -> None:
    for name in training.given & _REPLACED_SETTINGS.keys():
        clashing = sorted(settings.given & _REPLACED_SETTINGS[name])
        if clashing:
            raise InputError(f"`{clashing[0]}` cannot change your own `{name}`; set it there, and leave it out here")


def _check_options(method: Method, others: Iterable[Method], settings: Settings, training: Training) -> None:
    if refused := _refused_options(method, settings, training):
        capable = [other.name for other in others if refused[0] in other.options]
        raise InputError(
            f"only {' or '.join(capable)} can take `{refused[0]}`, not {method.name}; use {Option('method', *capable)}"
        )


def check_scattering_method(settings: Settings, training: Training) -> None:
    """Raise `InputError` if the method or an option does not apply to scattering data."""
    if settings.method != AUTO and (training.function or settings.method not in SCATTERING_METHODS):
        own = "; to write your own, start from `operators.Scattering`" if training.function else ""
        remedy = f"use {Option('method', *SCATTERING_METHODS)}{own}"
        raise InputError(f"{settings.method!r} does not apply to scattering data; {remedy}")
    if name := min(settings.given & _SOURCE_OPTIONS, default=None):
        raise InputError(f"{Option(name)} is for the data of a source, and not of a scatterer; leave it out")
    _check_replaced_settings(settings, training)
    if settings.method != AUTO:
        _check_options(SCATTERING_METHODS[settings.method], SCATTERING_METHODS.values(), settings, training)


def choose_scattering_method(settings: Settings, training: Training, problem: Problem) -> tuple[Method, str | None]:
    """Return the method to run on scattering data, and the reason for it if `auto` made the choice."""
    if settings.method != AUTO:
        return SCATTERING_METHODS[settings.method], None
    if training.given & {"network", "penalty"}:
        return SCATTERING_METHODS[NETWORK.name], "it takes your own `network` or `penalty`"
    if training.given or count_kept_wave_numbers(problem.formulation) == len(problem.k):
        reason = f"it has the smallest worst-case error on random scatterers; {TV.name} is faster"
        return SCATTERING_METHODS[NEURAL_FIELD.name], reason
    return SCATTERING_METHODS[TV.name], f"the region is too many wavelengths wide for {NEURAL_FIELD.name}"


def check_data(settings: Settings, data: Measurements) -> None:
    """Raise `InputError` if the method needs Green's formula, but the boundary is unsuitable or the region is a box."""
    if not needs_green(settings):
        return
    unmet = closed_boundary_unmet_reason(data) or (f"a ball, not {Option('region')}" if settings.region else None)
    if unmet:
        capable = [name for name, method in METHODS.items() if not method.by_green]
        raise InputError(f"{settings.method} needs {unmet}; use {Option('method', *capable)}, which do not")


def ignored_options(method: Method, settings: Settings) -> list[str]:
    """Return the options that the user set and that the method will ignore."""
    return sorted((settings.given & _IGNORABLE_OPTIONS) - method.options)


def options_to_withhold(method: object, methods: Iterable[object]) -> set[str]:
    """Return those of "network" and "penalty" that `method` does not take, but another of `methods` does.

    A sweep withholds them from this method, which then serves as a baseline for the others. A user's function takes
    neither, and nor does a name that will later be refused as unknown. `auto` takes both.
    """

    def options(each: object) -> frozenset[str]:
        return METHODS[each].options if isinstance(each, str) and each in METHODS else frozenset()

    return set() if method == AUTO else {"network", "penalty"} & set().union(*map(options, methods)) - options(method)


def _binding_options(settings: Settings, training: Training) -> set[str]:
    """Return the given options that only some methods take, and that the others refuse."""
    method_specific = {option for method in METHODS.values() for option in method.options}
    return ((settings.given | training.given) & method_specific) - _IGNORABLE_OPTIONS


def _refused_options(method: Method, settings: Settings, training: Training) -> list[str]:
    return sorted(_binding_options(settings, training) - method.options)


def _listed(options: Iterable[str]) -> str:
    return " and ".join(f"`{name}`" for name in sorted(options))
