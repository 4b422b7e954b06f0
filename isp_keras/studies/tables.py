"""Writing tables as CSV and LaTeX."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from isp_keras.io import storage

_LATEX_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "%_&#${}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"–": "--", "“": "``", "”": "''", "²": "$^2$"}
    | {"<": "$<$", ">": "$>$", "|": "$|$"}
)

# Names that are set as mathematics, after their escaping.
_LATEX_SYMBOLS = {r"E\_Fourier": r"$E_\mathrm{Fourier}$", "L$^2$": "$L^2$"}
# A longer table continues in another float, so that it cannot run off the page.
_MAX_LATEX_ROWS = 48


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows as CSV, with a column for every key that occurs in any row."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows({name: _escape_formula(value) for name, value in row.items()} for row in rows)
    # A byte order mark tells spreadsheets that characters such as the ρ and ∂ in warnings are UTF-8.
    storage.write_bytes(path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _escape_formula(value: Any) -> Any:
    """Prefix an apostrophe to text that a spreadsheet would otherwise evaluate as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def write_latex(
    path: Path, header: Sequence[str], rows: Sequence[Sequence[str]], caption: str, text_columns: int = 2
) -> None:
    """Write plain-text cells as a LaTeX table that needs no package. The first `text_columns` are aligned left."""
    head, *body = (" & ".join(map(_escape_latex, cells)) + r" \\" for cells in (header, *rows))
    alignment, lines = "l" * text_columns + "r" * (len(header) - text_columns), []
    for start in range(0, len(body), _MAX_LATEX_ROWS):
        lines += [
            r"\begin{table}",
            r"\centering",
            # The report's table of nine columns just fits the text width of LaTeX's article class.
            r"\scriptsize\setlength{\tabcolsep}{1.5pt}",
            r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}" + alignment + "@{}}",
            r"\hline",
            head,
            r"\hline",
            *body[start : start + _MAX_LATEX_ROWS],
            r"\hline",
            r"\end{tabular*}",
            rf"\caption{{{'Continued.' if start else _escape_latex(caption)}}}",
            r"\end{table}",
        ]
    storage.write_bytes(path, "\n".join(lines).encode() + b"\n")


def _escape_latex(text: str) -> str:
    text = text.translate(_LATEX_ESCAPES)
    for name, symbol in _LATEX_SYMBOLS.items():
        text = text.replace(name, symbol)
    return text
