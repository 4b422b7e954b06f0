"""The errors that a user can act on. Each message is one line: the cause, then the cure."""

from isp_keras.phrasing import phrased


class InputError(ValueError):
    """A file, an array or an option cannot be used as given."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(*(phrased(text) if isinstance(text, str) else text for text in arguments))


class DivergenceError(RuntimeError):
    """Training produced numbers that are not finite, or a loss that grew without bound."""
