"""The rule behind `auto`, which is no method of its own but picks one."""

from isp_keras.data.measurements import Measurements
from isp_keras.imaging.estimate import lack_for_moments
from isp_keras.methods.best import BEST
from isp_keras.methods.network import NETWORK, TESTED_MODES
from isp_keras.methods.problem import Training
from isp_keras.methods.record import Method
from isp_keras.methods.tv import TV
from isp_keras.settings import Settings

COLOUR = "#CC79A7"


def choose(settings: Settings, training: Training, data: Measurements, modes: int) -> tuple[Method, str]:
    """The method for a problem of this J, and why."""
    tested = TESTED_MODES[data.dimension]
    if settings.nonnegative:
        return TV, "it is the quickest that can impose nonnegativity"
    if training.given & {"network", "penalty"}:
        return NETWORK, "it takes your own network or penalty"
    if lack_for_moments(data) and not training.given:
        return TV, "it best fills in what such sensors do not see"
    if modes <= tested:
        return (
            NETWORK,
            f"J = {modes}, and it is shown to work up to J = {tested}; --method {BEST.name} is usually more accurate",
        )
    return TV, f"J = {modes}, and the network is shown to work only up to J = {tested}"
