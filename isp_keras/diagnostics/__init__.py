"""Checks of what may be wrong with the data or with a solution. None of them sees the true source."""
