"""The time of `levelset` on each of the paper's shapes, over that of a full `paper` run in the same dimension."""

import isp_keras as isp
from benchmarks.harness import fresh, table
from isp_keras.sources.shapes import PAPER_SHAPES


def seconds(shape: str, method: str) -> float:
    return isp.run(shape, method).metrics["solve_seconds"]


def main() -> None:
    # The paper's steps cost the same whatever the shape.
    paper = {PAPER_SHAPES[shape].dimension: fresh(seconds, shape, "paper") for shape in ("kite", "pyramid")}
    times = (
        (shape, fresh(seconds, shape, "levelset"), paper[source.dimension]) for shape, source in PAPER_SHAPES.items()
    )
    rows = ([shape, f"{ours:.1f}", f"{theirs:.0f}", f"{ours / theirs:.2f}"] for shape, ours, theirs in times)
    table(["shape", "levelset, s", "paper, s", "ratio"], rows)
