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
    """Reads an MPS or QPS file: fixed or free format, plain or compressed by gzip, bzip2 or xz.

    Integer, semi-continuous and SOS parts are refused unless `relax` asks for the continuous
    relaxation. So is a file that expands to over `max_size` characters. Whatever is wrong with the
    content raises `MpsError`, a `ValueError` that gives the line and the cause.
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
