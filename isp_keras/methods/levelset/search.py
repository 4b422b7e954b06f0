"""Simulated annealing over what a source is made of.

The cost is χ²/2 plus a price for each number that the source takes. A round starts with prices so high that only the
broad shape pays, and lowers them. Otherwise small parts would patch up a large one that is of the wrong kind.
"""

from collections.abc import Sequence

import numpy as np
from numpy import ndarray

from isp_keras.methods.levelset.fit import Fit, Fitter
from isp_keras.methods.levelset.model import Part, kinds
from isp_keras.methods.levelset.proposals import Moves
from isp_keras.settings import Settings

# The price of a number. A part costs as much as the next count of numbers more, and a fade as the last.
PRICE, _PART, _FADE = 1.4, 1, 4
# Of the many faces that might be added or bent, some fit the noise. So a face and a bend each count so much more.
_FACE, _BEND = 1.0, 0.7
# So many rounds start from nothing. One more starts from the best of them.
_FRESH_ROUNDS = 3
# At their start a number costs this share of the empty source's χ²/2, and in the last round this many times its price.
_FIRST_PRICE, _LAST_HEAT = 2e-3, 4
# Prices fall for this share of a round.
_COOLING = 0.7
# A change that raises the cost by this many prices is taken one time in e.
_TEMPERATURE = 0.5
# A source is still nonnegative if it dips this share of its peak below zero, as where one part cancels another.
_DIP = 0.02


def size(parts: Sequence[Part]) -> int:
    return sum(part.freedom + _PART + _FADE * (part.fade is not None) for part in parts)


def _dips_below_zero(fit: Fit) -> bool:
    pairs = zip(fit.parts, fit.drawn, strict=True)
    values = np.sum([part.level * (drawn.outline.depth > 0) * drawn.fading for part, drawn in pairs], axis=0)
    return bool(np.min(values) < -_DIP * np.max(values))


class Search:
    """`current` wanders, and `best` is the cheapest so far. They and a step's number decide all that it does.

    picture: a first estimate of the source at the fitter's points.
    """

    def __init__(self, fitter: Fitter, picture: ndarray, settings: Settings) -> None:
        assert settings.steps is not None
        self.fitter, self.price, self.steps = fitter, settings.weight * PRICE, settings.steps
        self._picture, self._settings = picture, settings
        self.current = self.best = self._nothing = fitter.measure([])

    def cost(self, fit: Fit, heat: float = 1) -> float:
        return fit.loss + heat * self._price_of(fit.parts)

    def _price_of(self, parts: Sequence[Part]) -> float:
        flat = kinds(self.fitter.data.grid.dimension)[0]
        return self.price * (size(parts) + sum(_FACE + _BEND * (len(x) > flat) for part in parts for x in part.faces))

    @property
    def loss(self) -> float:
        """The best cost, as a share of the empty source's."""
        return self.cost(self.best) / (self._nothing.loss or 1)

    def step(self, number: int) -> None:
        """Try one change."""
        rounds = _FRESH_ROUNDS + 1
        # Within each round, this runs from 0 to `steps` in strides of `rounds`.
        lap, within = divmod(number * rounds, self.steps)
        is_fresh, is_first = lap < _FRESH_ROUNDS, within < rounds
        if is_first:
            self.current = self._nothing if is_fresh else self.best
        hottest = max(1, _FIRST_PRICE * self._nothing.loss / self.price) if is_fresh else _LAST_HEAT
        heat = hottest ** max(0, 1 - within / (_COOLING * self.steps))
        generator = np.random.default_rng([self._settings.seed, 3, number])
        parts = Moves(self.fitter, self.current, self._picture, generator).any()
        if parts is None:
            return
        allowance = heat * (self.price * _TEMPERATURE * generator.exponential() - self._price_of(parts))
        to_beat = self.cost(self.current, heat) + allowance
        tried = self.fitter.refine(parts, to_beat, heat)
        if (self._settings.nonnegative and _dips_below_zero(tried)) or not self.fitter.is_resolved(tried):
            return
        if tried.loss < to_beat:
            self.current = tried
        if self.cost(tried) < self.cost(self.best):
            self.best = tried
