"""The paper's tables from the runs of a study: one line for each shape and method, over its seeds.

The report of `reproduce`: one HTML page that holds its own pictures, with the parts beside it.
"""

import base64
import itertools
import statistics
from collections.abc import Callable, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from isp_keras import api
from isp_keras.data.simulate import Setup
from isp_keras.io import storage
from isp_keras.io.exports import write_figure
from isp_keras.methods.registry import BASELINE, METHODS, colours
from isp_keras.methods.spectral_network import PAPER
from isp_keras.physics.grid import Grid
from isp_keras.result import method_label
from isp_keras.runs.figures import optional_figure
from isp_keras.runs.folder import package_versions, stored_result
from isp_keras.settings import PAPER_STEPS
from isp_keras.sources.metrics import relative_error, sampled_coefficients
from isp_keras.sources.phantoms import as_source
from isp_keras.studies.experiments import PUBLISHED
from isp_keras.studies.study import Row
from isp_keras.studies.tables import write_csv, write_latex

BY_FFT = "By FFT"
_HEADINGS = ("Source", "Method", "E_Fourier", "Range", BY_FFT, "Seeds", "Steps", "Time (s)")


def summarise(folder: Path, rows: Sequence[Row], shortened: bool) -> list[Row]:
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["shape"], row["method"]), []).append(row)
    summary = []
    for (shape, method), group in groups.items():
        errors, published = [row["fourier_error"] for row in group], PUBLISHED.get(shape)
        by_fft = [_error_by_fft(folder, row) for row in group] if published and published.truth_by_fft else []
        summary.append(
            {
                "shape": shape,
                "method": method,
                "departures": group[0]["departures"],
                "fourier_error_median": statistics.median(errors),
                "fourier_error_min": min(errors),
                "fourier_error_max": max(errors),
                "fourier_error_by_fft_median": statistics.median(by_fft) if by_fft else None,
                "seeds": len(group),
                "steps_median": statistics.median_low(row["steps_taken"] for row in group),
                "seconds_median": statistics.median(row["solve_seconds"] for row in group),
                "published_fourier_error": published.fourier_error if published else None,
                "published_seconds": published.seconds if published else None,
                "form": "quick" if shortened else "full",
            }
        )
    return summary


def _error_by_fft(folder: Path, row: Row) -> float:
    result = stored_result(folder / row["folder"])
    grid = Grid(tuple(result.settings["centre"]), result.settings["rho"], result.settings["grid"])
    return relative_error(result.coefficients, sampled_coefficients(as_source(row["shape"]), grid, result.indices))


def columns(lines: Sequence[Row]) -> dict[str, list[str]]:
    """The printed table by heading, with the published row first for each shape. Empty columns are left out."""
    rows = []
    for shape, group in itertools.groupby(lines, key=lambda line: line["shape"]):
        rows += [_published_cells(shape)] if shape in PUBLISHED else []
        rows += [_cells(line) for line in group]
    every = {heading: [row.get(heading, "") for row in rows] for heading in _HEADINGS}
    return {heading: cells for heading, cells in every.items() if any(cells)}


def _published_cells(shape: str) -> dict[str, str]:
    published = PUBLISHED[shape]
    return {
        "Source": shape,
        "Method": "published",
        BY_FFT if published.truth_by_fft else "E_Fourier": f"{published.fourier_error:.2%}",
        "Steps": f"{PAPER_STEPS:,}",
        "Time (s)": f"{published.seconds:g}",
    }


def _cells(line: Row) -> dict[str, str]:
    by_fft, seconds = line["fourier_error_by_fft_median"], line["seconds_median"]
    spread = f"{100 * line['fourier_error_min']:.1f}–{line['fourier_error_max']:.1%}"
    return {
        "Source": line["shape"],
        "Method": method_label(line),
        "E_Fourier": f"{line['fourier_error_median']:.1%}",
        "Range": spread if line["seeds"] > 1 else "",
        BY_FFT: "" if by_fft is None else f"{by_fft:.1%}",
        "Seeds": str(line["seeds"]),
        "Steps": f"{line['steps_median']:,}",
        "Time (s)": f"{seconds:.2f}" if seconds < 1 else f"{seconds:.1f}",
    }


def findings(summary: Sequence[Row]) -> list[str]:
    by_method: dict[str, list[Row]] = {}
    for line in summary:
        by_method.setdefault(line["method"], []).append(line)
    baseline = {line["shape"]: line["fourier_error_median"] for line in by_method.pop(BASELINE.name, [])}
    found = []
    for every in by_method.values():
        lines = [line for line in every if line["shape"] in baseline]
        wins = sum(line["fourier_error_median"] < baseline[line["shape"]] for line in lines)
        known = [line for line in lines if line["published_fourier_error"]]
        below = sum(line["fourier_error_median"] < line["published_fourier_error"] for line in known)
        against_paper = f", and below the published figure on {below} of {len(known)}" if known else ""
        against_baseline = f"below least squares on {wins} of {len(lines)} sources"
        found.append(f"Median error of “{method_label(every[0])}”: {against_baseline}{against_paper}.")
    return found


_FFT_NOTE = f"E_Fourier is against exact coefficients, and {BY_FFT} against the sampled source's, as in the paper."
# The figures of a run that the paper has too.
_CAPTIONS = {
    "coefficients": "True and predicted Fourier coefficients.",
    "sources": "The true source, the reconstruction and least squares, on one colour scale.",
    "iso_surfaces": "The surfaces of the true source and of the reconstruction.",
    "convergence": "The error and the loss during training.",
}


def write_report(folder: Path, rows: Sequence[Row], shortened: bool) -> None:
    finished = [row for row in rows if row["status"] == "finished"]
    summary = summarise(folder, finished, shortened)
    banner, tables = _banner(finished) if shortened else "", []
    for n in (2, 3):
        part = [line for line in summary if as_source(line["shape"]).dimension == n]
        if part:
            table = columns(part)
            notes = [f"Relative error and time in {n}D: medians over seeds, at {Setup.noise:.0%} noise."]
            notes += [_FFT_NOTE] if BY_FFT in table else []
            caption, cells = " ".join([*notes, banner]).strip(), list(zip(*table.values(), strict=True))
            write_csv(folder / "tables" / f"table_{n}d.csv", part)
            write_latex(folder / "tables" / f"table_{n}d.tex", list(table), cells, caption)
            tables.append({"caption": caption, "header": list(table), "rows": cells})

    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            banner=banner,
            methods=[METHODS[name] for name in dict.fromkeys(row["method"] for row in rows) if name in METHODS],
            tables=tables,
            findings=findings(summary),
            sections=_sections(folder, finished, shortened),
            unfinished=[row for row in rows if row["status"] != "finished"],
            warned=[row for row in finished if row["message"]],
            versions=package_versions(),
        )
    )
    storage.write_bytes(folder / "report.html", page.encode())


def _banner(rows: Sequence[Row]) -> str:
    """How many steps each network took in each dimension, beside its full length."""
    lengths: dict[str, dict[int, int]] = {}
    for row in rows:
        if "steps" in row:
            lengths.setdefault(row["method"], {})[as_source(row["shape"]).dimension] = row["steps"]
    parts = []
    for name, steps in lengths.items():
        training, taken = METHODS[name].training, " and ".join(f"{steps[n]:,} steps in {n}D" for n in sorted(steps))
        assert training is not None
        parts.append(f"{name} took {taken}, where a full run takes {training.full:,}")
    said = f"Quick form: {'; '.join(parts)}." if parts else "Quick form."
    return f"{said} These are not the paper's experiments."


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
            row["method"]: stored_result(folder / row["folder"])
            for row in rows
            if (row["shape"], row["seed"]) == (shape, seed)
        }
        method = PAPER.name if PAPER.name in results else next(iter(results))
        run = f"Method “{method_label(results[method].metrics, detailed=True)}”, seed {seed}."
        for name, make in run_figures(results[method]).items():
            if name in _CAPTIONS:
                add(shape, f"{shape}_{name}", f"{_CAPTIONS[name]} {run}", partial(make, results[method]))
        add(shape, f"{shape}_methods", f"Each method with its E_Fourier, seed {seed}.", partial(plots.compare, results))
        for result in results.values():
            is_flat = result.source.ndim == 2
            if result.outline and (is_flat or result is not results[method]):
                draw = plots.outline if is_flat else plots.iso_surfaces
                caption = f"The edges that “{method_label(result.metrics)}” finds, and the true ones, seed {seed}."
                add(shape, f"{shape}_outline", caption, partial(draw, result))
    return sections
