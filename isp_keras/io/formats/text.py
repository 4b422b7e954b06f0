"""Tables of numbers in text files, as people, spreadsheets and solvers write them."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from isp_keras import limits
from isp_keras.errors import InputError
from isp_keras.io.formats.base import Contents, Format
from isp_keras.io.storage import damaged, opening
from isp_keras.io.table_parser import SAMPLED_LINES, TELLING_LINES, Row, TableBuilder, fewest_columns, is_data
from isp_keras.io.tables import is_text
from isp_keras.utils.progress import task_bar

# The comma comes last: a row that splits on anything else may use it as its decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_BLANK = ' \t\n\xa0,;|"'
# In UTF-16, plain characters make half of the bytes zero, all at even or all at odd places.
_SNIFFED_BYTES, _WIDE_ZEROS = 2000, 0.4
_MEGABYTE = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's #N/A or #DIV/0! is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
# Where spaces part the columns, one name may still hold some, as in COMSOL's "u (Pa) @ freq=1 kHz".
_SPACED_NAME = re.compile(r"\S+(?:\s[(\[][^)\]]*[)\]])?(?:\s@\s(?:\d+:\s)?\S+(?:\s[kMG]?Hz)?(?:(?<=,)\s\S+)*)?")
_OR_LATIN = "isp_keras.or_latin"


def _as_latin(error: UnicodeError) -> tuple[str, int]:
    """Numbers are ASCII in every legacy code page, so only names can come out wrong."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_OR_LATIN, _as_latin)


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32, told by a byte-order mark or by the zero bytes of plain characters."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:_SNIFFED_BYTES]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > _WIDE_ZEROS * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_text(path: Path, raw: bytes) -> bool:
    return _wide_encoding(raw) is not None or b"\0" not in raw.rstrip(b"\0")


def _batches(path: Path) -> Iterator[list[str]]:
    """The file's lines, about a megabyte at a time."""
    with opening(path), path.open("rb") as raw:
        size = path.stat().st_size
        limits.require_at_most(size, limits.TEXT_BYTES, f"the size of {path} in bytes", "use .npz or .mat")
        wide = _wide_encoding(raw.peek(_SNIFFED_BYTES))
        file = io.TextIOWrapper(raw, wide or "utf-8", "strict" if wide else _OR_LATIN)
        with file, task_bar(f"reading {path.name}", size // _MEGABYTE, "MB") as bar:
            try:
                while lines := file.readlines(_MEGABYTE):
                    # Only the file's very last line has no ending, and old programs pad that.
                    lines[-1] = lines[-1].rstrip("\0\x1a")
                    if any("\0" in line for line in lines):
                        raise damaged(path, "it has zero bytes among its text")
                    yield [line.replace("\ufeff", "") for line in lines]
                    bar.update(raw.tell() // _MEGABYTE - bar.n)
            except UnicodeError as error:
                raise damaged(path, error) from error


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _read(path: Path) -> Contents:
    batches, head = _batches(path), list[str]()
    for lines in batches:
        head += lines
        if len(head) >= SAMPLED_LINES:
            break
    sample = list(itertools.islice((x for x in head if x.strip(_BLANK)), SAMPLED_LINES))
    sample = [line for line in sample if not _COMMENT.match(line)][-TELLING_LINES:]
    try:
        delimiter = _delimiter(sample)
        builder, first = TableBuilder(path, "", [_split(line, delimiter) for line in sample]), 1
        for lines in itertools.chain([head], batches):
            _add(builder, lines, first, delimiter)
            first += len(lines)
    except csv.Error as error:
        raise InputError(f"{path} holds no table of numbers ({error}); see docs/formats.md for what is read") from error
    if not builder.has_begun:
        raise InputError(f"{path} holds no table of numbers; see docs/formats.md for what is read")
    return builder.finish()


def _delimiter(sample: list[str]) -> str:
    """The one that leaves the greatest share of numbers among the cells."""
    splits = {delimiter: [_split(line[:_SNIFFED_BYTES], delimiter) for line in sample] for delimiter in _DELIMITERS}
    fewest = fewest_columns(itertools.chain(*splits.values()))

    def fit(delimiter: str) -> float:
        rows = ([cell.strip("()") for cell in row if cell] for row in splits[delimiter] if is_data(row, fewest))
        return sum(1 - sum(map(is_text, row)) / len(row) for row in rows)

    return max(splits, key=fit)


def _add(builder: TableBuilder, lines: list[str], first: int, delimiter: str) -> None:
    """NumPy reads a batch of plain numbers several times faster."""
    if builder.has_begun and lines[0].strip():
        with suppress(ValueError):
            block = np.loadtxt(lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
            if block.shape == (len(lines), builder.width):
                dotted = (number for number, line in enumerate(lines, first) if "." in line)
                return builder.add_numbers(block, first + np.arange(len(lines)), next(dotted, 0))
    builder.add(_rows(lines, first, delimiter, builder.width))


def _rows(lines: list[str], first: int, delimiter: str, width: int) -> Iterator[Row]:
    def cells(text: str) -> list[str]:
        found = _split(text, delimiter)
        names = _SPACED_NAME.findall(" ".join(found)) if delimiter == " " and len(found) > width else found
        return names if len(names) == width else found

    for number, line in enumerate(lines, first):
        if not line.strip(_BLANK):
            if delimiter in line.strip(" "):
                yield Row(number, "", [])
        elif _COMMENT.match(line):
            text = line.lstrip("#% ").rstrip("\n")
            yield Row(number, text, cells(text) or [""], is_comment=True)
        else:
            yield Row(number, line, cells(line.rstrip("\n")))


TEXT = Format("text", recognises=_is_text, read=_read)
