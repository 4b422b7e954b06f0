"""The mathematics of the inverse source problem, in NumPy and SciPy.

Convention: u = ∫ Φ_k f solves Δu + k²u = −f, with time factor exp(−iωt).
Shapes: n is the dimension, M counts wave numbers, P sensors and N grid points an axis.
"""
