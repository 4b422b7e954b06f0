"""A field that comes in pieces, most often one a frequency: as columns, variables, groups, sheets or files."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from isp_keras.files.naming.finder import labels_of
from isp_keras.files.naming.labels import Tag, labels, tag_of
from isp_keras.files.naming.terms import FREQUENCY, PARTS, K
from isp_keras.files.naming.units import HERTZ
from isp_keras.files.variables import Variable, joined, split_name, stacked

# The variables of each piece, by their names within it.
Pieces = dict[str, dict[str, Variable]]


@dataclass(frozen=True)
class Stack:
    """A file's `variables`, those of the `pieces` stacked under their `own` names.

    tags: the numbers in the pieces' names, rising, if all have one.
    """

    variables: Sequence[Variable]
    pieces: Sequence[str] = ()
    own: Collection[str] = ()
    tags: Sequence[Tag] = ()


def stack(variables: Sequence[Variable], stems: Collection[str]) -> Stack:
    """`stems` are the field's plain names. Nothing is stacked if it stands whole in one place."""
    arrays = [x for x in variables if x.size > 1 and not (x.holds or x.is_aside or x.same_as)]
    whole = [x for x in arrays if any(label.stem in stems for label in labels_of(x))]
    # A bare `gain` or `level` beside numbered columns is more likely each sensor's own.
    if all(labels(x.leaf)[-1].stem in PARTS["magnitude"] for x in whole):
        tagged = _by_tag(variables, arrays, stems)
        if tagged.pieces:
            return tagged
    groups = {x.group for x in whole}
    is_spread = len(groups) > 1 and "" not in groups and all(len(x.long_axes) == 1 for x in whole)
    return _by_group(variables, groups) if is_spread else Stack(variables)


def _by_group(variables: Sequence[Variable], groups: set[str]) -> Stack:
    paths = [group.split("/") for group in groups]
    depth = next((depth for depth, names in enumerate(zip(*paths, strict=False)) if len(set(names)) > 1), None)
    if depth is None:
        return Stack(variables)
    home, pieces = "/".join(paths[0][:depth]), {path[depth]: dict[str, Variable]() for path in paths}
    for variable in variables:
        head, tail = _head_and_tail(variable, home)
        if head in pieces and tail:
            pieces[head][tail] = variable
    tags = {name: tag_of(name, HERTZ) for name in pieces}
    # Names that differ in more than one number must each mark theirs, and `1_5kHz` may have lost its decimal point.
    is_marked = all(tag and tag.is_stated and not re.search(r"(?<![a-z]{2})\d$", tag.rest) for tag in tags.values())
    if None in tags.values() or (len({tag.rest for tag in tags.values() if tag}) > 1 and not is_marked):
        stems = {label.stem for piece in pieces.values() for x in piece.values() for label in labels_of(x)}
        has_waves = stems & {*K.spellings, *FREQUENCY.spellings}
        return _merged(variables, home, dict(sorted(pieces.items())), {}) if has_waves else Stack(variables)
    return _merged(variables, home, pieces, {name: tag for name, tag in tags.items() if tag})


def _by_tag(variables: Sequence[Variable], arrays: Sequence[Variable], stems: Collection[str]) -> Stack:
    def is_field(tag: Tag | None) -> bool:
        return tag is not None and any(label.stem in stems for label in labels(_inner_name(tag)))

    fields = [(x, tag_of(x.leaf, HERTZ)) for x in arrays if len(x.long_axes) == 1]
    fields = [(x, tag) for x, tag in fields if is_field(tag)]
    if len({x.group for x, _ in fields}) != 1:
        return Stack(variables)
    home = fields[0][0].group
    names = {(tag.value, tag.others): x.leaf for x, tag in reversed(fields) if tag}
    pieces: Pieces = defaultdict(dict)
    tags: dict[str, Tag] = {}
    for variable in variables:
        head, tail = _head_and_tail(variable, home)
        tag = tag_of(head, HERTZ)
        if tag and (tag.value, tag.others) in names:
            piece = names[tag.value, tag.others]
            pieces[piece][joined(_inner_name(tag), tail)], tags[piece] = variable, tags.get(piece, tag)
    return _merged(variables, home, pieces, tags)


def _inner_name(tag: Tag) -> str:
    """A column that only a number names is the field."""
    return f"u {tag.rest}".strip() if re.fullmatch(r"([(\[].*[)\]])?", tag.rest) else tag.rest


def _head_and_tail(variable: Variable, home: str) -> tuple[str, str]:
    """The first step of its name below `home`, and the others."""
    if home and not variable.name.startswith(f"{home}/"):
        return "", ""
    group, leaf = split_name(variable.name[len(home) + bool(home) :])
    head, _, between = group.partition("/")
    return (head, joined(between, leaf)) if group else (leaf, "")


def _merged(variables: Sequence[Variable], home: str, pieces: Pieces, tags: dict[str, Tag]) -> Stack:
    order = sorted(pieces, key=lambda name: tags[name].value) if tags else list(pieces)
    merged = {}
    for inner, first in {inner: x for piece in pieces.values() for inner, x in piece.items()}.items():
        name, lacking = joined(home, inner), [piece for piece in order if inner not in pieces[piece]]
        if lacking:
            merged[name] = replace(
                Variable.unreadable(first.path, name, f"nothing for {lacking[0]}"), is_aside=first.is_aside
            )
        else:
            merged[name] = stacked(name, [pieces[piece][inner] for piece in order])
    gone = {x.name for piece in pieces.values() for x in piece.values()} | merged.keys()
    rest = [x for x in variables if x.name not in gone]
    return Stack([*rest, *merged.values()], order, merged.keys(), [tags[name] for name in order if tags])
