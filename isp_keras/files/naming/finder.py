"""Finding our variables among a file's, under the names that people give them."""

import re
from collections.abc import Mapping
from pathlib import Path

from numpy import ndarray

from isp_keras.errors import InputError
from isp_keras.files.variables import Variable, as_complex

# Spellings are compared in lower case, with letters and digits only.
_SPELLINGS = {
    "k": ("k", "wavenumber", "wavenumbers"),
    "frequency": ("frequency", "frequencies", "freq", "freqs", "f"),
    "sound_speed": ("soundspeed", "c", "c0"),
    "points": ("points", "sensors", "positions"),
    "normals": ("normals",),
    "weights": ("weights", "weight"),
    "u": ("u",),
    "dudn": ("dudn", "dudnu"),
    **{name: (name,) for name in ("x", "y", "z", "nx", "ny", "nz")},
}
_PARTS = {"re": ("re", "real"), "im": ("im", "imag", "imaginary")}
for _field in ("u", "dudn"):
    for _part, _words in _PARTS.items():
        _SPELLINGS[f"{_field}_{_part}"] = tuple(form for word in _words for form in (_field + word, word + _field))

# Only units that need no scaling may be passed over; a column in mm or kHz must be named on purpose.
_PLAIN_UNIT = re.compile(r"[(\[]\s*(hz|m|1/m|rad/m|m/s|m\^?2|pa|pa/m|1|-)\s*[)\]]\s*$")
_SCALED_UNIT = re.compile(r"[(\[].*[µucmkM](m|Hz)")
# A message lists so many of a file's variables, each cut to so many characters, and stays one line.
_MOST_LISTED, _LONGEST_NAME = 15, 30


def plain_name(name: str) -> str:
    return re.sub(r"[\W_]", "", _PLAIN_UNIT.sub("", name.lower()))


class Finder:
    """Looks our names up in `variables`; `renamed` maps ours to the file's where they differ."""

    def __init__(self, path: Path, variables: Mapping[str, Variable], renamed: Mapping[str, str]) -> None:
        if not isinstance(renamed, Mapping):
            raise InputError('names must be a dict, such as {"u": "pressure"}')
        unknown = [ours for ours in renamed if ours not in _SPELLINGS]
        if unknown:
            raise InputError(f"--names does not know {unknown[0]!r}; choose from {', '.join(_SPELLINGS)}")
        self.path, self.variables, self.renamed = path, variables, dict(renamed)
        for field in ("u", "dudn"):
            theirs = renamed.get(field)
            if theirs and self.match(theirs) is None:
                self._rename_parts(field, theirs)
        for theirs in self.renamed.values():
            if self.match(theirs) is None:
                raise InputError(f"{path} has no variable `{theirs}`; it holds {self.listing}")

    def _rename_parts(self, field: str, theirs: str) -> None:
        for part, words in _PARTS.items():
            for spelling in (form for word in words for form in (theirs + word, word + theirs)):
                if self.match(spelling):
                    self.renamed.pop(field, None)
                    self.renamed[f"{field}_{part}"] = spelling

    @property
    def listing(self) -> str:
        names = [
            f"{name[:_LONGEST_NAME]} ({item.holds})" if item.holds else name[:_LONGEST_NAME]
            for name, item in self.variables.items()
        ]
        shown = names if len(names) <= _MOST_LISTED else [*names[:_MOST_LISTED], "…"]
        return ", ".join(shown) or "nothing"

    def match(self, spelling: str, cure: str = "give its whole name") -> str | None:
        """The file's name for a spelling. A struct's or a group's prefix may be left out."""
        if spelling in self.variables:
            return spelling
        wanted = plain_name(spelling)
        found = [name for name in self.variables if wanted in (plain_name(name), plain_name(name.rsplit("/", 1)[-1]))]
        if len(found) > 1:
            raise InputError(f"both `{found[0]}` and `{found[1]}` in {self.path} could be `{spelling}`; {cure}")
        return found[0] if found else None

    def get(self, ours: str) -> ndarray | None:
        taken = {self.match(theirs) for name, theirs in self.renamed.items() if name != ours}
        for spelling in (self.renamed[ours],) if ours in self.renamed else _SPELLINGS[ours]:
            name = self.match(spelling, f"choose with --names {ours}=NAME")
            if name and name not in taken:
                return self.variables[name].read()
        return None

    def field(self, ours: str) -> ndarray | None:
        """A complex variable, stored whole or as real and imaginary parts."""
        whole = None if f"{ours}_re" in self.renamed else self.get(ours)
        if whole is not None and whole.dtype.kind == "c":
            return whole
        real, imaginary = self.get(f"{ours}_re") if whole is None else whole, self.get(f"{ours}_im")
        if real is None and imaginary is None:
            return None
        if real is None or imaginary is None:
            part = "real" if real is None else "imaginary"
            raise InputError(
                f"`{ours}` in {self.path} has no {part} part; save it complex, or as {ours}_re and {ours}_im"
            )
        if real.shape != imaginary.shape:
            raise InputError(
                f"the real and imaginary parts of `{ours}` differ in shape: {real.shape} and {imaginary.shape}"
            )
        return as_complex(real, imaginary)

    def missing(self, ours: str) -> InputError:
        cure = f"add it, or name it with --names {ours}=NAME"
        if len(self.variables) == 1:
            cure = "for time signals, run `isp-keras convert` first"
        elif any(_SCALED_UNIT.search(name) for name in self.variables):
            cure += " (units are never converted: use Hz, and one unit of length throughout)"
        return InputError(f"{self.path} has no `{ours}`: it holds {self.listing}; {cure}")
