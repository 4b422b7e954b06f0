"""Up to which J `network` matches least squares, when the data's band grows with J.

Here k_max is (J − 0.6)π/2, with more wave numbers and sensors to match. Each cell is one run on seed 0, and gives
E_Fourier and the L² error in percent, and `solve_seconds`. The result sets the largest J for which `auto` takes a
network.
"""

import numpy as np

import isp_keras as isp
from benchmarks.harness import fresh, table

CASES = [("kite", modes) for modes in (7, 10, 14, 20, 28)]
CASES += [("pyramid", 10)]


def measure(shape: str, modes: int) -> list[str]:
    k_max = (modes - 0.6) * np.pi / 2
    sensors = max(24, int(2 * k_max)) ** 2 if shape == "pyramid" else max(96, int(4 * k_max))
    k = np.linspace(2, k_max, max(10, int(k_max)))
    results = [isp.run(shape, method, k=k, sensors=sensors).metrics for method in ("network", "lstsq", "tv")]
    cells = (f"{100 * m['fourier_error']:.1f}; {100 * m['l2_error']:.1f}; {m['solve_seconds']:.2g} s" for m in results)
    return [shape, str(modes), *cells]


def main() -> None:
    table(["shape", "J", "network", "lstsq", "tv"], (fresh(measure, *case) for case in CASES))
