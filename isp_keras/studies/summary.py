"""The paper's tables from the runs of a study: one line for each shape and method, over its seeds."""

import itertools
import statistics
from collections.abc import Sequence
from pathlib import Path

from isp_keras.methods import recipe
from isp_keras.methods.table import BASELINE
from isp_keras.result import method_label
from isp_keras.runs.stored import stored_result
from isp_keras.sources.scoring import relative_error, sampled_coefficients
from isp_keras.sources.shapes import as_source
from isp_keras.studies.presets import PUBLISHED
from isp_keras.studies.study import Row
from isp_keras.waves.grid import Grid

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
        "Steps": f"{recipe.STEPS:,}",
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
