"""One data set in the forms that people save, written by other libraries and by formulas of its own."""

from dataclasses import dataclass

import h5py
import hdf5storage
import numpy as np
import pandas as pd
from hypothesis import strategies as st
from saved import DATA
from scipy.io import savemat

SPEED = 343.0
HERTZ = DATA.k * SPEED / (2 * np.pi)
POINTS = DATA.boundary.points
_METRES = {"m": 1, "cm": 0.01, "mm": 0.001}
_HERTZ = {"Hz": 1, "kHz": 1e3, "MHz": 1e6}


@dataclass(frozen=True)
class Form:
    field: str = "complex"
    stem: str = "u"
    is_polar: bool = False
    length: str = "m"
    wave: str = "Hz"
    style: str = "{}_{}"
    order: tuple = tuple(range(12))
    has_zero: bool = False
    has_dead: bool = False
    has_extra: bool = False

    def named(self, stem, unit):
        return self.style.format(stem, unit)

    @property
    def options(self):
        return {} if self.wave == "k" else {"sound_speed": SPEED}

    @property
    def waves(self):
        values = DATA.k if self.wave == "k" else HERTZ / _HERTZ[self.wave]
        name = self.named("k", "per_m") if self.wave == "k" else self.named("freq", self.wave)
        return name, np.r_[values, [0, -values[0]] * self.has_zero]

    @property
    def positions(self):
        points = np.vstack([POINTS[list(self.order)], *[[0.5, 1.9]] * self.has_dead]) / _METRES[self.length]
        if self.is_polar:
            theta = np.degrees(np.arctan2(points[:, 1], points[:, 0]))
            return {self.named("r", self.length): np.hypot(*points.T), self.named("theta", "deg"): theta}
        return {self.named(axis, self.length): values for axis, values in zip("xy", points.T, strict=True)}

    @property
    def parts(self):
        """Each is wave numbers × sensors."""
        u = DATA.u[:, list(self.order)]
        u = np.vstack([u, *[np.ones(12), u[0].conj()] * self.has_zero])
        u = np.column_stack([u, *[np.full(len(u), complex(np.nan, np.nan))] * self.has_dead])
        start = f"{self.stem}_" if self.stem else ""
        if self.field == "complex":
            return {self.stem or "p": u}
        if self.field == "parts":
            return {f"{start}re": u.real, f"{start}im": u.imag}
        magnitude = (
            {self.named(f"{start}mag", "dB"): 20 * np.log10(abs(u))} if self.field == "dB" else {f"{start}abs": abs(u)}
        )
        unit = "deg" if self.field == "dB" else "rad"
        return magnitude | {self.named(f"{start}phase", unit): np.angle(u, deg=unit == "deg")}

    @property
    def extra(self):
        return {"temperature": 20.5} if self.has_extra else {}

    def pieces(self):
        name, values = self.waves
        return [{name: value} | {part: x[m] for part, x in self.parts.items()} for m, value in enumerate(values)]

    def tags(self):
        unit = "k={!r}" if self.wave == "k" else "{!r}" + self.wave
        return [unit.format(value) for value in self.waves[1].tolist()]

    def long(self):
        return pd.concat([pd.DataFrame(piece | self.positions | self.extra) for piece in self.pieces()])

    def wide(self, pattern="{} {}"):
        columns = {
            pattern.format(name, tag): x[m] for m, tag in enumerate(self.tags()) for name, x in self.parts.items()
        }
        return pd.DataFrame(self.positions | columns | self.extra)


FORMS = st.builds(
    Form,
    field=st.sampled_from(["complex", "parts", "polar", "dB"]),
    stem=st.sampled_from(["u", "p", ""]),
    is_polar=st.booleans(),
    length=st.sampled_from(list(_METRES)),
    wave=st.sampled_from(["k", *_HERTZ]),
    style=st.sampled_from(["{}_{}", "{} ({})", "{} [{}]"]),
    order=st.permutations(range(12)).map(tuple),
    has_zero=st.booleans(),
    has_dead=st.booleans(),
    has_extra=st.booleans(),
)


def _cells(rows):
    cells = np.empty(len(rows), object)
    cells[:] = list(rows)
    return cells


def _struct_array(form):
    pieces = form.pieces()
    return np.array([tuple(piece.values()) for piece in pieces], [(name, object) for name in pieces[0]])


def _arrays(form):
    return dict([form.waves]) | form.positions | form.extra


def _version_73(path, variables):
    hdf5storage.savemat(str(path), variables, appendmat=False, store_python_metadata=False)


def _sheets(path, form):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame(form.positions | form.extra).to_excel(book, sheet_name="sensors", index=False)
        for m, piece in enumerate(form.pieces()):
            pd.DataFrame(piece).to_excel(book, sheet_name=f"Sheet{m + 1}", index=False, startrow=2, startcol=1)


def _groups(path, form):
    with h5py.File(path, "w") as file:
        file.update(form.positions | form.extra)
        for m, piece in enumerate(form.pieces()):
            group = file.create_group(f"scan/step{m}")
            group.attrs[form.waves[0]] = piece.pop(form.waves[0])
            group.update(piece)


def _files(path, form):
    path.mkdir()
    for tag, piece in zip(form.tags(), form.pieces(), strict=True):
        del piece[form.waves[0]]
        pd.DataFrame(form.positions | piece | form.extra).to_csv(path / f"scan_{tag}.csv", index=False)


def _blocks(path, form):
    blocks = []
    for piece in form.pieces():
        title = f"# {form.waves[0]} = {float(piece.pop(form.waves[0]))!r}\n"
        blocks.append(title + pd.DataFrame(form.positions | piece | form.extra).to_csv(sep="\t", index=False))
    path.write_text("\n".join(blocks))


LAYOUTS = {
    "long.csv": lambda path, form: form.long().to_csv(path),
    "shuffled.csv": lambda path, form: form.long().sample(frac=1, random_state=0).to_csv(path, sep=";", decimal="."),
    "wide.csv": lambda path, form: form.wide().to_csv(path, index=False),
    "blocks.txt": _blocks,
    "folder": _files,
    "long.xlsx": lambda path, form: form.long().to_excel(path),
    "wide.xlsx": lambda path, form: form.wide("{1}_{0}").to_excel(path, index=False),
    "sheets.xlsx": _sheets,
    "arrays.npz": lambda path, form: np.savez(path, **_arrays(form), **form.parts),
    "records.npy": lambda path, form: np.save(path, form.long().to_records(index=False)),
    "groups.h5": _groups,
    "cells.mat": lambda path, form: savemat(path, _arrays(form) | {a: _cells(x) for a, x in form.parts.items()}),
    "cells73.mat": lambda path, form: _version_73(path, _arrays(form) | {a: _cells(x) for a, x in form.parts.items()}),
    "structs.mat": lambda path, form: savemat(path, form.positions | form.extra | {"scan": _struct_array(form)}),
    "structs73.mat": lambda path, form: _version_73(path, form.positions | form.extra | {"scan": _struct_array(form)}),
}
