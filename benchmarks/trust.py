"""How often a wrong picture comes with no warning, and a sound one with an alarm, over random set-ups and defaults."""

import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from benchmarks.harness import in_workers, spread, table
from benchmarks.setups import FAULTS, Setup, draw
from isp_keras.runs.pipeline import solve
from isp_keras.runs.plan import Request, prepare
from isp_keras.settings import AUTO, Settings

# The product was developed on the seeds below 100 and from 1000 up.
SEEDS = range(100, 400)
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
    "loud sensor": "left out sensor",
    "reversed sensor": "left out sensor",
}
# What a warning says if it doubts only the reach of the measurement or the method, and not the instrument.
LIMITS = ("Fourier space", "directions unseen", "masks the high", "too few to estimate", "differ by", "not converge")


class Outcome(NamedTuple):
    """`error` is E_Fourier. The errors are None if a fault was warned of before the solve, which is then skipped."""

    seed: int
    dimension: int
    fault: str | None
    is_well_covered: bool
    is_audible: bool
    error: float | None
    l2_error: float | None
    warnings: list[str]
    notes: list[str]

    @property
    def is_silently_wrong(self) -> bool:
        return not self.warnings and (self.error or 0) > WRONG

    @property
    def is_false_alarm(self) -> bool:
        """Sound data are blamed for a fault or, though well covered and pictured well, for anything at all."""
        blames = self.notes or any(not any(words in text for words in LIMITS) for text in self.warnings)
        is_needless = self.warnings and self.is_well_covered and (self.error or 0) <= WRONG
        return not self.fault and bool(blames or is_needless)


def judge(setup: Setup, method: str = AUTO) -> Outcome:
    plan = prepare(Request(setup.data, Settings(method)))
    error, l2_error, warnings = None, None, plan.warnings
    if not (setup.fault and warnings):
        result = solve(plan, setup.source, None, progress=False)
        error, l2_error, warnings = result.metrics["fourier_error"], result.metrics["l2_error"], result.warnings
    kind = setup.data.dimension, setup.fault, setup.is_well_covered, setup.is_audible
    return Outcome(setup.seed, *kind, error, l2_error, warnings, plan.notes)


def judge_seed(seed: int) -> Outcome:
    logging.getLogger("isp_keras").setLevel(logging.ERROR)
    return judge(draw(seed))


def counted(name: str, chosen: Iterable[Outcome], among: Sequence[Outcome]) -> list[str]:
    seeds = [outcome.seed for outcome in chosen]
    return [name, f"{len(seeds)} of {len(among)}", f"{len(seeds) / max(len(among), 1):.1%}", " ".join(map(str, seeds))]


def summary(outcomes: Sequence[Outcome]) -> Iterator[list[str]]:
    sound = [outcome for outcome in outcomes if not outcome.fault]
    covered = [outcome for outcome in sound if outcome.is_well_covered]
    audible = [outcome for outcome in covered if outcome.is_audible]
    yield counted("wrong with no warning", (each for each in outcomes if each.is_silently_wrong), outcomes)
    yield counted("sound, with a false alarm", (each for each in sound if each.is_false_alarm), sound)
    yield counted("sound, with any warning", (each for each in sound if each.warnings), sound)
    for name, among in {"sound and well covered": covered, "of those, with audible short waves": audible}.items():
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
    print(f"E_Fourier of the sound, well-covered ones in percent: {spread(errors)}")
    unwarned = [each for each in outcomes if not each.warnings]
    fourier, l2 = (spread([100 * getattr(each, name) for each in unwarned]) for name in ("error", "l2_error"))
    print(f"Of the {len(unwarned)} with no warning, in percent: E_Fourier {fourier}, L² error {l2}")


def main() -> None:
    report(in_workers(judge_seed, SEEDS))
