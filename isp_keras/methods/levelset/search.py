"""Penalised model selection over the structure of the source, by simulated annealing.

The cost is χ²/2 plus a complexity penalty for each parameter, as in Akaike's information criterion. The search runs in
rounds. Each fresh round starts with a penalty so high that only the overall shape is worth its parameters, and then
lowers it. Otherwise small parts would patch up a large one that has the wrong type of faces. `model` defines parts,
faces and envelopes.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from isp_keras.methods.levelset.fit import Fitter, ShapeFit
from isp_keras.methods.levelset.model import Part, term_counts
from isp_keras.methods.levelset.proposals import Moves
from isp_keras.settings import Settings

# Penalty per parameter, in units of χ²/2. Akaike's criterion would use 1.
COMPLEXITY_PENALTY = 1.4
# Extra parameters counted for each part.
_EXTRA_PER_PART = 1
# Extra parameters counted for each envelope.
_EXTRA_PER_ENVELOPE = 4
# Extra parameters counted for each face, because some of the many faces that might be added would fit the noise.
_EXTRA_PER_FACE = 1.0
# Further extra parameters counted for each curved face, for the same reason. Both counts were tuned partly on the kite
# and the square with a hole, and the other constants on random sources.
_EXTRA_PER_CURVED_FACE = 0.7
# Number of rounds that start from the empty source. One final round starts from the best of their results.
_FRESH_ROUNDS = 3
# Penalty per parameter at the start of a fresh round, as a fraction of the empty source's χ²/2.
_INITIAL_PENALTY_FRACTION = 2e-3
# Factor on the penalty at the start of the final round.
_FINAL_ROUND_PENALTY_SCALE = 4
# Fraction of a round over which the penalty falls to its nominal value.
_COOLING_FRACTION = 0.7
# Metropolis temperature, in units of the current penalty per parameter.
_TEMPERATURE = 0.5
# A source counts as nonnegative down to minus this fraction of its peak, since one part may cancel another inexactly.
_NEGATIVITY_TOLERANCE = 0.02
# This is combined with the user's seed, so that the search's random numbers are independent of the data's noise.
_RANDOM_STREAM = 3


def complexity(parts: Sequence[Part]) -> int:
    """Count the parts' parameters, with the extra counts for parts and envelopes but not those for faces.

    The extras for faces only guard the search against fitting noise, so they do not count against the smooth model.
    """
    return sum(
        part.n_parameters + _EXTRA_PER_PART + _EXTRA_PER_ENVELOPE * (part.envelope is not None) for part in parts
    )


class Search:
    """The state of the simulated annealing.

    A step depends only on `current`, `best` and its own index, which also seeds its random numbers. That is what lets
    an interrupted search resume exactly.

    Parameters
    ----------
    fitter : Fitter
        Fits the continuous parameters of each proposal.
    initial_image : ndarray, shape (n_points,)
        A rough reconstruction at the fitter's points, which suggests where to add parts.
    settings : Settings
        Gives `steps`, `seed`, `nonnegative`, and `weight`, a factor on the complexity penalty.

    Attributes
    ----------
    current : ShapeFit
        The state of the Markov chain.
    best : ShapeFit
        The fit with the lowest cost so far, at the nominal penalty.
    """

    def __init__(self, fitter: Fitter, initial_image: ndarray, settings: Settings) -> None:
        assert settings.steps is not None
        self.fitter, self.steps = fitter, settings.steps
        self.complexity_penalty = settings.weight * COMPLEXITY_PENALTY
        self._initial_image, self._settings = initial_image, settings
        self.current = self.best = self._empty = fitter.fit_levels([])

    def cost(self, fit: ShapeFit, penalty_scale: float = 1) -> float:
        """Return a fit's loss plus `penalty_scale` times its complexity penalty."""
        return fit.loss + penalty_scale * self._penalty(fit.parts)

    @property
    def relative_cost(self) -> float:
        """The lowest cost so far, relative to that of the empty source."""
        return self.cost(self.best) / (self._empty.loss or 1)

    def step(self, index: int) -> None:
        """Propose one random change, fit its parameters, and accept or reject it by the Metropolis rule."""
        rounds = _FRESH_ROUNDS + 1
        # Within each round, `progress` runs from 0 to `steps` in strides of `rounds`.
        round_index, progress = divmod(index * rounds, self.steps)
        is_fresh, starts_round = round_index < _FRESH_ROUNDS, progress < rounds
        if starts_round:
            self.current = self._empty if is_fresh else self.best
        if is_fresh:
            initial_scale = max(1, _INITIAL_PENALTY_FRACTION * self._empty.loss / self.complexity_penalty)
        else:
            initial_scale = _FINAL_ROUND_PENALTY_SCALE
        penalty_scale = initial_scale ** max(0, 1 - progress / (_COOLING_FRACTION * self.steps))

        generator = np.random.default_rng([self._settings.seed, _RANDOM_STREAM, index])
        parts = Moves(self.fitter, self.current, self._initial_image, generator).propose()
        if parts is None:
            return
        # The Metropolis rule's random number is drawn first, so that the fit can stop once it cannot be accepted.
        allowed_increase = self.complexity_penalty * _TEMPERATURE * generator.exponential()
        threshold = self.cost(self.current, penalty_scale) + penalty_scale * (allowed_increase - self._penalty(parts))
        trial = self.fitter.refine(parts, threshold, penalty_scale)
        if (self._settings.nonnegative and _has_negative_values(trial)) or not self.fitter.is_resolved(trial):
            return
        if trial.loss < threshold:
            self.current = trial
        if self.cost(trial) < self.cost(self.best):
            self.best = trial

    def _penalty(self, parts: Sequence[Part]) -> float:
        flat_term_count = term_counts(self.fitter.data.grid.dimension)[0]
        faces = (face for part in parts for face in part.faces)
        extra = sum(_EXTRA_PER_FACE + _EXTRA_PER_CURVED_FACE * (len(face) > flat_term_count) for face in faces)
        return self.complexity_penalty * (complexity(parts) + extra)


def _has_negative_values(fit: ShapeFit) -> bool:
    pairs = zip(fit.parts, fit.sampled, strict=True)
    values = np.sum([part.level * (sampled.distance.value > 0) * sampled.envelope for part, sampled in pairs], axis=0)
    return bool(np.min(values) < -_NEGATIVITY_TOLERANCE * np.max(values))
