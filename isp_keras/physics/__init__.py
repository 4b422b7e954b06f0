"""Green's functions, harmonics, quadrature rules, the periodic grid and the paper's kernel, in 2D and 3D alike.

The field u = ∫ Φ_k f solves Δu + k²u = −f, and the time factor is exp(−iωt). The paper writes +f, but its volume
potential (2.1) solves the equation with −f, and this package follows the potential.

Array shapes throughout the package use n for the dimension, M for the number of wave numbers, P for the number of
sensors, and N for the number of grid points along each axis.
"""
