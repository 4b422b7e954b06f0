"""The parts of messages: options, which are flags on the command line and keywords in Python, and ranges."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_use_flags = ContextVar("use_flags", default=False)

# These flags take no value, so Python spells them `name=True`.
_SWITCHES = {"complex_valued", "nonnegative", "resume", "spherical_waves", "uncertainty"}
# For data that are already in memory, these flags correspond to methods of `Measurements`.
_DATA_METHODS = {"conjugate": "data.conjugated()", "plus_f": "data.negated()", "far_field": "data.far_field()"}


@contextmanager
def using_flags(enabled: bool = True) -> Iterator[None]:
    """Spell every `Option` that is formatted within this context as a command-line flag."""
    token = _use_flags.set(enabled)
    try:
        yield
    finally:
        _use_flags.reset(token)


def uses_flags() -> bool:
    """Return whether options are currently spelled as command-line flags."""
    return _use_flags.get()


class Option:
    """An option that a message refers to, which formats itself for the interface in use.

    The spelling is chosen when the option is formatted, so format it where the message is raised or logged, and never
    in a module-level constant. No other text of the message is touched, so a user's file name stays as it is.

    Parameters
    ----------
    name : str
        The Python keyword, such as "sound_speed".
    *values : str, number, tuple of numbers, or mapping of str to str
        A value to suggest, or several alternatives.

    Examples
    --------
    >>> f"use {Option('method', 'network', 'tv')}, or raise {Option('rho')}"
    'use method="network" or "tv", or raise `rho`'
    >>> with using_flags():
    ...     f"use {Option('method', 'network', 'tv')}, or raise {Option('rho')}"
    'use --method network or tv, or raise --rho'
    """

    def __init__(self, name: str, *values: object) -> None:
        self.name, self.values = name, values

    def __str__(self) -> str:
        if uses_flags():
            flag = "--" + self.name.replace("_", "-")
            return f"{flag} {' or '.join(map(_as_argument, self.values))}" if self.values else flag
        if self.values:
            return f"{self.name}={' or '.join(map(_as_literal, self.values))}"
        return f"{self.name}=True" if self.name in _SWITCHES else _DATA_METHODS.get(self.name, f"`{self.name}`")


def format_range(low: float, high: float, spec: str = "g") -> str:
    """Write a range as "2 to 10", or as one number if its ends look the same."""
    return " to ".join(dict.fromkeys(format(end, spec) for end in (low, high)))


def _as_argument(value: object) -> str:
    if isinstance(value, Mapping):
        return ",".join(f"{key}={item}" for key, item in value.items())
    if isinstance(value, tuple):
        return " ".join(map(_as_argument, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _as_literal(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_as_literal, value))})"
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | Mapping) else _as_argument(value)
