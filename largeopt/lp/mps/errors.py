"""What is wrong with an MPS file."""

from largeopt.core.text import FileError


class MpsError(FileError):
    """A file is not a model that can be read. `line` counts from 1, and is 0 for the whole file."""


class Unreadable(MpsError):
    """No other reading of the text could help."""
