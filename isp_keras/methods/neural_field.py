"""The method `neural-field`: a network from position to value, trained on the data alone.

training/field_model.py has its loss and training step, and training/convex_network.py its default network.
"""

from dataclasses import replace

import numpy as np
from numpy import ndarray
from scipy import special

from isp_keras.inverse.low_rank import LowRankModel
from isp_keras.inverse.problem import Problem, Solution, Training
from isp_keras.messages import Option
from isp_keras.methods import total_variation
from isp_keras.methods.base import Method, TrainingLength
from isp_keras.settings import Settings

# Iterations of `tv` for the rough image, which need not converge.
_ROUGH_IMAGE_STEPS = 200
# The cap on ‖y‖/√n_data, the signal-to-noise ratio. No small network fits a real source more closely than this.
_MAX_SIGNAL_TO_NOISE = 150
# The level of the χ² test that compares the network's fit with that of the rough image.
_FALSE_ALARM_RATE = 1e-3


def solve(problem: Problem, settings: Settings, training: Training) -> Solution:
    """Train a neural field, and warn if it cannot fit the data.

    A short `tv` solve gives the scale of the source, and the initial positions of the default network's units. It is
    not part of the result.
    """
    # Imported here because it loads TensorFlow.
    from isp_keras.training.field_fit import train_field

    data = problem.low_rank.with_limited_signal(_MAX_SIGNAL_TO_NOISE)
    rough = total_variation.rough_image(problem, data.formulation, _ROUGH_IMAGE_STEPS, settings.nonnegative)
    image = data.term.to_values(rough)
    solution, values = train_field(problem, data, image, settings, training)
    return replace(solution, warnings=_underfit_warnings(data, values, image, training.network is not None))


def _underfit_warnings(data: LowRankModel, values: ndarray, image: ndarray, is_own: bool) -> list[str]:
    """Warn if the network's χ² exceeds the rough image's by more than noise could add."""
    chi_squared, reference = (np.sum((data.predict(each) - data.values) ** 2) for each in (values, image))
    if chi_squared - reference <= special.chdtri(len(data.values), _FALSE_ALARM_RATE):
        return []
    own = ", change the learning rate or the `network`" if is_own else ""
    return [
        f"the network does not fit the data (χ² is {chi_squared:,.0f} for {len(data.values)} data, and "
        f"{reference:,.0f} for tv), so its image is incomplete; raise {Option('steps')}, lower "
        f"{Option('weight')}{own}, or use {Option('method', 'tv')}"
    ]


NEURAL_FIELD = Method(
    name="neural-field",
    label="a network of position, trained on the data alone",
    colour="#56B4E9",
    solve=solve,
    options=frozenset(
        {"network", "optimizer", "callbacks", "learning_rate", "weight", "nonnegative", "complex_valued"}
    ),
    warnings=Problem.band_warnings,
    training=TrainingLength(600, quick={2: 300, 3: 300}, step_seconds={2: 8e-3, 3: 5e-2}),
    in_report=False,
)
