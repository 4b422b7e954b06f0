"""The paper's method in its parts, for your own `fit`. Importing this imports TensorFlow.

tensors = precompute(data, rho=1)
model = SpectralModel(dense_network(data.dimension), tensors)
model.compile(keras.optimizers.Adam(0.001))
model.fit(epochs=100, steps_per_epoch=500)
source = tensors.source(model(tensors.indices))
"""

# ruff: noqa: E402
from isp_keras.utils.runtime import import_keras

# First, so that another backend gets one line and not a traceback.
import_keras()

import logging
from collections.abc import Sequence

from isp_keras.data.measurements import Measurements
from isp_keras.errors import InputError
from isp_keras.methods.spectral_network import PAPER
from isp_keras.runs.plan import Request, prepare
from isp_keras.settings import Settings
from isp_keras.training.paper import SpectralModel, SpectralTensors, dense_network, paper_loss

__all__ = ["SpectralModel", "SpectralTensors", "dense_network", "paper_loss", "precompute"]

logger = logging.getLogger(__name__)


def precompute(
    data: Measurements,
    *,
    rho: float | None = None,
    centre: Sequence[float] | None = None,
    grid: int | None = None,
    modes: int | None = None,
) -> SpectralTensors:
    """The indices, K̂_k and I_k of these data. What is left open is chosen as `reconstruct` does."""
    if not isinstance(data, Measurements):
        raise InputError("precompute needs Measurements, from `simulate`, `load` or `convert`")
    centre = None if centre is None else tuple(centre)
    plan = prepare(Request(data, Settings(PAPER.name, engine="full", rho=rho, centre=centre, grid=grid, modes=modes)))
    for warning in plan.warnings:
        logger.warning(warning)
    return SpectralTensors.of(plan.problem)
