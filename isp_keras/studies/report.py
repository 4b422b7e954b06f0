"""The report of `reproduce`: one HTML page that holds its own pictures, with the parts beside it."""

import base64
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from isp_keras import api
from isp_keras.files import storage
from isp_keras.files.exports import write_figure
from isp_keras.files.results import read_result
from isp_keras.methods.paper import PAPER
from isp_keras.methods.table import BASELINE, METHODS, colours
from isp_keras.runs.figures import optional_figure
from isp_keras.runs.folder import package_versions
from isp_keras.sources.shapes import as_source
from isp_keras.studies.presets import PUBLISHED
from isp_keras.studies.study import Row
from isp_keras.studies.tables import write_csv, write_latex

_HEADER = ("Source", "Method", "E_Fourier", "Range", "Seeds", "Time (s)", "Published", "Published time (s)")
_SHORTENED = "Quick form: training was shortened, so these are not the paper's experiments."
_CAPTIONS = {
    "coefficients": "True and predicted Fourier coefficients.",
    "sources": "The true source, the reconstruction and least squares, on one colour scale.",
    "iso_surfaces": "Iso-surfaces at 30% of the peak.",
    "convergence": "The error and the loss during training.",
}


def write_report(folder: Path, rows: Sequence[Row], shortened: bool) -> None:
    finished = [row for row in rows if row["status"] == "finished"]
    summary = _summarise(finished, shortened)
    banner, tables = _SHORTENED if shortened else "", []
    for n in (2, 3):
        part = [line for line in summary if as_source(line["shape"]).dimension == n]
        if part:
            caption = f"Relative error and time in {n}D: medians over seeds, at 10% noise. {banner}"
            cells = [_cells(line) for line in part]
            write_csv(folder / "tables" / f"table_{n}d.csv", part)
            write_latex(folder / "tables" / f"table_{n}d.tex", _HEADER, cells, caption.strip())
            tables.append({"caption": caption, "rows": cells})

    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            banner=banner,
            header=_HEADER,
            methods=[METHODS[name] for name in dict.fromkeys(row["method"] for row in rows) if name in METHODS],
            tables=tables,
            findings=_findings(summary),
            sections=_sections(folder, finished, shortened),
            unfinished=[row for row in rows if row["status"] != "finished"],
            warned=[row for row in finished if row["message"]],
            versions=package_versions(),
        )
    )
    storage.write_bytes(folder / "report.html", page.encode())


def _summarise(rows: Sequence[Row], shortened: bool) -> list[Row]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["shape"], row["method"]), []).append(row)
    summary = []
    for (shape, method), group in groups.items():
        errors, published = [row["fourier_error"] for row in group], PUBLISHED.get(shape)
        summary.append(
            {
                "shape": shape,
                "method": method,
                "fourier_error_median": statistics.median(errors),
                "fourier_error_min": min(errors),
                "fourier_error_max": max(errors),
                "seeds": len(group),
                "seconds_median": statistics.median(row["solve_seconds"] for row in group),
                "published_fourier_error": published.fourier_error if published else None,
                "published_seconds": published.seconds if published else None,
                "form": "quick" if shortened else "full",
            }
        )
    return summary


def _cells(line: Row) -> list[str]:
    published = line["published_seconds"] is not None
    return [
        line["shape"],
        line["method"],
        f"{line['fourier_error_median']:.1%}",
        f"{100 * line['fourier_error_min']:.1f}–{line['fourier_error_max']:.1%}",
        str(line["seeds"]),
        f"{line['seconds_median']:.{2 if line['seconds_median'] < 1 else 1}f}",
        f"{line['published_fourier_error']:.2%}" if published else "",
        f"{line['published_seconds']:g}" if published else "",
    ]


def _findings(summary: Sequence[Row]) -> list[str]:
    by_method: dict[str, list[Row]] = {}
    for line in summary:
        by_method.setdefault(line["method"], []).append(line)
    baseline = {line["shape"]: line["fourier_error_median"] for line in by_method.pop(BASELINE.name, [])}
    findings = []
    for method, every in by_method.items():
        lines = [line for line in every if line["shape"] in baseline]
        wins = sum(line["fourier_error_median"] < baseline[line["shape"]] for line in lines)
        known = [line for line in lines if line["published_fourier_error"]]
        below = sum(line["fourier_error_median"] < line["published_fourier_error"] for line in known)
        against_paper = f", and below the published figure on {below} of {len(known)}" if known else ""
        findings.append(
            f"Median error of “{method}”: below least squares on {wins} of {len(lines)} sources{against_paper}."
        )
    return findings


def _sections(folder: Path, rows: Sequence[Row], shortened: bool) -> dict[str, list[dict[str, str]]]:
    from isp_keras import plots
    from isp_keras.plots.run import run_figures
    from isp_keras.plots.studies import spread

    sections: dict[str, list[dict[str, str]]] = {}

    def add(section: str, name: str, caption: str, make: Callable[[], Any]) -> None:
        with optional_figure(name):
            figure, path = make(), folder / "figures" / f"{name}.png"
            if shortened:
                figure.supxlabel("quick form: shortened training", fontsize=8, color="0.4")
            write_figure(path, figure)
            sections.setdefault(section, []).append(
                {"caption": caption, "png": base64.b64encode(path.read_bytes()).decode()}
            )
            write_figure(path.with_suffix(".pdf"), figure)

    if rows:
        add("Accuracy", "errors", "Every method on every source.", lambda: spread(rows, "shape", ["method"], colours()))
    caption = "The kite, and the first estimate of its place and shape from noisy data."
    add("Imaging and kernel", "imaging", caption, lambda: plots.imaging(api.simulate("kite"), "kite"))
    add("Imaging and kernel", "kernel", "The kernel's coefficients fall off beyond the ring |j| = kR/π.", plots.kernel)
    for shape in dict.fromkeys(row["shape"] for row in rows):
        # The first seed, never the best: the truth scores results and does not pick them.
        seed = next(row["seed"] for row in rows if row["shape"] == shape)
        results = {
            row["method"]: read_result(folder / row["folder"])
            for row in rows
            if (row["shape"], row["seed"]) == (shape, seed)
        }
        method = PAPER.name if PAPER.name in results else next(iter(results))
        for name, make in run_figures(results[method]).items():
            add(
                shape,
                f"{shape}_{name}",
                f"{_CAPTIONS[name]} Method “{method}”, seed {seed}.",
                partial(make, results[method]),
            )
        add(shape, f"{shape}_methods", f"Each method with its E_Fourier, seed {seed}.", partial(plots.compare, results))
    return sections
