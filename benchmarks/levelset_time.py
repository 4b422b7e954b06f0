"""The time of `levelset` on each of the paper's shapes, over that of a full `paper` run in the same dimension.

The times are `solve_seconds`, each from a fresh process. There are three rounds in 2D and one in 3D, and the ratios
are taken round by round.
"""

import statistics

import isp_keras as isp
from benchmarks.harness import fresh, spread, table
from isp_keras.sources.phantoms import PAPER_SHAPES

# A machine's speed drifts, so each round times `paper` beside the shapes that are held against it.
ROUNDS = {2: 3, 3: 1}


def seconds(shape: str, method: str) -> float:
    return isp.run(shape, method).metrics["solve_seconds"]


def rows(dimension: int) -> list[list[str]]:
    shapes = [name for name, source in PAPER_SHAPES.items() if source.dimension == dimension]
    paper, ours = [], {shape: [] for shape in shapes}
    for _ in range(ROUNDS[dimension]):
        # The paper's steps cost the same whatever the shape.
        paper.append(fresh(seconds, shapes[0], "paper"))
        for shape in shapes:
            ours[shape].append(fresh(seconds, shape, "levelset"))
    return [
        [
            shape,
            f"{statistics.median(times):.1f}",
            f"{statistics.median(paper):.0f}",
            spread([one / other for one, other in zip(times, paper, strict=True)], ".2f"),
        ]
        for shape, times in ours.items()
    ]


def main() -> None:
    table(["shape", "levelset, s", "paper, s", "ratio"], (row for dimension in ROUNDS for row in rows(dimension)))
