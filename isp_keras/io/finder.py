"""Finding our terms among a file's variables, and keeping account of what was used."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io.names import RENAMEABLE, Label, Term, labels, plain_name
from isp_keras.io.units import LENGTH, factor_of
from isp_keras.io.variables import Variable

logger = logging.getLogger(__name__)

# A message lists so many of a file's variables, each cut to so many characters, and stays one line.
_MOST_LISTED, _LONGEST_NAME = 15, 40
_UNIT_NAMES, _LENGTH_UNIT_NAMES = ("units", "unit"), ("lengthunit", "lengthunits")

Fits = Callable[[Variable], bool]


class Found(NamedTuple):
    """A variable, its unit as the file spells it, and that unit's `factor` to SI if we know it.

    is_kept: the first release took it as it stands, since `--names` names it or its unit is not in its name.
    """

    variable: Variable
    unit: str = ""
    factor: float | None = None
    is_kept: bool = False

    @property
    def name(self) -> str:
        return self.variable.name

    @property
    def is_scaled(self) -> bool:
        return self.factor not in (None, 1)

    def in_si(self) -> ndarray:
        values = self.variable.read_finite()
        return values * float(self.factor or 1) if self.is_scaled else values


def check_names(renamed: Mapping[str, str]) -> None:
    if not isinstance(renamed, Mapping) or not all(isinstance(theirs, str) for theirs in renamed.values()):
        raise InputError('names must be a dict, such as {"u": "pressure"}')
    unknown = [ours for ours in renamed if ours not in RENAMEABLE]
    if unknown:
        raise InputError(f"--names does not know {unknown[0]!r}; choose from {', '.join(RENAMEABLE)}")


def labels_of(variable: Variable) -> tuple[Label, ...]:
    """Its group's name may be left out."""
    return labels(variable.name) + (labels(variable.leaf) if variable.group else ())


def anything(variable: Variable) -> bool:
    return True


class Finder:
    """`renamed` is `--names`, for a reader that has it. Among equals, one in the group `home` is taken."""

    def __init__(self, path: Path, variables: Iterable[Variable], renamed: Mapping[str, str] | None = None) -> None:
        self.path, self.renamed, self.home = path, dict(renamed or {}), ""
        self._takes_names = renamed is not None
        self.variables: dict[str, Variable] = {}
        self.notes: list[str] = []
        self._used: dict[str, None] = {}
        self._by_stem: dict[str, list[tuple[Variable, Label]]] = defaultdict(list)
        self.add(variables)

    def add(self, variables: Iterable[Variable]) -> None:
        for variable in {variable.name: variable for variable in variables}.values():
            self.variables[variable.name] = variable
            for label in labels_of(variable):
                self._by_stem[label.stem].append((variable, label))

    def named(self, theirs: str) -> list[Variable]:
        """Those that a user may mean by a name, which may leave out the group and the unit."""
        if theirs in self.variables:
            return [self.variables[theirs]]
        entries = self._by_stem.get(plain_name(theirs), [])
        found = [x for x, label in entries if not label.unit] or [x for x, _ in entries]
        return list({x.same_as or x.name: x for x in found}.values())

    def has_used_parts_of(self, theirs: str) -> bool:
        return any(plain_name(theirs) in plain_name(name) for name in self._used)

    def every(self, term: Term, fits: Fits = anything) -> list[Found]:
        """The best first. What holds no numbers, or has a unit that we do not know, is passed over."""
        return [found for _, found in sorted(self._ranked(term, fits), key=lambda pair: pair[0])]

    def find(self, term: Term, fits: Fits = anything) -> Found | None:
        ranked = sorted(self._ranked(term, fits), key=lambda pair: pair[0])
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
            cure = f"choose with --names {term.name}=NAME" if self._takes_names else "rename one"
            first, second = (found.name for _, found in ranked[:2])
            if term.takes_any_unit and len({found.variable.group for _, found in ranked}) > 2:
                cure += "; if each has one frequency, end its name with that, as in `scan 1.5kHz`"
            raise InputError(f"both `{first}` and `{second}` in {self.path} could be `{term.name}`; {cure}")
        return ranked[0][1] if ranked else None

    def _ranked(self, term: Term, fits: Fits) -> list[tuple[tuple, Found]]:
        if term.name in self.renamed:
            chosen = self.named(self.renamed[term.name])
            return [((x.group != self.home,), self.as_term(term, x)) for x in chosen if not x.holds]
        taken = {x.name for theirs in self.renamed.values() for x in self.named(theirs)} | self._used.keys()
        ranked: dict[str, tuple[tuple, Found]] = {}
        for number, spelling in enumerate(term.spellings):
            for variable, label in self._by_stem.get(spelling, []):
                found = self._with_unit(
                    term, variable, label._replace(unit=label.unit or term.implied.get(spelling, ""))
                )
                is_allowed = variable.name not in taken and (term.may_be_aside or not variable.is_aside)
                if found and is_allowed and not variable.holds and fits(variable):
                    is_exact = variable.name == spelling, variable.group == self.home, variable.leaf == spelling
                    rank = variable.is_aside, number, *(not x for x in is_exact), found.is_scaled, not label.unit
                    identity = variable.same_as or variable.name
                    if identity not in ranked or rank < ranked[identity][0]:
                        ranked[identity] = rank, found
        return list(ranked.values())

    def _with_unit(self, term: Term, variable: Variable, label: Label) -> Found | None:
        unit = label.unit or self._unit_beside(term, variable)
        factor = factor_of(unit, term.units)
        if factor is None and label.unit and not (label.is_bracketed and (term.takes_any_unit or unit in ("-", "1"))):
            return None
        return Found(variable, unit, factor, is_kept=not label.unit)

    def as_term(self, term: Term, variable: Variable) -> Found:
        """A variable that the user chose. It needs no unit that we know."""
        with_units = (label for label in labels_of(variable) if label.unit)
        found = next(filter(None, (self._with_unit(term, variable, label) for label in with_units)), None)
        found = found or self._with_unit(term, variable, Label("")) or Found(variable)
        is_whole = plain_name(self.renamed.get(term.name, "")) in map(plain_name, (variable.name, variable.leaf))
        return found._replace(is_kept=found.is_kept or is_whole)

    def _unit_beside(self, term: Term, variable: Variable) -> str:
        """From its attribute or, for a length, from what the file says of all."""
        stated = [x for name in (*_LENGTH_UNIT_NAMES, *_UNIT_NAMES) for x, _ in self._by_stem.get(name, [])]
        own = [x for x in stated if x.group == variable.name]
        if own and term.takes_any_unit:
            return own[0].text
        shared = [x for x in stated if term.units is LENGTH and x.group in ("", variable.group)]
        return next((x.text for x in own + shared if factor_of(x.text, term.units)), "")

    def use(self, *chosen: Found | Variable | None) -> None:
        self._used |= dict.fromkeys(item.name for item in chosen if item is not None)

    def take(self, term: Term, fits: Fits = anything) -> Found | None:
        found = self.find(term, fits)
        self.use(found)
        return found

    def converted(self, chosen: Iterable[Found | None], unit: str) -> None:
        """Note it of those that were in another unit."""
        scaled = [x for x in chosen if x is not None and x.is_scaled]
        for old in dict.fromkeys(x.unit for x in scaled):
            self.notes.append(
                f"converted {listed(f'`{x.name}`' for x in scaled if x.unit == old)} from {old} to {unit}"
            )

    @property
    def unused(self) -> list[Variable]:
        used = {self.variables[name].same_as or name for name in self._used if name in self.variables}
        return [
            x
            for x in self.variables.values()
            if not (x.is_aside or x.same_as or x.name in used or factor_of(x.text, LENGTH))
        ]

    def account(self) -> list[str]:
        """The notes, and what was used if anything was not."""
        line, unused = f"used {listed(self._used)}", self.unused
        if not unused:
            logger.info("%s: all that %s holds", line, self.path)
        return [*self.notes, f"{line}; not used: {_described(unused)}"] if unused else self.notes

    @property
    def listing(self) -> str:
        return _described(x for x in self.variables.values() if not x.is_aside) or "nothing"

    def explain(self, term: Term) -> None:
        """Raise an error if the file has the term, but not in a form that can be used."""
        for variable, label in (entry for spelling in term.spellings for entry in self._by_stem.get(spelling, [])):
            if label.is_bracketed and not self._with_unit(term, variable, label):
                example = "MHz" if label.unit == "mHz" else next(x for x, factor in term.units.items() if factor == 1)
                raise InputError(
                    f"the unit of `{variable.name}` in {self.path} is not clear; "
                    f"save it in a usual one, and say which as in `{term.name} ({example.replace('hz', 'Hz')})`"
                )
            if not variable.is_aside and (label.stem == term.spellings[0] or variable.locate):
                variable.require_numbers()

    def missing(self, term: Term, other_cure: str = "") -> InputError:
        self.explain(term)
        cure = f"add it, or name it with --names {term.name}=NAME{other_cure}"
        return InputError(f"{self.path} has no `{term.name}`: it holds {self.listing}; {cure}")


def _described(variables: Iterable[Variable]) -> str:
    """Arrays first, then single numbers and then the rest, since a long list is cut."""
    ordered = sorted(variables, key=lambda x: (bool(x.holds), x.size == 1))
    return listed(f"{x.name[:_LONGEST_NAME]} ({x.holds})" if x.holds else x.name[:_LONGEST_NAME] for x in ordered)


def listed(names: Iterable[str]) -> str:
    every = [" ".join(name.split()) for name in names]
    more = f" and {len(every) - _MOST_LISTED} more" if len(every) > _MOST_LISTED else ""
    return ", ".join(every[:_MOST_LISTED]) + more
