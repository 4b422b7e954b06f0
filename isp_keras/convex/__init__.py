"""Convex solvers on the energy form: Tikhonov least squares and total variation."""
