"""The time of `neural-field` over that of a full `paper` run, each in a fresh process and with its compilation.

The times are `solve_seconds`. There are three rounds on the kite and one on the pyramid.
"""

from benchmarks.harness import fresh, spread, table
from benchmarks.levelset_time import seconds

# The steps of both methods cost the same whatever the shape.
ROUNDS = {"kite": 3, "pyramid": 1}


def row(shape: str) -> list[str]:
    rounds = [[fresh(seconds, shape, method) for method in ("neural-field", "paper")] for _ in range(ROUNDS[shape])]
    ours, paper = zip(*rounds, strict=True)
    return [shape, spread(ours), spread(paper), spread([one / other for one, other in rounds], ".2f")]


def main() -> None:
    table(["shape", "neural-field, s", "paper, s", "ratio"], map(row, ROUNDS))
