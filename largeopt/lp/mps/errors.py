"""What is wrong with an MPS file."""

from largeopt.core.text import FileError


class MpsError(FileError):
    """A file is not a model that `read_mps` can read. It is a `ValueError`.

    Attributes
    ----------
    line : int
        Where the fault is. It counts from 1, and is 0 for the whole file.
    cause : str
        What is wrong.

    Examples
    --------
    >>> from pathlib import Path
    >>> import largeopt as lo
    >>> _ = Path("notes.txt").write_text("Buy more flour.")
    >>> try:
    ...     lo.read_mps("notes.txt")
    ... except lo.MpsError as error:
    ...     print(error.line)
    1
    """


class Unreadable(MpsError):
    """No other reading of the text could help."""
