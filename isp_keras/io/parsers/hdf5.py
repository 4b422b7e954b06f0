"""Reading the datasets and attributes of HDF5 files, including MATLAB files of version 7.3.

Links are followed within the file, but no other file is ever opened. Files are opened without HDF5's lock, which some
file systems refuse.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy import ndarray

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.parsers import matlab_values as matlab
from isp_keras.io.sandbox import run_sandboxed
from isp_keras.io.storage import opening, parsing
from isp_keras.io.variables import (
    HOLDS_NOTHING,
    HOLDS_OBJECT,
    HOLDS_TEXT,
    MAX_TEXT_LENGTH,
    Index,
    Variable,
    apply_dtype,
    as_complex,
    join_name,
)

# The value of `Variable.holds` for an external link, external storage or a virtual dataset.
_HOLDS_EXTERNAL_LINK = "a link to another file, which is never followed"
# How the names start of the attributes that MATLAB and hdf5storage write for their own use.
_INTERNAL_ATTRIBUTES = ("MATLAB_", "H5PATH", "Python.")
# Number of soft links that are followed in resolving one name, so that a cycle of links ends.
_MAX_LINK_HOPS = 16


class _Node(NamedTuple):
    """The description of a group or a dataset.

    A group has None for `shape` and `dtype`. `text` and `holds` have the same meaning as in `Variable`.
    """

    shape: tuple[int, ...] | None
    dtype: np.dtype | None
    attributes: dict[str, Any]
    text: str = ""
    holds: str = ""


def read_variables(path: Path) -> list[Variable]:
    """List a file's datasets and attributes as variables. Numeric datasets are read only on demand."""
    with opening(path), path.open("rb") as raw:
        from_matlab = raw.read(len(b"MATLAB")) == b"MATLAB"
    with _open_file(path) as file:
        links: dict[str, Any] = {}
        file.visititems_links(links.__setitem__)
        # MATLAB keeps its internal records in groups such as "#refs#".
        links = {name: link for name, link in links.items() if not (isinstance(name, str) and name.startswith("#"))}
        # Skip names that are not valid UTF-8, which h5py gives as bytes.
        hard_links = [name for name, link in links.items() if isinstance(name, str) and isinstance(link, h5py.HardLink)]
        nodes = {name: _inspect(file[name or "/"]) for name in ("", *hard_links)}
        object_ids = {name: hash(file[name].id) for name in hard_links}
    # Several links may lead to one object. The first hard link is its name, and every other link becomes an alias.
    first_names = {object_id: name for name, object_id in reversed(object_ids.items())}
    by_node = {name: _node_variables(path, name, node, from_matlab) for name, node in nodes.items()}
    for name, link in links.items():
        if isinstance(name, str) and first_names.get(object_ids.get(name, 0)) != name:
            target = first_names[object_ids[name]] if name in object_ids else _resolve_soft_link(name, links)
            by_node[name] = (
                _aliases(name, target, by_node) if target and target in nodes else [_unresolved_link(path, name, link)]
            )
    variables = [variable for group in by_node.values() for variable in group]
    return _expand_matlab_containers(path, variables, nodes) if from_matlab else variables


def fetch(path: Path, name: str, from_matlab: bool, index: Index = ()) -> ndarray:
    """Read a dataset, or the part of it at an index."""
    # MATLAB stores arrays in column-major order, so HDF5 sees their axes reversed.
    with _open_file(path) as file:
        values = file[name][index[::-1] if from_matlab else index]
    return np.asarray(values).T if from_matlab else values


@contextmanager
def _open_file(path: Path) -> Iterator[h5py.File]:
    """Open a file for reading. If that fails because another program is writing it, say so and do not blame damage."""
    try:
        with parsing(path), h5py.File(path, "r", locking=False) as file:
            yield file
    except InputError as error:
        if "already open" in str(error.__cause__) or _is_locked(path):
            remedy = "close it there or, if that program has ended, run `h5clear -s` on it"
            raise InputError(f"{path} is open for writing in another program; {remedy}") from error
        raise


def _is_locked(path: Path) -> bool:
    with suppress(ImportError, OSError), path.open("rb") as file:
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
    return False


def _inspect(item: Any) -> _Node:
    """Describe an h5py group or dataset, reading only strings and small numeric attributes."""
    attributes = {}
    for name in item.attrs:
        # Skip attributes of a type that h5py cannot read.
        with suppress(OSError, TypeError):
            header = item.attrs.get_id(name)
            is_text = h5py.check_string_dtype(header.dtype) and header.shape in ((), (1,))
            is_small_array = header.dtype.kind in "iuf" and np.prod(header.shape or ()) <= limits.WAVE_NUMBERS
            if isinstance(name, str) and header.shape is not None and (is_text or is_small_array):
                attributes[name] = _short_text(item.attrs[name]) if is_text else item.attrs[name]
    if not isinstance(item, h5py.Dataset):
        return _Node(None, None, attributes)
    if item.external or item.is_virtual:
        return _Node((), None, attributes, holds=_HOLDS_EXTERNAL_LINK)
    properties = item.id.get_create_plist()
    filters = (properties.get_filter(number) for number in range(properties.get_nfilters()))
    unavailable = [code for code, *_ in filters if not h5py.h5z.filter_avail(code)]
    if unavailable:
        return _Node((), None, attributes, holds=f"data compressed with filter {unavailable[0]}, which h5py lacks")
    try:
        dtype = item.dtype
    except TypeError:
        return _Node((), None, attributes, holds=HOLDS_OBJECT)
    if item.shape is None:
        return _Node((), None, attributes, holds=HOLDS_NOTHING)
    if h5py.check_string_dtype(dtype):
        return _Node(item.shape, dtype, attributes, _short_text(item[()]) if item.size == 1 else "", HOLDS_TEXT)
    if attributes.get("MATLAB_class") == "char" and dtype.kind == "u" and item.size <= MAX_TEXT_LENGTH:
        # MATLAB stores characters as integers, which are UTF-16 code units.
        text = item[()].astype("<u2").tobytes().decode("utf-16", "replace")
        return _Node(item.shape, dtype, attributes, text, HOLDS_TEXT)
    return _Node(item.shape, dtype, attributes)


def _short_text(value: Any) -> str:
    text = np.ravel(value).tolist()[0]
    return (text.decode(errors="replace") if isinstance(text, bytes) else text)[:MAX_TEXT_LENGTH]


def _node_variables(path: Path, name: str, node: _Node, from_matlab: bool) -> list[Variable]:
    """Turn a dataset into variables, and the attributes of a dataset or group into metadata named "node/attribute"."""
    attributes = {key: value for key, value in node.attributes.items() if not key.startswith(_INTERNAL_ATTRIBUTES)}
    metadata = [replace(Variable.of(path, join_name(name, key), x), is_metadata=True) for key, x in attributes.items()]
    kind = node.attributes.get("MATLAB_class")
    if node.attributes.get("MATLAB_empty") is not None:
        return [Variable.unreadable(path, name, HOLDS_NOTHING)]
    if node.holds:
        return [replace(Variable.unreadable(path, name, node.holds), text=node.text), *metadata]
    kind = "sparse" if "MATLAB_sparse" in node.attributes else kind
    if isinstance(kind, str) and kind not in (*matlab.NUMERIC_CLASSES, "logical", "struct"):
        return [Variable.unreadable(path, name, matlab.describe_class(kind))]
    if node.shape is None or node.dtype is None:
        return metadata
    read = partial(run_sandboxed, f"{__name__}.fetch", path, name, from_matlab)
    shape = node.shape[::-1] if from_matlab else node.shape
    dtype = np.dtype(bool) if isinstance(kind, str) and kind == "logical" else node.dtype
    return [*apply_dtype(Variable(path, name, shape, read, fetch_part=read), dtype), *metadata]


def _resolve_soft_link(name: str, links: dict[str, Any]) -> str | None:
    """Return the name of the object that a link finally leads to, or None if it leads to nothing within the file.

    We resolve the path ourselves, because HDF5 would follow an external link on the way into another file.
    """
    resolved, remaining, hops = list[str](), name.split("/"), 0
    while remaining and hops <= _MAX_LINK_HOPS:
        step = remaining.pop(0)
        link = links.get("/".join([*resolved, step]))
        if isinstance(link, h5py.SoftLink) and isinstance(link.path, str):
            resolved, remaining = [] if link.path.startswith("/") else resolved, link.path.split("/") + remaining
            hops += 1
        elif isinstance(link, h5py.HardLink):
            resolved.append(step)
        elif step not in ("", "."):
            return None
    return None if remaining else "/".join(resolved)


def _aliases(name: str, target: str, by_node: dict[str, list[Variable]]) -> list[Variable]:
    """Copy the variables at or below a link's target, under the link's name."""
    below_target = (variables for node, variables in by_node.items() if f"{node}/".startswith(f"{target}/"))
    originals = (x for variables in below_target for x in variables if not x.link_target)
    return [replace(x, name=name + x.name.removeprefix(target), link_target=x.name) for x in originals]


def _unresolved_link(path: Path, name: str, link: Any) -> Variable:
    is_external = isinstance(link, h5py.ExternalLink)
    return Variable.unreadable(path, name, _HOLDS_EXTERNAL_LINK if is_external else "a link to nothing within the file")


def _expand_matlab_containers(path: Path, variables: list[Variable], nodes: dict[str, _Node]) -> list[Variable]:
    """Replace the placeholders for MATLAB cells, struct arrays, tables and strings by their contents.

    MATLAB stores these as references. Plain arrays beside them keep their variables, which can be read in parts.
    """
    containers = [
        name
        for name, node in nodes.items()
        if node.dtype is not None
        and (h5py.check_ref_dtype(node.dtype) or node.attributes.get("MATLAB_class") in matlab.OBJECT_CLASSES)
    ]
    with _open_file(path) as file:
        references = cache(lambda: _member(_member(file, "#subsystem#"), "MCOS")[()].ravel())
        subsystem = cache(lambda number: _decode(file[references()[number]]) if "#subsystem#" in file else None)
        values = {name: matlab.load(path, partial(_decode, file[name]), subsystem) for name in containers}
    members = [member for name, value in values.items() for member in matlab.flatten(path, name, value)]
    return [variable for variable in variables if variable.name not in values] + members


def _member(group: h5py.Group, name: str) -> Any:
    """Open a member of a group, unless that could lead to another file."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"{name} is missing or is a link")
    return _internal(group[name])


def _internal(item: Any) -> Any:
    if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
        raise ValueError(_HOLDS_EXTERNAL_LINK)
    return item


def _decode(item: Any) -> Any:
    """Decode a MATLAB array into the values that `matlab_values` describes."""
    attributes = _internal(item).attrs
    # A field of a struct array has no class, and holds one reference for each entry, as a cell array does.
    kind = "sparse" if "MATLAB_sparse" in attributes else _short_text(attributes.get("MATLAB_class", "cell"))
    if "MATLAB_empty" in attributes:
        return np.zeros((0, 0))
    if kind == "struct":
        return {field: _decode(_member(item, field)) for field in item}
    if kind not in (*matlab.NUMERIC_CLASSES, *matlab.OBJECT_CLASSES, "logical", "char", "cell"):
        return matlab.describe_class(kind)
    values = np.asarray(item[()]).T
    if kind == "cell":
        file = item.file
        return matlab.cell_array((_decode(file[reference]) for reference in values.ravel("F")), values.shape)
    if kind == "char":
        return matlab.text_array(values.astype("<u2").tobytes().decode("utf-16-le", "replace"), values.shape)
    if values.dtype.names:
        return as_complex(values["real"], values["imag"])
    return values.astype(bool) if kind == "logical" else values
