"""What stands at the edges of a matrix of signals with no name: times, places and running numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy import ndarray

from isp_keras.data.sinogram import FEWEST
from isp_keras.files.signals.timing import ROUNDED, Times
from isp_keras.files.variables import Variable, joined

# No more lines than this at one edge are labels.
MOST_LABELS = 3
# Labels may be rounded by this share of a step for each of them, as a short slope of the signals could pass for some.
_ROUNDING_AN_ENTRY = 0.003
# Two lines are the x and y of a ring if their distance from the origin varies by under this share.
_ROUND = 1e-3


@dataclass(frozen=True, eq=False)
class Line:
    """Numbers with no name that run along an `axis` of the signals, and `where` they stood."""

    axis: int
    values: ndarray
    where: str


@dataclass(frozen=True)
class Framed:
    """`signals`, less the `named` variables beside them, each under the axis that it runs along, and other `lines`.

    numbers: by axis, what its entries are called, if they are numbered.
    """

    signals: Variable
    named: Sequence[tuple[int, Variable]] = ()
    lines: Sequence[Line] = ()
    numbers: dict[int, ndarray] = field(default_factory=dict)


def without_labels(framed: Framed) -> Framed:
    """Less the rows and columns at a matrix's edges that count evenly or trace a circle, as no signals do."""
    signals = framed.signals
    if signals.holds or len(signals.long_axes) != 2 or min(signals.long_axes) < FEWEST:
        return framed
    values = signals.read().squeeze()
    if np.iscomplexobj(values):
        return framed
    ways = values, values.T
    first, last = [_run(each) for each in ways], [_run(each[::-1]) for each in ways]
    spans = [slice(a, size - b) for a, b, size in zip(first, last, values.shape, strict=True)]
    lines = [replace(line, values=line.values[spans[line.axis]]) for line in framed.lines]
    named = [(axis, _cut(variable, spans[axis])) for axis, variable in framed.named]
    for axis, kind in enumerate(("row", "column")):
        each, across = ways[axis], 1 - axis
        for edge in (range(first[axis]), range(len(each) - last[axis], len(each))):
            labels = {place: each[place, spans[across]].astype(float) for place in edge}
            uneven = [place for place, line in labels.items() if not counts_evenly(line)]
            for letter, place in zip("xy", uneven if len(uneven) == 2 else (), strict=False):
                name = joined(f"{kind} {place + 1}", letter)
                named.append((across, Variable.of(signals.path, name, labels.pop(place))))
            lines += [Line(across, line, f"{kind} {place + 1}") for place, line in labels.items()]
    numbers = {axis: each[spans[axis]] for axis, each in framed.numbers.items()}
    inner = Variable.of(signals.path, signals.name, values[tuple(spans)])
    return _without_copies(Framed(inner, named, lines, numbers))


def _without_copies(framed: Framed) -> Framed:
    """Less the columns that repeat the times, as where each channel brings its own."""
    values = framed.signals.read()
    times = [line.values for line in framed.lines if line.axis == 0]
    times += filter(counts_evenly, (x.read() for axis, x in framed.named if axis == 0 and not x.holds))
    is_copy = np.zeros(values.shape[1], bool)
    for line in times:
        alike = np.flatnonzero(values[-1] == line[-1])
        is_copy[alike] |= (values[:, alike] == line[:, None]).all(axis=0)
    if not is_copy.any():
        return framed
    signals = Variable.of(framed.signals.path, framed.signals.name, values[:, ~is_copy])
    return Framed(signals, [x for x in framed.named if x[0] == 0], [x for x in framed.lines if x.axis == 0])


def _cut(variable: Variable, span: slice) -> Variable:
    if variable.holds or len(range(variable.size)[span]) == variable.size:
        return variable
    return Variable.of(variable.path, variable.name, variable.read()[span])


def _run(lines: ndarray) -> int:
    """How many of the first lines are labels. None if they go on, as the offsets of quiet detectors may."""
    count = 0
    while count <= MOST_LABELS:
        # A corner between labels may hold anything.
        if any(counts_evenly(line) for line in (lines[count], lines[count, 1:], lines[count, :-1])):
            count += 1
        elif _trace_a_circle(*lines[count : count + 2, 1:-1]):
            count += 2
        else:
            return count
    return 0


def counts_evenly(values: ndarray) -> bool:
    """In any order, as angles that wrap round do."""
    rounding = min(ROUNDED, len(values) * _ROUNDING_AN_ENTRY)
    times = Times(np.sort(values), "")
    is_in_order = (np.diff(values.real) >= 0).all() if times.has_ties else True
    return bool(is_in_order) and times.deviation < rounding


def _trace_a_circle(x: ndarray, y: ndarray) -> bool:
    with np.errstate(all="ignore"):
        x, y = x.astype(float), y.astype(float)
        radii = np.hypot(x, y)
        is_round, goes_far = np.ptp(radii) < _ROUND * radii[0], min(np.ptp(x), np.ptp(y)) > radii[0] / 2
        return bool(is_round and goes_far and len(set(x)) > 3)
