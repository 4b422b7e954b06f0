"""The errors that a user can act on. Each message is one line that gives the cause and then the remedy."""


class InputError(ValueError):
    """A file, an array or an option cannot be used as given."""


class DivergenceError(RuntimeError):
    """Training produced numbers that are not finite, or a loss that grew without bound, or a solve did not converge."""
