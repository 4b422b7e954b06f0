"""The values that a sweep gives one argument, each with the label that names it in folders, tables and figures."""

import re
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from isp_keras.data.checks import finite_numbers
from isp_keras.errors import InputError

Label = str | int | float
# Arguments whose single value is a list of numbers, and those that take objects.
_VECTORS = ("k", "centre", "region")
_OBJECTS = ("shape", "sensors", "network", "penalty")
_UNSWEPT = ("optimizer", "callbacks")
# A label is part of a folder's name.
_LABEL = re.compile(r"[^\W_][\w.+-]{0,39}")


def choices(name: str, given: Any) -> dict[Label, Any]:
    """From one value, several, or a dict of them by the user's own labels."""
    if name in _UNSWEPT:
        raise InputError(f"a sweep cannot take `{name}`; loop over `run` instead")
    found: dict[Label, Any] = {}
    if isinstance(given, Mapping) and name in _VECTORS + _OBJECTS:
        found = {_checked(label): value for label, value in given.items()}
    else:
        for value in _listed(name, given):
            label = _label(name, value)
            # A plain value that is given twice is one value; two others of one label are told apart by number.
            is_taken = label in found and not isinstance(value, Label)
            found[f"{label}-{len(found) + 1}" if is_taken else label] = value
    if not found:
        raise InputError(f"a sweep needs at least one value of `{name}`")
    return found


def _listed(name: str, given: Any) -> list[Any]:
    if name == "sensors" and _is_matrix(given) and len(given):
        return [given]
    several = isinstance(given, Iterable) and not isinstance(given, str | Mapping)
    values = [value.item() if isinstance(value, np.generic) else value for value in (given if several else [given])]
    is_one_vector = name in _VECTORS and values and all(isinstance(value, Real) for value in values)
    return [values] if is_one_vector else values


def _is_matrix(given: Any) -> bool:
    """Whether it is rows of numbers, such as one set of points."""
    if not isinstance(given, list | tuple | np.ndarray):
        return False
    return all(isinstance(row, list | tuple | np.ndarray) and all(isinstance(x, Real) for x in row) for row in given)


def _label(name: str, value: Any) -> Label:
    if name in _VECTORS and value is not None:
        numbers = finite_numbers(name, value, float).ravel()
        if name == "k":
            return f"{numbers.min():g}-{numbers.max():g}x{len(numbers)}"
        return ",".join(f"{x:g}" for x in numbers)
    if isinstance(value, Label):
        return value
    if name not in _VECTORS + _OBJECTS:
        raise InputError(f"a sweep cannot vary `{name}` like that; give names or single numbers")
    own_name = getattr(value, "__name__", "")
    return "none" if value is None else own_name if _LABEL.fullmatch(own_name) else "own"


def _checked(label: Any) -> str:
    if not isinstance(label, str) or not _LABEL.fullmatch(label):
        raise InputError(
            f"{label!r} cannot name a folder; label it with up to 40 letters, digits, `.`, `+`, `-` or `_`"
        )
    return label
