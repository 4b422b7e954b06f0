"""The error of `tv` after `calibrate`, beside that on the same data with no fault."""

import itertools
import logging
from typing import NamedTuple

import isp_keras as isp
from benchmarks.harness import in_workers, spread, table
from benchmarks.setups import Setup, draw, is_well_covered
from benchmarks.trust import SEEDS
from isp_keras.settings import CALIBRATION_NAMES

# The number of set-ups, which are the first well-covered ones of `trust`. They get a wrong phase, delay or speed in
# turn. One of them prompted the rule for when a delay and a speed are fitted together.
COUNT = 30
# A calibration misses if its E_Fourier is over this multiple of that with no fault.
MAX_RATIO = 1.2
# It also misses if the relative error of the speed is over this.
MAX_SPEED_ERROR = 0.002


class Outcome(NamedTuple):
    seed: int
    fault: str
    is_closed: bool
    fits_all: bool
    ratio: float
    l2_ratio: float
    speed_error: float
    is_warned: bool


def judge(setup: Setup) -> list[Outcome]:
    """Calibrate the faulty parameter alone, and then all three parameters."""
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    fault, outcomes = setup.fault or "", []
    fault_free = isp.reconstruct(setup.fault_free, "tv", truth=setup.source).metrics
    for names in ([fault], CALIBRATION_NAMES):
        result = isp.reconstruct(setup.data, "tv", truth=setup.source, calibrate=names)
        speed = result.metrics["calibration"].get("speed", 1) / (setup.size if fault == "speed" else 1)
        ratios = (result.metrics[name] / fault_free[name] for name in ("fourier_error", "l2_error"))
        found = *ratios, abs(speed - 1), bool(result.warnings)
        outcomes.append(Outcome(setup.seed, fault, setup.data.boundary.is_closed, len(names) > 1, *found))
    return outcomes


def judge_seed(numbered: tuple[int, int]) -> list[Outcome]:
    number, seed = numbered
    return judge(draw(seed, CALIBRATION_NAMES[number % len(CALIBRATION_NAMES)]))


def row(outcomes: list[Outcome]) -> list[object]:
    missed = [each for each in outcomes if each.ratio > MAX_RATIO or each.speed_error > MAX_SPEED_ERROR]
    misses = ", ".join(f"{each.seed} ({each.fault}{', warned' if each.is_warned else ''})" for each in missed)
    speeds = [100 * each.speed_error for each in outcomes if each.fits_all or each.fault == "speed"]
    ratios = (spread([getattr(each, name) for each in outcomes], ".2f") for name in ("ratio", "l2_ratio"))
    return [len(outcomes), *ratios, spread(speeds, ".3f"), misses]


def main() -> None:
    seeds = itertools.islice(filter(is_well_covered, SEEDS), COUNT)
    outcomes = list(itertools.chain(*in_workers(judge_seed, list(enumerate(seeds)))))
    rows = (
        [sensors, names, *row([each for each in outcomes if (each.is_closed, each.fits_all) == (is_closed, fits_all)])]
        for fits_all, names in enumerate(("the fault's", "all three"))
        for is_closed, sensors in ((True, "closed"), (False, "arc or cap"))
    )
    errors = ["E_Fourier ÷ that with no fault", "the same in L²", "speed's error, %"]
    table(["sensors", "names", "set-ups", *errors, "seeds that miss"], rows)
