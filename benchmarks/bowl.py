"""Time and peak memory on a hemisphere of detectors, at tenfold changes of detectors, unknowns and wave numbers.

Each cell is one whole `reconstruct` call in a fresh process, on u alone at 2% noise and k from 1 to 60, with a given
cube as its region. `tv` stops after 20 steps, and its time includes the passes that set its step size and its weight.
The number of cores kept busy is the processor time over the elapsed time.
"""

import time

import numpy as np

import isp_keras as isp
from benchmarks.balls import measurements
from benchmarks.harness import fresh, peak_megabytes, table
from isp_keras.data.sensors import partial_ring

# Detectors, unknowns an axis, wave numbers, and steps of `tv`, if it is run.
CASES = [(1000, 101, 50, 20), (100, 101, 50, 20), (1000, 47, 50, 20), (1000, 101, 500, 20)]
CASES += [(10_000, 101, 50, 0), (1000, 217, 50, 0)]


def measure(detectors: int, side: int, wave_numbers: int, method: str, steps: int | None = None) -> str:
    data = measurements(partial_ring(2.5, detectors, 180, 3), np.linspace(1, 60, wave_numbers))
    started, working = time.perf_counter(), time.process_time()
    isp.reconstruct(data, method, region=(-1, 1) * 3, grid=2 * side - 2, steps=steps)
    seconds = time.perf_counter() - started
    return f"{seconds:.3g} s, {(time.process_time() - working) / seconds:.1f} cores, {peak_megabytes():.0f} MB"


def row(detectors: int, side: int, wave_numbers: int, steps: int) -> list[str]:
    size = detectors, side, wave_numbers
    solved = fresh(measure, *size, "tv", steps) if steps else "not run"
    return [f"{detectors:,}", f"{side}³", str(wave_numbers), fresh(measure, *size, "imaging"), solved]


def main() -> None:
    table(["detectors", "unknowns", "wave numbers", "imaging", "tv, 20 steps"], (row(*case) for case in CASES))
