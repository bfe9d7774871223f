"""`read_lp`."""

import json
import os
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np

from largeopt.core.text import MAX_SIZE, FileError, Source
from largeopt.lp.cplex.grammar import RENAMING, LpError
from largeopt.lp.cplex.parser import Parser
from largeopt.lp.cplex.sections import is_lp, plain, sections
from largeopt.lp.program import Program, column_names, row_names


def read_lp(
    path: str | os.PathLike[str], *, relax: bool = False, max_size: float = MAX_SIZE
) -> Program:
    r"""Reads an LP or a QP from a file in the CPLEX LP format.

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
    LpError
        If anything is wrong with the content.

    Examples
    --------
    >>> from pathlib import Path
    >>> import largeopt as lo
    >>> _ = Path("tiny.lp").write_text("Maximize\n x + 2 y\nSubject To\n x + y <= 4\nEnd")
    >>> lo.read_lp("tiny.lp").column_names
    ['x', 'y']
    """
    return read_source(Source(Path(path), max_size), relax)


def starts_as_lp(source: Source) -> bool:
    with suppress(FileError):
        return is_lp(plain(source.head()))
    return False


def read_source(source: Source, relax: bool) -> Program:
    try:
        if (head := plain(source.head())).strip() and not is_lp(head):
            sections(head)  # It says what is wrong, without the rest being read.
        text = source.text()
        renamings, parser = RENAMING.findall(text), Parser(plain(text), relax)
        del text
        program = parser.program()
    except FileError as error:
        raise LpError(error.cause, error.line, str(source.path)) from None
    for note in parser.notes:
        warnings.warn(f"{source.path}: {note}", stacklevel=3)
    return _with_true_names(program, renamings) if renamings else program


def _with_true_names(program: Program, renamings: list[tuple[str, str, str]]) -> Program:
    """Undoes what `write_lp` did to fit the format."""
    true: dict[str, dict[str, str]] = {"row": {}, "column": {}}
    for kind, written, quoted in renamings:
        with suppress(ValueError):
            true[kind][written] = json.loads(quoted)
    p, rows = program, [true["row"].get(name, name) for name in row_names(program)]
    p.column_names = [true["column"].get(name, name) for name in column_names(p)]

    # A row with two bounds was written as two, one after the other.
    first = np.array([i for i in range(len(rows) - 1) if rows[i] == rows[i + 1]], int)
    is_pair = (p.row_upper[first] == np.inf) & (p.row_lower[first + 1] == -np.inf)
    first = first[is_pair & (np.diff((p.A[first] != p.A[first + 1]).indptr) == 0)]
    p.row_upper[first] = p.row_upper[first + 1]
    kept = np.delete(np.arange(len(rows)), first + 1)
    p.A, p.row_lower, p.row_upper = p.A[kept], p.row_lower[kept], p.row_upper[kept]
    p.row_names = [rows[i] for i in kept]
    return p
