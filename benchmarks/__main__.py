"""Run the named benchmarks, or by default those of speed, after a line on the hardware and the versions."""

import argparse
import importlib
import os
import platform
from pathlib import Path

from isp_keras.runs.folder import package_versions

SPEED = ("step", "whole_run", "peer", "scaling", "large_tv", "bowl", "sweep_memory", "levelset_time", "big_text")
ERRORS = ("accuracy", "network_size", "priors", "neural_field", "phantoms", "coverage", "layouts")
CHECKS = ("source_kinds", "point_sources", "trust", "stability", "calibration")
OTHERS = ("limits", "neural_field_time", *ERRORS, *CHECKS, "scattering", "scattering_time")

parser = argparse.ArgumentParser(
    prog="python -m benchmarks", description="Prints Markdown tables. Keep the machine idle."
)
parser.add_argument("parts", nargs="*", help=f"of {', '.join(SPEED + OTHERS)}; by default the first {len(SPEED)}")
parts = parser.parse_args().parts or SPEED
if unknown := set(parts) - {*SPEED, *OTHERS}:
    parser.error(f"unknown part {unknown.pop()}")

cpu = Path("/proc/cpuinfo")
models = (
    [line.split(":")[1].strip() for line in cpu.read_text().splitlines() if "model name" in line]
    if cpu.exists()
    else []
)
print(f"{os.cpu_count()} cores of {models[0] if models else platform.processor()}; {package_versions()}")
for part in parts:
    print(f"\n## {part}\n", flush=True)
    importlib.import_module(f"benchmarks.{part}").main()
