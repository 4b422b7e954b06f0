"""The text format: a table of numbers in CSV or a similar form, as people, spreadsheets and solvers write it.

This module detects the encoding and the delimiter, and splits the lines into cells. `table_parser` interprets them.
"""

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
from isp_keras.io.storage import damaged_file_error, opening
from isp_keras.io.table_parser import HEAD_LINES, SAMPLE_LINES, Row, TableBuilder, infer_min_numbers, is_data
from isp_keras.io.tables import is_text
from isp_keras.utils.progress import task_bar

# A tie goes to the earlier delimiter. The comma is last, because beside any other it may be the decimal mark.
_DELIMITERS = ("\t", ";", "|", " ", ",")
# A line that has only these characters is blank.
_BLANK_CHARACTERS = ' \t\n\xa0,;|"'
# The start of a comment line. A spreadsheet's #N/A or #DIV/0! is a bad cell, and not a comment.
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")
# A column name that contains spaces in a space-delimited file, such as COMSOL's "u (Pa) @ freq=1 kHz".
_SPACED_NAME = re.compile(r"\S+(?:\s[(\[][^)\]]*[)\]])?(?:\s@\s(?:\d+:\s)?\S+(?:\s[kMG]?Hz)?(?:(?<=,)\s\S+)*)?")
# Number of bytes inspected to detect a file's encoding, and of characters in each line to detect its delimiter.
_SNIFF_LENGTH = 2000
# Fraction of zero bytes above which a file is taken for UTF-16. ASCII characters make half of its bytes zero, all at
# even or all at odd offsets.
_UTF16_ZERO_FRACTION = 0.4
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The name under which `_decode_as_latin1` is registered as a handler of decoding errors.
_LATIN1_FALLBACK = "isp_keras.or_latin"
_MEGABYTE = 2**20


def _decode_as_latin1(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that are not valid UTF-8 as Latin-1.

    Numbers are ASCII in every legacy code page, so a wrong guess can only garble names.
    """
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error(_LATIN1_FALLBACK, _decode_as_latin1)


def _wide_encoding(raw: bytes) -> str | None:
    """Detect UTF-16 or UTF-32 from a byte-order mark, or UTF-16 from its zero bytes. Return None for anything else."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:_SNIFF_LENGTH]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > _UTF16_ZERO_FRACTION * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decoded_head(raw: bytes) -> str:
    """Decode the first bytes of a text file, which may end within a character."""
    return raw.decode(_wide_encoding(raw) or "utf-8", "replace").replace("\ufeff", "")


def _is_text_file(path: Path, raw: bytes) -> bool:
    return _wide_encoding(raw) is not None or b"\0" not in raw.rstrip(b"\0")


def read_table(path: Path) -> Contents:
    """Return the table in a text file."""
    batches, head = _line_batches(path), list[str]()
    for lines in batches:
        head += lines
        if len(head) >= HEAD_LINES:
            break
    sample = list(itertools.islice((x for x in head if x.strip(_BLANK_CHARACTERS)), HEAD_LINES))
    sample = [line for line in sample if not _COMMENT.match(line)][-SAMPLE_LINES:]
    try:
        delimiter = _detect_delimiter(sample)
        builder, first_line = TableBuilder(path, "", [_split(line, delimiter) for line in sample]), 1
        for lines in itertools.chain([head], batches):
            _add_batch(builder, lines, first_line, delimiter)
            first_line += len(lines)
    except csv.Error as error:
        raise InputError(f"{path} holds no table of numbers ({error}); see docs/formats.md for what is read") from error
    if not builder.has_data:
        raise InputError(f"{path} holds no table of numbers; see docs/formats.md for what is read")
    return builder.finish()


def _line_batches(path: Path) -> Iterator[list[str]]:
    """Yield a file's decoded lines, about a megabyte at a time."""
    with opening(path), path.open("rb") as raw:
        size = path.stat().st_size
        limits.require_at_most(size, limits.TEXT_BYTES, f"the size of {path} in bytes", "use .npz or .mat")
        wide = _wide_encoding(raw.peek(_SNIFF_LENGTH))
        file = io.TextIOWrapper(raw, wide or "utf-8", "strict" if wide else _LATIN1_FALLBACK)
        with file, task_bar(f"reading {path.name}", size // _MEGABYTE, "MB") as bar:
            try:
                while lines := file.readlines(_MEGABYTE):
                    # Old programs pad the end of a file with NUL or Ctrl-Z. Any other line ends in a newline, and is
                    # not affected.
                    lines[-1] = lines[-1].rstrip("\0\x1a")
                    if any("\0" in line for line in lines):
                        raise damaged_file_error(path, "it has zero bytes among its text")
                    yield [line.replace("\ufeff", "") for line in lines]
                    bar.update(raw.tell() // _MEGABYTE - bar.n)
            except UnicodeError as error:
                raise damaged_file_error(path, error) from error


def _split(line: str, delimiter: str) -> list[str]:
    """Split a line into cells, respecting double quotes. A space as the delimiter stands for any run of whitespace."""
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    if delimiter == " ":
        line = " ".join(line.split())
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _detect_delimiter(sample: list[str]) -> str:
    """Choose the delimiter that maximises the fraction of numeric cells, summed over the sample's data rows."""
    splits = {delimiter: [_split(line[:_SNIFF_LENGTH], delimiter) for line in sample] for delimiter in _DELIMITERS}
    min_numbers = infer_min_numbers(itertools.chain(*splits.values()))

    def score(delimiter: str) -> float:
        rows = ([cell.strip("()") for cell in row if cell] for row in splits[delimiter] if is_data(row, min_numbers))
        return sum(1 - sum(map(is_text, row)) / len(row) for row in rows)

    return max(splits, key=score)


def _add_batch(builder: TableBuilder, lines: list[str], first_line: int, delimiter: str) -> None:
    # Try NumPy first, which is several times faster if the batch has nothing but plain numbers.
    if builder.has_data and lines[0].strip():
        with suppress(ValueError):
            block = np.loadtxt(lines, delimiter=delimiter.strip(" ") or None, comments=None, ndmin=2)
            if block.shape == (len(lines), builder.width):
                with_point = (number for number, line in enumerate(lines, first_line) if "." in line)
                return builder.add_numbers(block, first_line + np.arange(len(lines)), next(with_point, 0))
    builder.add(_split_rows(lines, first_line, delimiter, builder.width))


def _split_rows(lines: list[str], first_line: int, delimiter: str, width: int) -> Iterator[Row]:
    def cells_of(text: str) -> list[str]:
        cells = _split(text, delimiter)
        if len(cells) <= width:
            return cells
        # Too many cells may be a header whose names contain the delimiter: within brackets, or as single spaces.
        candidates = [re.split(rf"\s*{re.escape(delimiter)}\s*(?![^()\[\]]{{0,99}}[)\]])", text.strip())]
        if delimiter == " ":
            candidates = [_SPACED_NAME.findall(" ".join(cells)), re.split(r"\s{2,}", text.strip()), *candidates]
        return next((names for names in candidates if len(names) == width and is_text(names[0])), cells)

    for number, line in enumerate(lines, first_line):
        if not line.strip(_BLANK_CHARACTERS):
            # A blank line is skipped, but one with delimiters is a row of empty cells.
            if delimiter in line.strip(" "):
                yield Row(number, "", [])
        elif _COMMENT.match(line):
            text = line.lstrip("#% ").rstrip("\n")
            yield Row(number, text, cells_of(text) or [""], is_comment=True)
        else:
            yield Row(number, line, cells_of(line.rstrip("\n")))


TEXT = Format("text", recognises=_is_text_file, read=read_table)
