"""The table of methods, and the checks of a method against options and data.

The rule behind `auto`, which is no method of its own but picks one.
"""

from collections.abc import Callable, Iterable

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.inverse.multipole import closed_boundary_unmet_reason
from isp_keras.inverse.problem import Training
from isp_keras.messages import Option
from isp_keras.methods.base import Method
from isp_keras.methods.best import BEST
from isp_keras.methods.gaussian_process import SMOOTH
from isp_keras.methods.levelset.method import LEVELSET
from isp_keras.methods.linear import IMAGING, LSTSQ
from isp_keras.methods.spectral_network import NETWORK, PAPER, TESTED_MODES
from isp_keras.methods.total_variation import TV
from isp_keras.settings import AUTO, Settings

METHODS = {method.name: method for method in (PAPER, NETWORK, LSTSQ, TV, IMAGING, LEVELSET, SMOOTH, BEST)}
# What the paper's figures set beside every other method.
BASELINE = LSTSQ
# What a trained network is checked against: it is quick beside training, and usually the closer to the truth.
SECOND_OPINION = TV
# A method that does not heed these still runs, so that one sweep can cover networks and other methods.
_IGNORABLE = {"engine", "depth", "width", "activation", "learning_rate", "weight"}
# Each of the user's objects takes the place of these settings.
_REPLACED = {"network": {"depth", "width", "activation"}, "optimizer": {"learning_rate"}}


def method_names() -> list[str]:
    return [*METHODS, AUTO]


def colours() -> dict[str, str]:
    return {name: method.colour for name, method in METHODS.items()} | {AUTO: _AUTO_COLOUR}


def check_method(settings: Settings, training: Training) -> None:
    """Refuse an unknown method, and an option that the method would have to drop."""
    if settings.method not in method_names():
        raise InputError(f"unknown method {settings.method!r}; choose from {', '.join(method_names())}")
    for name in training.given & _REPLACED.keys():
        clashing = sorted(settings.given & _REPLACED[name])
        if clashing:
            raise InputError(f"`{clashing[0]}` cannot change your own `{name}`; set it there, and leave it out here")
    if settings.method == AUTO:
        return
    refused = sorted(_unheeded(settings, training) - _IGNORABLE)
    if refused:
        takers = _those(lambda method: refused[0] in method.options)
        raise InputError(
            f"only {' or '.join(takers)} can take `{refused[0]}`, not {settings.method}; use {Option('method', *takers)}"
        )


def ignored_options(settings: Settings) -> list[str]:
    return sorted(_unheeded(settings, Training()) & _IGNORABLE)


def meant_for_others(name: object, names: Iterable[object]) -> set[str]:
    """The user's network and penalty, if this method is only the baseline for another that takes them."""
    options = {other: METHODS[other].options for other in names if isinstance(other, str) and other in METHODS}
    if name not in options:
        return set()
    return {"network", "penalty"} & set().union(*options.values()) - options[name]


def choose_method(settings: Settings, training: Training, data: Measurements, modes: int) -> tuple[Method, str | None]:
    """The method that the settings name, or the one that `auto` picks and its reason."""
    if settings.method == AUTO:
        return _choose_automatically(settings, training, data, modes)
    return METHODS[settings.method], None


def check_data(settings: Settings, data: Measurements) -> None:
    """Refuse, before any work, what leaves a method without the paper's imaging function or its ball."""
    if not needs_green(settings):
        return
    lack = closed_boundary_unmet_reason(data) or (f"a ball, not {Option('region')}" if settings.region else None)
    if lack:
        able = _those(lambda method: not method.by_green)
        raise InputError(f"{settings.method} needs {lack}; use {Option('method', *able)}, which do not")


def needs_green(settings: Settings) -> bool:
    return settings.method in METHODS and METHODS[settings.method].by_green


def _unheeded(settings: Settings, training: Training) -> set[str]:
    special = {option for method in METHODS.values() for option in method.options}
    return ((settings.given | training.given) & special) - METHODS[settings.method].options


def _those(qualifies: Callable[[Method], bool]) -> list[str]:
    return [name for name, method in METHODS.items() if qualifies(method)]


_AUTO_COLOUR = "#CC79A7"


def _choose_automatically(settings: Settings, training: Training, data: Measurements, modes: int) -> tuple[Method, str]:
    """The method for a problem of this J, and why."""
    tested = TESTED_MODES[data.dimension]
    if settings.nonnegative:
        return TV, "it is the quickest that can impose nonnegativity"
    if training.given & {"network", "penalty"}:
        return NETWORK, "it takes your own network or penalty"
    if closed_boundary_unmet_reason(data) and not training.given:
        return TV, "it best fills in what such sensors do not see"
    if modes <= tested:
        return (
            NETWORK,
            f"J = {modes}, and it is shown to work up to J = {tested}; {Option('method', BEST.name)} is usually more accurate",
        )
    return TV, f"J = {modes}, and the network is shown to work only up to J = {tested}"
