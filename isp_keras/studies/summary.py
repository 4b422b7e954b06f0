"""The summary of a sweep: the median and the range of each score over the seeds, as LaTeX and CSV."""

import statistics
from collections.abc import Sequence
from pathlib import Path

from isp_keras.result import SCORE_LABELS, method_label
from isp_keras.studies.study import Row
from isp_keras.studies.tables import write_csv, write_latex

# For each score: its unit in a heading, the factor that converts to that unit, and the number of decimals.
_FORMATS = {
    "fourier_error": (" (%)", 100, 1),
    "l2_error": (" (%)", 100, 1),
    "psnr": (" (dB)", 1, 1),
    "ssim": ("", 1, 3),
}
# The scores whose range the LaTeX table has room for.
_WITH_RANGE = ("fourier_error", "l2_error")


def write_summary(folder: Path, rows: Sequence[Row], varied: Sequence[str], scores: Sequence[str]) -> None:
    """Write summary.tex and summary.csv, with a line for each combination of settings other than the seed.

    Parameters
    ----------
    folder : Path
        Where to write them.
    rows : sequence of dict
        The rows of the sweep's table. Those that did not finish are counted, so that a table never hides a failure.
    varied : sequence of str
        The settings that vary in the sweep.
    scores : sequence of str
        The metrics to summarise.
    """
    settings = ["shape", *(name for name in varied if name not in ("shape", "method", "seed")), "method"]
    # Methods vary fastest, so that their results on the same data are adjacent.
    orders = [list(dict.fromkeys(row[name] for row in rows)) for name in settings]
    groups: dict[tuple[int, ...], list[Row]] = {}
    for row in rows:
        ranks = tuple(order.index(row[name]) for name, order in zip(settings, orders, strict=True))
        groups.setdefault(ranks, []).append(row)
    lines = [_summarise(groups[ranks], settings, scores) for ranks in sorted(groups)]
    write_csv(folder / "summary.csv", lines)

    header = [name.replace("_", " ").capitalize() if name != "k" else name for name in settings]
    header += [*(SCORE_LABELS[name] + _FORMATS[name][0] for name in scores), "Runs"]
    noise = "" if "noise" in varied else f" at {100 * rows[0]['noise']:g}% noise"
    caption = f"Medians over the seeds{noise}, with ranges in brackets. PSNR and SSIM cover the whole grid."
    cells = [_cells(line, settings, scores) for line in lines]
    write_latex(folder / "summary.tex", header, cells, caption, len(settings))


def _summarise(group: Sequence[Row], settings: Sequence[str], scores: Sequence[str]) -> Row:
    finished = [row for row in group if row["status"] == "finished"]
    line = {name: group[0][name] for name in settings}
    # A setting that has a column of its own needs no mark as a departure from the paper.
    departures = [name for row in finished for name in row["departures"].split() if name not in settings]
    line |= {"departures": " ".join(dict.fromkeys(departures)), "runs": len(group), "finished": len(finished)}
    for name in scores:
        values = [row[name] for row in finished if row[name] is not None]
        for statistic in (statistics.median, min, max):
            line[f"{name}_{statistic.__name__}"] = statistic(values) if values else None
    return line


def _cells(line: Row, settings: Sequence[str], scores: Sequence[str]) -> list[str]:
    cells = [method_label(line) if name == "method" else str(line[name]) for name in settings]
    for name in scores:
        if line[f"{name}_median"] is None:
            cells.append("–")
            continue
        _, factor, decimals = _FORMATS[name]
        median, low, high = (f"{factor * line[f'{name}_{each}']:.{decimals}f}" for each in ("median", "min", "max"))
        cells.append(f"{median} ({low}–{high})" if name in _WITH_RANGE and line["finished"] > 1 else median)
    return [*cells, str(line["runs"]) if line["finished"] == line["runs"] else f"{line['finished']} of {line['runs']}"]
