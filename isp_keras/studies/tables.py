"""Tables as CSV and LaTeX."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from isp_keras.files import storage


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
    escapes = str.maketrans({"%": r"\%", "_": r"\_", "&": r"\&", "–": "--"})
    head, *body = (" & ".join(cells).translate(escapes) + r" \\" for cells in (header, *rows))
    lines = [
        r"\begin{table}",
        r"\centering",
        rf"\begin{{tabular}}{{ll{'r' * (len(header) - 2)}}}",
        r"\hline",
        head,
        r"\hline",
        *body,
        r"\hline",
        r"\end{tabular}",
        rf"\caption{{{caption.translate(escapes)}}}",
        r"\end{table}",
    ]
    storage.write_bytes(path, "\n".join(lines).encode() + b"\n")
