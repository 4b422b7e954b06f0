"""The datasets and attributes of an HDF5 file, which may be MATLAB's version 7.3. No other file is ever opened.

Files are opened without HDF5's lock, which some file systems refuse.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.parsers import matlab
from isp_keras.io.sandbox import isolated
from isp_keras.io.storage import opening, parsing
from isp_keras.io.variables import EMPTY, LONGEST_TEXT, OBJECT, TEXT, Index, Variable, joined, typed

_ELSEWHERE = "a link to another file, which is never followed"
_MOST_LINKS = 16


class _Item(NamedTuple):
    """A group, or a dataset with its `dtype`. It `holds` something if it cannot be read."""

    shape: tuple[int, ...] | None
    dtype: np.dtype | None
    attributes: dict[str, Any]
    text: str = ""
    holds: str = ""


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    try:
        with parsing(path), h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError as error:
        if "already open" in str(error.__cause__) or _is_locked(path):
            cure = "close it there or, if that program has ended, run `h5clear -s` on it"
            raise InputError(f"{path} is open for writing in another program; {cure}") from error
        raise


def _is_locked(path: Path) -> bool:
    with suppress(ImportError, OSError), path.open("rb") as file:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def variables(path: Path) -> list[Variable]:
    with opening(path), path.open("rb") as start:
        from_matlab = start.read(len(b"MATLAB")) == b"MATLAB"
    with _opened(path) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        # h5py gives a name that is not UTF-8 as bytes.
        hard = [name for name, link in links.items() if isinstance(name, str) and isinstance(link, h5py.HardLink)]
        items = {name: _item(file[name or "/"]) for name in ("", *hard)}
        places = {name: hash(file[name].id) for name in hard}
    firsts = {place: name for name, place in reversed(places.items())}
    found = {name: _variables_of(path, name, item, from_matlab) for name, item in items.items()}
    for name, link in links.items():
        if isinstance(name, str) and firsts.get(places.get(name, 0)) != name:
            target = firsts[places[name]] if name in places else _target(name, links)
            found[name] = _aliases(name, target, found) if target and target in items else [_broken(path, name, link)]
    every = [variable for each in found.values() for variable in each]
    # MATLAB keeps its own records under #.
    return [x for x in (_from_matlab(path, every, items) if from_matlab else every) if not x.name.startswith("#")]


def _item(item: Any) -> _Item:
    attributes = {}
    for name in item.attrs:
        # h5py cannot read every kind.
        with suppress(OSError, TypeError):
            described = item.attrs.get_id(name)
            is_text = h5py.check_string_dtype(described.dtype) and described.shape in ((), (1,))
            is_few = described.dtype.kind in "iuf" and np.prod(described.shape or ()) <= limits.WAVE_NUMBERS
            if isinstance(name, str) and described.shape is not None and (is_text or is_few):
                attributes[name] = _text(item.attrs[name]) if is_text else item.attrs[name]
    if not isinstance(item, h5py.Dataset):
        return _Item(None, None, attributes)
    if item.external or item.is_virtual:
        return _Item((), None, attributes, holds=_ELSEWHERE)
    creation = item.id.get_create_plist()
    filters = (creation.get_filter(number) for number in range(creation.get_nfilters()))
    lacking = [code for code, *_ in filters if not h5py.h5z.filter_avail(code)]
    if lacking:
        return _Item((), None, attributes, holds=f"data behind filter {lacking[0]}, a compression that h5py lacks")
    try:
        dtype = item.dtype
    except TypeError:
        return _Item((), None, attributes, holds=OBJECT)
    if item.shape is None:
        return _Item((), None, attributes, holds=EMPTY)
    if h5py.check_string_dtype(dtype):
        return _Item(item.shape, dtype, attributes, _text(item[()]) if item.size == 1 else "", TEXT)
    if attributes.get("MATLAB_class") == "char" and dtype.kind == "u" and item.size <= LONGEST_TEXT:
        return _Item(item.shape, dtype, attributes, item[()].astype("<u2").tobytes().decode("utf-16", "replace"), TEXT)
    return _Item(item.shape, dtype, attributes)


def _text(value: Any) -> str:
    text = np.ravel(value).tolist()[0]
    return (text.decode(errors="replace") if isinstance(text, bytes) else text)[:LONGEST_TEXT]


def _variables_of(path: Path, name: str, item: _Item, from_matlab: bool) -> list[Variable]:
    described = {key: value for key, value in item.attributes.items() if not key.startswith(("MATLAB_", "Python."))}
    asides = [replace(Variable.of(path, joined(name, key), value), is_aside=True) for key, value in described.items()]
    kind = item.attributes.get("MATLAB_class")
    if item.attributes.get("MATLAB_empty") is not None:
        return [Variable.unreadable(path, name, EMPTY)]
    if item.holds:
        return [replace(Variable.unreadable(path, name, item.holds), text=item.text), *asides]
    if isinstance(kind, str) and ("MATLAB_sparse" in item.attributes or kind not in {*matlab.NUMBERS, "struct"}):
        return [Variable.unreadable(path, name, matlab.described("sparse" if kind in matlab.NUMBERS else kind))]
    if item.shape is None or item.dtype is None:
        return asides
    read = partial(isolated, f"{__name__}.fetch", path, name, from_matlab)
    shape = item.shape[::-1] if from_matlab else item.shape
    return [*typed(Variable(path, name, shape, read, fetch_part=read), item.dtype), *asides]


def fetch(path: Path, name: str, from_matlab: bool, index: Index = ()) -> ndarray:
    with _opened(path) as file:
        values = file[name][index[::-1] if from_matlab else index]
    # MATLAB stores columns first, so its arrays read transposed.
    return np.asarray(values).T if from_matlab else values


def _target(name: str, links: dict[str, Any]) -> str | None:
    """Where soft links lead. They are followed by their names, as HDF5 would follow one out of the file."""
    done, ahead, followed = list[str](), name.split("/"), 0
    while ahead and followed <= _MOST_LINKS:
        step = ahead.pop(0)
        link = links.get("/".join([*done, step]))
        if isinstance(link, h5py.SoftLink) and isinstance(link.path, str):
            done, ahead = [] if link.path.startswith("/") else done, link.path.split("/") + ahead
            followed += 1
        elif isinstance(link, h5py.HardLink):
            done.append(step)
        elif step not in ("", "."):
            return None
    return None if ahead else "/".join(done)


def _aliases(name: str, target: str, found: dict[str, list[Variable]]) -> list[Variable]:
    within = (x for key, each in found.items() if f"{key}/".startswith(f"{target}/") for x in each if not x.same_as)
    return [replace(x, name=name + x.name.removeprefix(target), same_as=x.name) for x in within]


def _broken(path: Path, name: str, link: Any) -> Variable:
    is_external = isinstance(link, h5py.ExternalLink)
    return Variable.unreadable(path, name, _ELSEWHERE if is_external else "a link to nothing within the file")


def _from_matlab(path: Path, found: list[Variable], items: dict[str, _Item]) -> list[Variable]:
    """Cells, arrays of structs and tables are webs of references, which mat-io follows."""
    if any(variable.holds == _ELSEWHERE for variable in found):
        return found
    webs = {
        name.split("/")[0]
        for name, item in items.items()
        if item.dtype is not None
        and not name.startswith("#")
        and (h5py.check_ref_dtype(item.dtype) or item.attributes.get("MATLAB_class") in ("table", "string"))
    }
    for root in sorted(webs):
        members = matlab.contents(path, root)
        # Plain arrays stay as they are, to be read in parts.
        plain = {x.name for x in found if not x.holds or x.name.split("/")[0] != root or not members}
        found = [x for x in found if x.name in plain] + [x for x in members if x.name not in plain]
    return found
