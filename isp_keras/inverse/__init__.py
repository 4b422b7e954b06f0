"""The inverse problem: its data term, noise estimates, solvers, support search and calibration."""
