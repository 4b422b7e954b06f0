"""Matching the quantities that we look for (`vocabulary.Term`) against the variables of a file.

A `Finder` also records which variables were used and which units were converted, so that the user can be told.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.io.names import Label, labels, plain_name
from isp_keras.io.units import LENGTH, factor_of
from isp_keras.io.variables import Variable
from isp_keras.io.vocabulary import RENAMEABLE, Term
from isp_keras.messages import Option

logger = logging.getLogger(__name__)

# Number of names that a message lists before it ends with "and N more".
_MAX_LISTED_NAMES = 15
# Number of characters to which a variable's name is cut in such a list.
_MAX_LISTED_LENGTH = 40
# Normalised names of attributes and title lines that state a unit.
_UNIT_NAMES = ("units", "unit")
# The same for the unit of length, as in COMSOL's "Length unit" line.
_LENGTH_UNIT_NAMES = ("lengthunit", "lengthunits")

# A further condition that a variable must meet to match a term, usually on its shape.
VariableFilter = Callable[[Variable], bool]


class Found(NamedTuple):
    """A variable that matches a term, together with its unit.

    Attributes
    ----------
    variable : Variable
        The matching variable.
    unit : str
        Its unit as the file spells it, or empty.
    factor : float or None
        The unit's conversion factor to SI, or None if the unit is absent or unknown.
    may_keep_unit : bool
        Whether the values may stay in the file's unit, as they did in the first release. This holds if the unit is not
        part of the variable's name, or if the `names` option gives that name in full, unit included.
    """

    variable: Variable
    unit: str = ""
    factor: float | None = None
    may_keep_unit: bool = False

    @property
    def name(self) -> str:
        """The variable's full name in the file."""
        return self.variable.name

    @property
    def is_scaled(self) -> bool:
        """Whether the unit is known and differs from the SI unit."""
        return self.factor not in (None, 1)

    def in_si(self) -> ndarray:
        """Read the values, and convert them to SI if their unit is known."""
        values = self.variable.read_finite()
        return values * float(self.factor or 1) if self.is_scaled else values


def check_names(renamed: Mapping[str, str], others: Sequence[str] = ()) -> None:
    """Raise `InputError` unless the `names` option maps quantities that we know, or these `others`, to strings."""
    if not isinstance(renamed, Mapping) or not all(isinstance(theirs, str) for theirs in renamed.values()):
        raise InputError('names must be a dict, such as {"u": "pressure"}')
    unknown = [ours for ours in renamed if ours not in (*RENAMEABLE, *others)]
    if unknown:
        raise InputError(f"{Option('names')} does not know {unknown[0]!r}; choose from {', '.join(RENAMEABLE)}")


def labels_of(variable: Variable) -> tuple[Label, ...]:
    """List the ways to read a variable's name, both with and without its group."""
    return labels(variable.name) + (labels(variable.leaf) if variable.group else ())


def accept_any(variable: Variable) -> bool:
    """Accept every variable. This is the default filter."""
    return True


class Finder:
    """An index of one file's variables, in which quantities are looked up by any of their usual names.

    Parameters
    ----------
    path : Path
        The file, for messages.
    variables : iterable of Variable
        Its variables.
    renamed : mapping of str to str, optional
        The `names` option, from our names to the file's. Pass None if the caller has no such option, so that the error
        for an ambiguous match does not suggest it.

    Attributes
    ----------
    home : str
        The group that is preferred among otherwise equal matches. It starts as the top level, and callers may set it.
    notes : list of str
        Remarks for the user on what was converted or assumed. Callers append to it.
    """

    def __init__(self, path: Path, variables: Iterable[Variable], renamed: Mapping[str, str] | None = None) -> None:
        self.path, self.renamed, self.home = path, dict(renamed or {}), ""
        self._has_names_option = renamed is not None
        self.variables: dict[str, Variable] = {}
        self.notes: list[str] = []
        self._used: dict[str, None] = {}  # An ordered set of names.
        self._by_stem: dict[str, list[tuple[Variable, Label]]] = defaultdict(list)
        self.add(variables)

    def add(self, variables: Iterable[Variable]) -> None:
        """Add variables to the index."""
        for variable in {variable.name: variable for variable in variables}.values():
            self.variables[variable.name] = variable
            for label in labels_of(variable):
                self._by_stem[label.stem].append((variable, label))

    def named(self, name: str) -> list[Variable]:
        """List the variables that a user may mean by a name, which need not include the group or the unit."""
        if name in self.variables:
            return [self.variables[name]]
        entries = self._by_stem.get(plain_name(name), [])
        matches = [x for x, label in entries if not label.unit] or [x for x, _ in entries]
        # A link and its target count as one variable.
        return list({x.link_target or x.name: x for x in matches}.values())

    def has_used_parts_of(self, name: str) -> bool:
        """Return whether a name occurs within that of a used variable, as "p" does in "p_real"."""
        return any(plain_name(name) in plain_name(used) for used in self._used)

    def find_all(self, term: Term, fits: VariableFilter = accept_any) -> list[Found]:
        """List all the matches for a term, best first. `_ranked_matches` states the rules."""
        return [found for _, found in sorted(self._ranked_matches(term, fits), key=lambda pair: pair[0])]

    def find(self, term: Term, fits: VariableFilter = accept_any) -> Found | None:
        """Return the best match for a term, or None if there is none. Raise `InputError` if two tie for best."""
        ranked = sorted(self._ranked_matches(term, fits), key=lambda pair: pair[0])
        if len(ranked) > 1 and ranked[0][0] == ranked[1][0]:
            remedy = f"choose with {Option('names', {term.name: 'NAME'})}" if self._has_names_option else "rename one"
            first, second = (found.name for _, found in ranked[:2])
            # A field that occurs in many groups is probably stored as one group for each frequency.
            if term.takes_any_unit and len({found.variable.group for _, found in ranked}) > 2:
                remedy += "; if each has one frequency, end its name with that, as in `scan 1.5kHz`"
            raise InputError(f"both `{first}` and `{second}` in {self.path} could be `{term.name}`; {remedy}")
        return ranked[0][1] if ranked else None

    def take(self, term: Term, fits: VariableFilter = accept_any) -> Found | None:
        """Find the best match for a term, and mark it as used."""
        found = self.find(term, fits)
        self.mark_used(found)
        return found

    def mark_used(self, *chosen: Found | Variable | None) -> None:
        """Mark variables as used, which also keeps them from being matched by spelling again. None is ignored."""
        self._used |= dict.fromkeys(item.name for item in chosen if item is not None)

    def _ranked_matches(self, term: Term, fits: VariableFilter) -> list[tuple[tuple, Found]]:
        """Pair each match for a term with its rank, which is lower for a better match.

        If the `names` option sets the term, only the numeric variables of that name match. Otherwise a match must have
        one of the term's spellings and an acceptable unit, be numeric, pass `fits`, and be neither used already nor
        assigned to another term by `names`.
        """
        if term.name in self.renamed:
            chosen = self.named(self.renamed[term.name])
            return [((x.group != self.home,), self.as_term(term, x)) for x in chosen if not x.holds]
        taken = {x.name for theirs in self.renamed.values() for x in self.named(theirs)} | self._used.keys()
        ranked: dict[str, tuple[tuple, Found]] = {}
        for preference, spelling in enumerate(term.spellings):
            for variable, label in self._by_stem.get(spelling, []):
                unit = label.unit or term.implied.get(spelling, "")
                found = self._with_unit(term, variable, label._replace(unit=unit))
                is_allowed = variable.name not in taken and (term.may_be_metadata or not variable.is_metadata)
                if found and is_allowed and not variable.holds and fits(variable):
                    # In order of importance, prefer:
                    rank = (
                        variable.is_metadata,  # data to metadata,
                        preference,  # an earlier spelling,
                        variable.name != spelling,  # an exact full name,
                        variable.group != self.home,  # the home group,
                        variable.leaf != spelling,  # an exact name within its group,
                        found.is_scaled,  # values that need no conversion,
                        not label.unit,  # and a name that states its unit.
                    )
                    identity = variable.link_target or variable.name
                    if identity not in ranked or rank < ranked[identity][0]:
                        ranked[identity] = rank, found
        return list(ranked.values())

    def _with_unit(self, term: Term, variable: Variable, label: Label) -> Found | None:
        """Pair a variable with its unit, or return None if the unit in its name does not suit the term."""
        unit = label.unit or self._unit_from_metadata(term, variable)
        factor = factor_of(unit, term.units)
        # "(-)" and "(1)" mark a dimensionless quantity.
        is_tolerated = label.is_bracketed and (term.takes_any_unit or unit in ("-", "1"))
        if factor is None and label.unit and not is_tolerated:
            return None
        return Found(variable, unit, factor, may_keep_unit=not label.unit)

    def as_term(self, term: Term, variable: Variable) -> Found:
        """Treat a variable that the user chose as a match for a term, even if its unit is unknown."""
        with_units = (label for label in labels_of(variable) if label.unit)
        found = next(filter(None, (self._with_unit(term, variable, label) for label in with_units)), None)
        found = found or self._with_unit(term, variable, Label("")) or Found(variable)
        users_name = plain_name(self.renamed.get(term.name, ""))
        is_named_in_full = users_name in map(plain_name, (variable.name, variable.leaf))
        return found._replace(may_keep_unit=found.may_keep_unit or is_named_in_full)

    def _unit_from_metadata(self, term: Term, variable: Variable) -> str:
        """Return the unit in a variable's own attribute or, for a length, the unit stated for its group or file."""
        stated = [x for name in (*_LENGTH_UNIT_NAMES, *_UNIT_NAMES) for x, _ in self._by_stem.get(name, [])]
        own = [x for x in stated if x.group == variable.name]
        if own and term.takes_any_unit:
            return own[0].text
        shared = [x for x in stated if term.units is LENGTH and x.group in ("", variable.group)]
        return next((x.text for x in own + shared if factor_of(x.text, term.units)), "")

    def note_conversion(self, chosen: Iterable[Found | None], unit: str) -> None:
        """Add a note that matches were converted to the SI unit `unit`, skipping those that needed no conversion."""
        scaled = [x for x in chosen if x is not None and x.is_scaled]
        for old in dict.fromkeys(x.unit for x in scaled):
            self.notes.append(
                f"converted {format_list(f'`{x.name}`' for x in scaled if x.unit == old)} from {old} to {unit}"
            )

    @property
    def used(self) -> list[Variable]:
        """The variables used so far."""
        return [self.variables[name] for name in self._used if name in self.variables]

    @property
    def unused(self) -> list[Variable]:
        """The variables not used so far, apart from metadata, links and strings that name a unit of length."""
        used = {x.link_target or x.name for x in self.used}
        return [
            x
            for x in self.variables.values()
            if not (x.is_metadata or x.link_target or x.name in used or factor_of(x.text, LENGTH))
        ]

    def usage_notes(self) -> list[str]:
        """Return the notes, plus one that lists the used and unused variables. If all were used, only log that."""
        used, unused = format_list(self._used), self.unused
        if not unused:
            logger.info("read every variable of %s: %s", self.path, used)
        return [*self.notes, f"used {used}; not used: {_list_variables(unused)}"] if unused else self.notes

    @property
    def listing(self) -> str:
        """A one-line list of the file's variables, without metadata, for messages."""
        return _list_variables(x for x in self.variables.values() if not x.is_metadata) or "nothing"

    def raise_if_unusable(self, term: Term) -> None:
        """Raise `InputError` if a variable is named like the term, but has an unknown unit or is not numeric."""
        for variable, label in (entry for spelling in term.spellings for entry in self._by_stem.get(spelling, [])):
            if label.is_bracketed and not self._with_unit(term, variable, label):
                example = "MHz" if label.unit == "mHz" else next(x for x, factor in term.units.items() if factor == 1)
                raise InputError(
                    f"the unit of `{variable.name}` in {self.path} is not clear; "
                    f"save it in a usual one, and say which as in `{term.name} ({example.replace('hz', 'Hz')})`"
                )
            # Under another spelling it may be unrelated to the term, unless it is a column of a table.
            if not variable.is_metadata and (label.stem == term.spellings[0] or variable.locate):
                variable.require_numbers()

    def missing_error(self, term: Term, extra_advice: str = "") -> InputError:
        """Build the error for a term that was not found, unless `raise_if_unusable` raises a more specific one."""
        self.raise_if_unusable(term)
        remedy = f"add it, or name it with {Option('names', {term.name: 'NAME'})}{extra_advice}"
        return InputError(f"{self.path} has no `{term.name}`: it holds {self.listing}; {remedy}")


def _list_variables(variables: Iterable[Variable]) -> str:
    # A long list is cut short, so put numeric arrays first, then scalars, and then everything else.
    ordered = sorted(variables, key=lambda x: (bool(x.holds), x.size == 1))
    return format_list(x.name[:_MAX_LISTED_LENGTH] + (f" ({x.holds})" if x.holds else "") for x in ordered)


def format_list(names: Iterable[str]) -> str:
    """Join names with commas for a one-line message, and cut a long list short with "and N more"."""
    cleaned = [" ".join(name.split()) for name in names]
    more = f" and {len(cleaned) - _MAX_LISTED_NAMES} more" if len(cleaned) > _MAX_LISTED_NAMES else ""
    return ", ".join(cleaned[:_MAX_LISTED_NAMES]) + more
