"""Fitting the phase, the delay and the sound speed, with as few of them as the data call for."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isp_keras.data.correction import Correction
from isp_keras.data.measurements import Measurements
from isp_keras.imaging.extent import long_band
from isp_keras.runs.alignment import Alignment, Trial
from isp_keras.waves.grid import Region

# A rough look takes wave numbers up to this many over ρ, so many sensors and so many steps a solve. Then a close one.
_ROUGH = {2: (40, 150, 80), 3: (11, 300, 60)}
_CLOSE = {2: (80, 300, 200), 3: (16, 500, 150)}
# The rough look's weight is about what `tv` takes at 10% noise. Its bias would hide the faint difference between
# delay and speed, so the close look takes this share of the rough one's residual, but no less than the last.
_WEIGHT, _WEIGHT_PER_NOISE, _LEAST_WEIGHT = 0.05, 0.1, 0.004
# The region was found from data that may be off, so the trials get this many times as much room.
_ROOM = 1.1
# One more value to fit must lower the cost by this many times a sample's share of the residual, which is 4σ,
# and by the next share of the variation's cost: `tv`'s own bias gains that much on exact data.
_CHI_SQUARE, _LEAST_GAIN = 16, 0.006
# By this many times that, the data are sure to be off. Sound ones stay well below.
SURE = 4
# Residuals that differ by less than this share of the data's square may differ by the trials' own errors.
_LEAST_FLOOR = 1e-5


def alignment(data: Measurements, region: Region, rough: Trial | None = None) -> Alignment:
    """For a rough look or, after one, for a close look."""
    bandwidth, sensors, steps = (_CLOSE if rough else _ROUGH)[data.dimension]
    weight = float(np.clip(_WEIGHT_PER_NOISE * math.sqrt(rough.left), _LEAST_WEIGHT, _WEIGHT)) if rough else _WEIGHT
    part, count = long_band(data.with_fields([data.u]), bandwidth / region.rho), data.u.shape[1]
    # At random, since every so-manyth sensor of an array may all stand in one row.
    some = np.sort(np.random.default_rng(0).permutation(count)[:sensors])
    return Alignment(part.among(some), region.widened(_ROOM), steps, weight)


class Verdict(NamedTuple):
    """The `best` trial and, if the data cannot tell delay from speed, its `rival` with the other of the two."""

    best: Trial
    rival: Trial | None


def beats(better: Trial, other: Trial, margin: float = 1) -> bool:
    least = max(_CHI_SQUARE * better.left / better.samples, _LEAST_GAIN * (better.cost - better.left))
    return other.cost - better.cost > margin * least


def _fits_closer(better: Trial, other: Trial, margin: float = 1) -> bool:
    """Between delay and speed the residual alone must decide: they give one picture, at two scales."""
    return other.floor - better.floor > max(margin * _CHI_SQUARE * better.floor / better.samples, _LEAST_FLOOR)


def compare(trials: Alignment, names: Collection[str], hint: Correction | None = None) -> Verdict:
    """The fewest of `names` that fit as well as any. With a `hint`, delay and speed are also tried together."""
    phases = [(), ("phase",)] if "phase" in names else [()]
    paths = [name for name in names if name != "phase"]
    found = [Verdict(trials.search(("phase",), hint), None)] if "phase" in names else []
    if paths:
        found += [_delay_or_speed(trials, [trials.search((*phase, path), hint) for path in paths]) for phase in phases]
    # In this order, as evenly spaced wave numbers let some long path pass for any phase.
    verdict = found[0]
    for later in found[1:]:
        verdict = later if beats(later.best, verdict.best) else verdict
    if hint and len(paths) > 1 and verdict.best.names != ("phase",):
        both = trials.refine((*verdict.best.names[:-1], *paths), verdict.best.correction)
        return Verdict(both, None) if _fits_closer(both, verdict.best, SURE) else verdict
    return verdict


def _delay_or_speed(trials: Alignment, tried: list[Trial]) -> Verdict:
    best, *others = sorted([trial for trial in tried if trial.is_possible] or tried, key=lambda trial: trial.floor)
    if not others:
        return Verdict(best, None)
    other = others[0]
    if _fits_closer(best, other):
        return Verdict(best, None)
    if beats(other, best, SURE) or beats(best, other, SURE):
        return Verdict(min(tried, key=lambda trial: trial.cost), None)
    delay, speed = tried
    prefers_speed = speed.is_usual and (trials.is_far or speed is best)
    return Verdict(speed, delay) if prefers_speed else Verdict(delay, speed)


def calibrate(
    data: Measurements,
    region: Region,
    names: Collection[str],
    nonnegative: bool,
    find_region: Callable[[Measurements], Region],
) -> Verdict:
    """Roughly in the `region` of the data as they are, and then closely in that of the data so mended."""
    rough = compare(alignment(data, region), names).best
    trials = alignment(data, find_region(rough.correction.apply(data)), rough)
    best, rival = compare(trials, names, rough.correction)
    return Verdict(with_sign_settled(best, nonnegative), rival)


def with_sign_settled(trial: Trial, nonnegative: bool) -> Trial:
    """Half a turn of phase only negates the source. Take the least phase, unless the source's sign is known."""
    if "phase" not in trial.names:
        return trial
    is_turned = trial.is_negative if nonnegative else math.cos(trial.correction.phase) < 0
    phase = math.remainder(trial.correction.phase + math.pi * is_turned, 2 * math.pi)
    return trial._replace(correction=replace(trial.correction, phase=phase), is_negative=trial.is_negative != is_turned)
