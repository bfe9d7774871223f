"""`read_mps`."""

import os
import re
import warnings
from contextlib import suppress
from pathlib import Path

from largeopt.core.text import MAX_SIZE, FileError, Source
from largeopt.lp.mps.errors import MpsError, Unreadable
from largeopt.lp.mps.sections import Sections
from largeopt.lp.program import Program


def read_mps(
    path: str | os.PathLike[str], *, relax: bool = False, max_size: float = MAX_SIZE
) -> Program:
    """Reads an LP or a QP from an MPS or QPS file, in the fixed or the free format.

    Parameters
    ----------
    path : path
        The file, which may be compressed by gzip, bzip2 or xz. Its text is UTF-8, UTF-16 or else
        Latin-1.
    relax : bool, optional
        Whether to read a model with integer, semi-continuous or SOS parts as its continuous
        relaxation. Otherwise it is refused.
    max_size : float, optional
        The most characters to which the file may expand.

    Returns
    -------
    Program
        The model, with its names.

    Raises
    ------
    MpsError
        If anything is wrong with the content.

    Examples
    --------
    >>> import largeopt as lo
    >>> lo.write_mps(lo.problems.grid_transport(3), "transport.mps")
    >>> lo.read_mps("transport.mps")
    <LP 'transport': min, 9 rows, 24 columns, 48 nonzeros>
    """
    return read_source(Source(Path(path), max_size), relax)


def starts_as_mps(source: Source) -> bool:
    with suppress(FileError):
        return bool(re.search(r"^[ \t]*ROWS[ \t]*$", source.head(), re.IGNORECASE | re.MULTILINE))
    return False


def read_source(source: Source, relax: bool) -> Program:
    try:
        sections = source.decoding(lambda: _parse(source, relax))
        program = sections.builder.program()
    except FileError as error:
        raise MpsError(error.cause, error.line, str(source.path)) from None
    for note in sections.builder.notes.values():
        warnings.warn(f"{source.path}: {note}", stacklevel=3)
    return program


def _parse(source: Source, relax: bool) -> Sections:
    """Free format first. Only names with spaces need fixed format, and they always break free."""
    errors = []
    for fixed in (False, True):
        try:
            return Sections(relax, fixed).read(source.lines())
        except Unreadable:
            raise
        except MpsError as error:
            errors.append(error)
    raise max(errors, key=lambda error: error.line)
