"""Tables as CSV and LaTeX."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from isp_keras.io import storage

_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "%_&#${}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "–": "--"}
)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    # The mark tells spreadsheets that the warnings' ρ and ∂ are UTF-8.
    storage.write_bytes(path, text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")) else value


def write_latex(path: Path, header: Sequence[str], rows: Sequence[Sequence[str]], caption: str) -> None:
    head, *body = (" & ".join(cell.translate(_LATEX) for cell in cells) + r" \\" for cells in (header, *rows))
    lines = [
        r"\begin{table}",
        r"\centering",
        # Small and tight enough for the text of a plain article.
        r"\scriptsize\setlength{\tabcolsep}{3.5pt}",
        rf"\begin{{tabular}}{{ll{'r' * (len(header) - 2)}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
        rf"\caption{{{caption.translate(_LATEX)}}}",
        r"\end{table}",
    ]
    storage.write_bytes(path, "\n".join(lines).encode() + b"\n")
