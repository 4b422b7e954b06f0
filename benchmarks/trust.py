"""The rates of missed errors and of false alarms, over random set-ups that run with the default settings."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from benchmarks.harness import in_workers, spread, table
from benchmarks.setups import FAULTS, Setup, draw
from isp_keras.runs.pipeline import solve
from isp_keras.runs.plan import Request, prepare
from isp_keras.settings import AUTO, Settings

# The checks were developed on the seeds below 100 and from 1000 up. These seeds prompted three rules, however: those
# for two wave numbers, for the side of a plane, and for a wrong phase in the search for the region.
SEEDS = range(100, 400)
# A reconstruction counts as wrong above this E_Fourier.
WRONG = 0.15
# What a message says if it names the fault.
CAUSES = {
    "speed": "sound speed",
    "delay": "a delay of",
    "phase": "a phase of",
    "probe response": "`response`",
    "conjugated": "conjugated",
    "arc as ring": "an arc was taken",
    "swapped cables": "order",
    "sensor gain": "left out sensor",
    "reversed sensor": "left out sensor",
}
# Phrases of the warnings that concern only the limits of the data or the method, and report no fault of the instrument.
LIMITS = ("Fourier space", "directions unseen", "masks the high", "too few to estimate", "differ by", "not converge")


class Outcome(NamedTuple):
    """The result of one set-up.

    `error` is E_Fourier. The errors are None if a fault was reported before the solve, which is then skipped.
    """

    seed: int
    dimension: int
    fault: str | None
    is_well_covered: bool
    has_high_frequencies: bool
    error: float | None
    l2_error: float | None
    warnings: list[str]
    notes: list[str]

    @property
    def is_silently_wrong(self) -> bool:
        return not self.warnings and (self.error or 0) > WRONG

    @property
    def is_false_alarm(self) -> bool:
        """Whether fault-free data are reported as faulty, or get any warning although well covered and imaged well."""
        blames = self.notes or any(not any(words in text for words in LIMITS) for text in self.warnings)
        is_needless = self.warnings and self.is_well_covered and (self.error or 0) <= WRONG
        return not self.fault and bool(blames or is_needless)


def judge(setup: Setup, method: str = AUTO) -> Outcome:
    plan = prepare(Request(setup.data, Settings(method)))
    error, l2_error, warnings = None, None, plan.warnings
    if not (setup.fault and warnings):
        result = solve(plan, setup.source, None, progress=False)
        error, l2_error, warnings = result.metrics["fourier_error"], result.metrics["l2_error"], result.warnings
    kind = setup.data.dimension, setup.fault, setup.is_well_covered, setup.has_high_frequencies
    return Outcome(setup.seed, *kind, error, l2_error, warnings, plan.notes)


def judge_seed(seed: int) -> Outcome:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    return judge(draw(seed))


def counted(name: str, chosen: Iterable[Outcome], among: Sequence[Outcome]) -> list[str]:
    seeds = [outcome.seed for outcome in chosen]
    return [name, f"{len(seeds)} of {len(among)}", f"{len(seeds) / max(len(among), 1):.1%}", " ".join(map(str, seeds))]


def summary(outcomes: Sequence[Outcome]) -> Iterator[list[str]]:
    fault_free = [outcome for outcome in outcomes if not outcome.fault]
    covered = [outcome for outcome in fault_free if outcome.is_well_covered]
    broadband = [outcome for outcome in covered if outcome.has_high_frequencies]
    yield counted("wrong with no warning", (each for each in outcomes if each.is_silently_wrong), outcomes)
    yield counted("fault-free, with a false alarm", (each for each in fault_free if each.is_false_alarm), fault_free)
    yield counted("fault-free, with any warning", (each for each in fault_free if each.warnings), fault_free)
    subsets = {"fault-free and well covered": covered, "of those, with high frequencies above the noise": broadband}
    for name, among in subsets.items():
        yield counted(f"{name}: wrong", (each for each in among if (each.error or 0) > WRONG), among)


def by_fault(outcomes: Sequence[Outcome]) -> Iterator[list[object]]:
    for fault in FAULTS:
        found = [outcome for outcome in outcomes if outcome.fault == fault]
        kinds = Counter(_kind(outcome) for outcome in found)
        yield [fault, len(found), *(kinds[kind] for kind in ("named", "warned", "harmless", "silent"))]


def _kind(outcome: Outcome) -> str:
    if CAUSES[outcome.fault or ""] in " ".join(outcome.warnings + outcome.notes):
        return "named"
    return "warned" if outcome.warnings else "silent" if outcome.is_silently_wrong else "harmless"


def report(outcomes: Sequence[Outcome]) -> None:
    print(f"{len(outcomes)} set-ups, {sum(outcome.dimension == 3 for outcome in outcomes)} of them in 3D\n")
    table(["", "count", "share", "seeds"], summary(outcomes))
    table(["fault", "set-ups", "named", "warned otherwise", "harmless", "wrong and silent"], by_fault(outcomes))
    errors = [100 * (each.error or 0) for each in outcomes if not each.fault and each.is_well_covered]
    print(f"E_Fourier of the fault-free, well-covered set-ups in percent: {spread(errors)}")
    unwarned = [each for each in outcomes if not each.warnings]
    fourier, l2 = (spread([100 * getattr(each, name) for each in unwarned]) for name in ("error", "l2_error"))
    print(f"Of the {len(unwarned)} with no warning, in percent: E_Fourier {fourier}, L² error {l2}")


def main() -> None:
    report(in_workers(judge_seed, SEEDS))
