"""The numbers in cells, as people, spreadsheets and solvers write them."""

import math
import re
from collections.abc import Sequence

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "i": "j", "d": "e", ",": ".", "*": None, "'": None})
_SPACE_IN_NUMBER = re.compile(r"\s*([+-])\s*")
_GAP = re.compile(r"|na|#?n/a|null|none|<na>|\(?[+-]?nan[\s\d.ij*+-]*(nan[ij])?\)?", re.IGNORECASE)


def number(cell: str) -> complex | None:
    """Reads 1.5, 1,5, 1.5D-3, 1+2i, 1 + 2j and (1+2j). An empty cell, NaN, NA and their like give NaN."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if _GAP.fullmatch(cell):
            return math.nan
    text = cell.lower().translate(_SPELLINGS)
    text = (_SPACE_IN_NUMBER.sub(r"\1", text) if " " in text else text).replace("+-", "-")
    # Python reads (5) as 5, but a spreadsheet means −5.
    if not any(map(str.isdigit, text)) or ("(" in text and "j" not in text):
        return None
    try:
        return complex(text)
    except ValueError:
        return None


def is_gap(cell: str) -> bool:
    return bool(_GAP.fullmatch(cell))


def is_number(cell: str) -> bool:
    return not is_gap(cell) and number(cell) is not None


def is_text(cell: str) -> bool:
    return number(cell) is None


def filled(cells: Sequence[str]) -> int:
    """How many there are up to the last that is not empty."""
    return next((len(cells) - back for back, cell in enumerate(reversed(cells)) if cell), 0)
