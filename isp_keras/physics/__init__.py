"""Green's function, harmonics, the paper's kernel, quadrature and the grid, in one code path for 2D and 3D.

Convention: u = ∫ Φ_k f solves Δu + k²u = −f, with time factor exp(−iωt).
Shapes, here and above: n is the dimension, M counts wave numbers, P sensors and N grid points an axis.
"""
