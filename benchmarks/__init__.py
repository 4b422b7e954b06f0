"""Measurements of speed, memory and accuracy. Run `python -m benchmarks --help` in the checkout.

Each module states its own protocol. Unless it says otherwise:

- The data are the paper's: ten wave numbers from 2 to 10, u and ∂u/∂ν at 96 sensors in 2D or 576 in 3D, and 10% noise.
- A figure with a range is the median (minimum–maximum) over seeds 0–4, and a ratio of times is taken seed by seed.
  Other figures are single runs.
- Each time is taken in a fresh process with the command line's thread settings: one thread for TensorFlow and BLAS,
  and every core for the package's own work. Imports are not timed.

A shared machine's speed drifts from minute to minute, so keep it idle, and trust ratios more than times.
"""
