"""The report of `isp-keras reproduce`: the paper's tables and figures on one self-contained HTML page.

The page is rendered from the template report.html. The tables are also saved as CSV and LaTeX, and the figures as PNG
and PDF.
"""

import base64
import itertools
import statistics
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2

from isp_keras import api
from isp_keras.data.simulate import Setup
from isp_keras.io import storage
from isp_keras.io.exports import write_figure
from isp_keras.methods.best import BEST
from isp_keras.methods.levelset.method import LEVELSET
from isp_keras.methods.registry import BASELINE, METHODS, colours
from isp_keras.methods.spectral_network import PAPER
from isp_keras.physics.grid import Grid
from isp_keras.result import method_label
from isp_keras.runs.figures import optional_figure
from isp_keras.runs.folder import package_versions, stored_result
from isp_keras.settings import PAPER_STEPS
from isp_keras.sources.metrics import relative_error, sampled_coefficients
from isp_keras.sources.phantoms import PAPER_SHAPES, as_source
from isp_keras.studies.experiments import PUBLISHED
from isp_keras.studies.study import Row
from isp_keras.studies.tables import write_csv, write_latex
from isp_keras.utils.progress import tracked

# Heading of the column that gives E_Fourier against the FFT of the sampled source, instead of the exact coefficients.
_BY_FFT = "By FFT"
# Heading of the column that gives the relative L² error on the grid.
_L2 = "L² error"
# The columns of a printed table, in order.
_HEADINGS = ("Source", "Method", "E_Fourier", "Range", _BY_FFT, _L2, "Seeds", "Steps", "Time (s)")
# The columns of the table of image quality, for which the first table has no room.
_QUALITY_HEADINGS = ["Source", "Method", _L2, "PSNR (dB)", "SSIM"]
# Added to the caption of every table.
_ERRORS_NOTE = f"E_Fourier covers only the lowest Fourier modes, whereas the {_L2} covers the whole image."
# Added to the caption of a table that has the FFT column.
_FFT_NOTE = (
    f"E_Fourier is measured against the exact coefficients, and “{_BY_FFT}” against the FFT of the sampled source, "
    "as in the paper."
)
# Shown with any level-set result on the paper's shapes, which favour that method.
_LEVELSET_CAVEAT = (
    f"“{LEVELSET.name}” is a parametric level-set fit, and its steps are annealing moves. All seven of the paper's "
    "shapes lie exactly in its model class, and two of its penalties were tuned on the kite and the square with a "
    "hole, so expect larger errors on other sources."
)
# Added to that caveat for the method that runs the level-set fit as one of its priors.
_BEST_CAVEAT = f"The same holds for “{BEST.name}”, which includes that fit."
# Captions of those figures of a run that also appear in the paper. The report leaves out a run's other figures.
_CAPTIONS = {
    "coefficients": "True and predicted Fourier coefficients.",
    "sources": "The true source, the reconstruction and least squares, on one colour scale.",
    "errors": "The reconstruction minus the true source, and both along a line.",
    "iso_surfaces": "The surfaces of the true source and of the reconstruction.",
    "convergence": "The errors and the loss against the step.",
}
# Added to the caption of the sources in 3D.
_VIEWS_NOTE = "Cross-sections are on the left, and maximum-intensity projections on the right."


def write_report(folder: Path, rows: Sequence[Row], quick: bool) -> None:
    """Write report.html, tables/ and figures/ in the folder of a study.

    Parameters
    ----------
    folder : Path
        The study's folder, which holds its runs.
    rows : sequence of dict
        The rows of the study's table, in the order in which to present them.
    quick : bool
        Whether the user asked for the quick form. A shortened run also marks the page as such, and marks the lines of
        the tables and the figures that show it.
    """
    finished = [row for row in rows if row["status"] == "finished"]
    summary = _summarise(folder, finished)
    quick = quick or any(map(_is_shortened, finished))
    banner = _banner(finished, quick)
    tables = []
    for n in (2, 3):
        lines = [line for line in summary if as_source(line["shape"]).dimension == n]
        if lines:
            table = _table_columns(lines)
            notes = [f"Relative errors and time in {n}D: medians over seeds, at {Setup.noise:.0%} noise.", _ERRORS_NOTE]
            notes += [_FFT_NOTE] if _BY_FFT in table else []
            caption = " ".join([*notes, banner]).strip()
            write_csv(folder / "tables" / f"table_{n}d.csv", lines)
            quality_caption = f"Image quality in {n}D: medians over seeds, on the whole grid. {banner}".strip()
            for name, header, cells, text in (
                ("table", list(table), list(zip(*table.values(), strict=True)), caption),
                ("quality", _QUALITY_HEADINGS, [_quality_cells(line) for line in lines], quality_caption),
            ):
                # The page states the caveat once, but a LaTeX table is read without the page.
                latex_caption = f"{text} {_levelset_caveat(lines)}".strip()
                write_latex(folder / "tables" / f"{name}_{n}d.tex", header, cells, latex_caption)
                tables.append({"caption": text, "header": header, "rows": cells})

    template = resources.files(__package__).joinpath("report.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True, trim_blocks=True)
        .from_string(template)
        .render(
            quick=quick,
            banner=banner,
            methods=[METHODS[name] for name in dict.fromkeys(row["method"] for row in rows) if name in METHODS],
            tables=tables,
            findings=_findings(summary),
            caveat=_levelset_caveat(summary),
            sections=_figure_sections(folder, finished),
            unfinished=[row for row in rows if row["status"] != "finished"],
            warned=[row for row in finished if row["message"]],
            versions=package_versions(),
        )
    )
    storage.write_bytes(folder / "report.html", page.encode())


def _full_steps(row: Row) -> int | None:
    """Return the length of a full run of the row's method, or None if the study left the length to the method."""
    training = METHODS[row["method"]].training if "steps" in row else None
    return training.full if training else None


def _is_shortened(row: Row) -> bool:
    full = _full_steps(row)
    return full is not None and row["steps"] < full


def _summarise(folder: Path, rows: Sequence[Row]) -> list[Row]:
    """Aggregate the runs over their seeds, giving one line of the CSV tables for each shape and method."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["shape"], row["method"]), []).append(row)
    summary = []
    for (shape, method), group in groups.items():
        fourier_errors = [row["fourier_error"] for row in group]
        l2_errors = [row["l2_error"] for row in group]
        published = PUBLISHED.get(shape)
        by_fft = [_error_by_fft(folder, row) for row in group] if published and published.truth_by_fft else []
        summary.append(
            {
                "shape": shape,
                "method": method,
                "departures": group[0]["departures"],
                "fourier_error_median": statistics.median(fourier_errors),
                "fourier_error_min": min(fourier_errors),
                "fourier_error_max": max(fourier_errors),
                "fourier_error_by_fft_median": statistics.median(by_fft) if by_fft else None,
                "seeds": len(group),
                "steps_median": statistics.median_low(row["steps_taken"] for row in group),
                "seconds_median": statistics.median(row["solve_seconds"] for row in group),
                "published_fourier_error": published.fourier_error if published else None,
                "published_seconds": published.seconds if published else None,
                "form": "quick" if _is_shortened(group[0]) else "full",
                "l2_error_median": statistics.median(l2_errors),
                "l2_error_min": min(l2_errors),
                "l2_error_max": max(l2_errors),
                "psnr_median": statistics.median(row["psnr"] for row in group),
                "ssim_median": statistics.median(row["ssim"] for row in group),
            }
        )
    return summary


def _error_by_fft(folder: Path, row: Row) -> float:
    """Return a run's E_Fourier against the FFT of the sampled source, which is how the paper scores some shapes."""
    result = stored_result(folder / row["folder"])
    grid = Grid(tuple(result.settings["centre"]), result.settings["rho"], result.settings["grid"])
    return relative_error(result.coefficients, sampled_coefficients(as_source(row["shape"]), grid, result.indices))


def _table_columns(lines: Sequence[Row]) -> dict[str, list[str]]:
    """Format summary lines as columns by heading, with each shape's published result first and no empty column."""
    rows = []
    for shape, group in itertools.groupby(lines, key=lambda line: line["shape"]):
        rows += [_published_cells(shape)] if shape in PUBLISHED else []
        rows += [_method_cells(line) for line in group]
    columns = {heading: [row.get(heading, "") for row in rows] for heading in _HEADINGS}
    return {heading: cells for heading, cells in columns.items() if any(cells)}


def _published_cells(shape: str) -> dict[str, str]:
    published = PUBLISHED[shape]
    return {
        "Source": shape,
        "Method": "published",
        _BY_FFT if published.truth_by_fft else "E_Fourier": f"{published.fourier_error:.2%}",
        "Steps": f"{PAPER_STEPS:,}",
        "Time (s)": f"{published.seconds:g}",
    }


def _method_cells(line: Row) -> dict[str, str]:
    by_fft, seconds = line["fourier_error_by_fft_median"], line["seconds_median"]
    spread = f"{100 * line['fourier_error_min']:.1f}–{line['fourier_error_max']:.1%}"
    return {
        "Source": line["shape"],
        "Method": method_label(line),
        "E_Fourier": f"{line['fourier_error_median']:.1%}",
        "Range": spread if line["seeds"] > 1 else "",
        _BY_FFT: "" if by_fft is None else f"{by_fft:.1%}",
        _L2: f"{line['l2_error_median']:.1%}",
        "Seeds": str(line["seeds"]),
        "Steps": f"{line['steps_median']:,}",
        "Time (s)": f"{seconds:.2f}" if seconds < 1 else f"{seconds:.1f}",
    }


def _quality_cells(line: Row) -> tuple[str, ...]:
    scores = f"{line['l2_error_median']:.1%}", f"{line['psnr_median']:.1f}", f"{line['ssim_median']:.3f}"
    return line["shape"], method_label(line), *scores


def _findings(summary: Sequence[Row]) -> list[str]:
    """Describe for each method on how many sources it beats the baseline and the paper, by each measure of error."""
    by_method: dict[str, list[Row]] = {}
    for line in summary:
        by_method.setdefault(line["method"], []).append(line)
    baseline = {line["shape"]: line for line in by_method.pop(BASELINE.name, [])}
    findings = []
    for method_lines in by_method.values():
        lines = [line for line in method_lines if line["shape"] in baseline]
        fourier_wins, l2_wins = (
            sum(line[error] < baseline[line["shape"]][error] for line in lines)
            for error in ("fourier_error_median", "l2_error_median")
        )
        # The paper reports E_Fourier only.
        published = [line for line in lines if line["published_fourier_error"]]
        published_wins = sum(line["fourier_error_median"] < line["published_fourier_error"] for line in published)
        against_paper = f", and below the published figure on {published_wins} of {len(published)}" if published else ""
        findings.append(
            f"The median E_Fourier of “{method_label(method_lines[0])}” is below that of least squares on "
            f"{fourier_wins} of {len(lines)} sources{against_paper}. "
            f"Its median {_L2} is below that of least squares on {l2_wins} of {len(lines)}."
        )
    return findings


def _levelset_caveat(summary: Sequence[Row]) -> str:
    """Return the caveat on level-set results for the paper's shapes, or "" if the summary has no such result."""
    methods = {line["method"] for line in summary if line["shape"] in PAPER_SHAPES}
    if BEST.name in methods:
        return f"{_LEVELSET_CAVEAT} {_BEST_CAVEAT}"
    return _LEVELSET_CAVEAT if LEVELSET.name in methods else ""


def _banner(rows: Sequence[Row], quick: bool) -> str:
    """Return the notice that lists the runs whose length is not the full one, or "" for a study in its full form."""
    lengths: dict[tuple[str, int], dict[int, int]] = {}
    for row in rows:
        full = _full_steps(row)
        if full is not None and row["steps"] != full:
            lengths.setdefault((row["method"], full), {})[as_source(row["shape"]).dimension] = row["steps"]
    if not lengths:
        return "Quick form, but every run has its full length." if quick else ""
    parts = []
    for (name, full), steps in lengths.items():
        taken = " and ".join(f"{steps[n]:,} steps in {n}D" for n in sorted(steps))
        parts.append(f"method “{name}” took {taken}, where a full run takes {full:,}")
    return f"{'Quick form' if quick else 'Longer runs'}: {'; '.join(parts)}. These are not the paper's experiments."


def _figure_sections(folder: Path, rows: Sequence[Row]) -> dict[str, list[dict[str, str]]]:
    """Draw and save the figures, and return their captions and base64-encoded PNG images by section title."""
    from isp_keras import plots
    from isp_keras.plots.run import run_figures
    from isp_keras.plots.studies import errors_by_setting

    sections: dict[str, list[dict[str, str]]] = {}

    def add(section: str, name: str, caption: str, make: Callable[[], Any], shown: Iterable[Row] = ()) -> None:
        with optional_figure(name):
            figure, path = make(), folder / "figures" / f"{name}.png"
            if shortened := dict.fromkeys(row["method"] for row in shown if _is_shortened(row)):
                figure.supxlabel(f"quick form, with shortened runs of: {', '.join(shortened)}", fontsize=8, color="0.4")
            write_figure(path, figure)
            sections.setdefault(section, []).append(
                {"caption": caption, "png": base64.b64encode(path.read_bytes()).decode()}
            )
            write_figure(path.with_suffix(".pdf"), figure)

    if rows:
        add(
            "Accuracy",
            "errors",
            "Every method on every source.",
            lambda: errors_by_setting(rows, "shape", ["method"], colours()),
            rows,
        )
    caption = "The kite, and the imaging function of its noisy data: a first estimate of its position and shape."
    add("Imaging and kernel", "imaging", caption, lambda: plots.imaging(api.simulate("kite"), "kite"))
    add("Imaging and kernel", "kernel", "The kernel's coefficients decay beyond the circle |j| = kR/π.", plots.kernel)
    shapes = dict.fromkeys(row["shape"] for row in rows)
    for shape in tracked(shapes, "drawing the report's figures", len(shapes), "shape"):
        # Show the first seed. Showing the best one would use the true source to select results, and flatter the method.
        seed = next(row["seed"] for row in rows if row["shape"] == shape)
        runs = {row["method"]: row for row in rows if (row["shape"], row["seed"]) == (shape, seed)}
        results = {method: stored_result(folder / row["folder"]) for method, row in runs.items()}
        # Only one method gets the figures of a whole run.
        featured = PAPER.name if PAPER.name in results else next(iter(results))
        run_label = f"Method “{method_label(results[featured].metrics, detailed=True)}”, seed {seed}."
        for name, make in run_figures(results[featured]).items():
            if name in _CAPTIONS:
                views = _VIEWS_NOTE if make is plots.sources and results[featured].source.ndim == 3 else ""
                caption = " ".join(filter(None, [_CAPTIONS[name], views, run_label]))
                add(shape, f"{shape}_{name}", caption, partial(make, results[featured]), [runs[featured]])
        caption = f"Each method with its errors, seed {seed}."
        add(shape, f"{shape}_methods", caption, partial(plots.compare, results), runs.values())
        for method, result in results.items():
            is_2d = result.source.ndim == 2
            # In 3D, the surfaces of the featured method have already been drawn above.
            if result.outline and (is_2d or result is not results[featured]):
                draw = plots.outline if is_2d else plots.iso_surfaces
                caption = f"The edges that “{method_label(result.metrics)}” finds, and the true ones, seed {seed}."
                add(shape, f"{shape}_outline", caption, partial(draw, result), [runs[method]])
    return sections
