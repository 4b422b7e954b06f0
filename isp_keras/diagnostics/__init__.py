"""Checks of the data and of a solution, none of which uses the true source.

Before the solve, `preprocessing` runs the checks in `sensors`, `faults`, `coverage` and `consistency`. After it,
`solution` judges the fit, and `residuals` supplies the diagnostic figure.
docs/how-to/check-a-result.md lists the warnings.
"""
