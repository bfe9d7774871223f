"""The intake for an LP's `start`."""

from collections.abc import Mapping

import numpy as np

from largeopt.linalg.arrays import finite_vector
from largeopt.lp.basis import STATUSES, Basis
from largeopt.lp.model import Solution
from largeopt.lp.program import Program
from largeopt.lp.solver import Start
from largeopt.typing import Unchecked


def as_start(start: Unchecked, program: Program) -> Start:
    """A result's basis, or else its optimum, with the rows and columns that were added since."""
    if isinstance(start, Mapping) and "row_dual" in start:
        if start.get("basis") is None:
            return _extended_point(start, program) if start["success"] else None
        start = start["basis"]
    if start is None:
        return None
    if not isinstance(start, Basis):
        found = type(start).__name__
        raise TypeError(f"start must be the result of an LP, or its basis; got {found}")
    columns, rows = checked_basis(start, "start")
    more_rows, more_columns = _added(rows.size, columns.size, program)
    if more_rows or more_columns:
        return Basis(
            np.append(columns, ["lower"] * more_columns), np.append(rows, ["basic"] * more_rows)
        )
    return Basis(columns, rows)


def as_point(start: Unchecked, program: Program) -> Solution | None:
    """For PDHG, which can carry on from any result, finished or not."""
    if start is None:
        return None
    if not (isinstance(start, Mapping) and "row_dual" in start):
        raise TypeError(
            f"for PDHG, start must be the result of an LP or a QP; got {type(start).__name__}"
        )
    return _extended_point(start, program)


def checked_basis(basis: Basis, name: str) -> Basis:
    columns, rows = (np.asarray(part, str).ravel() for part in basis)
    is_status = np.concatenate([columns, rows]) == STATUSES[:, None]
    if np.count_nonzero(is_status) < columns.size + rows.size:
        wrong = np.setdiff1d(np.append(columns, rows), STATUSES)[0]
        raise ValueError(f'a status in {name} is "{wrong}", not one of {", ".join(STATUSES)}')
    if (basic := np.count_nonzero(is_status[0])) != rows.size:
        raise ValueError(
            f"{name} has {basic} basic entries, but must have one for each of its {rows.size} rows"
        )
    return Basis(columns, rows)


def _extended_point(result: Mapping[str, Unchecked], program: Program) -> Solution:
    sign = 1.0 if program.sense == "min" else -1.0
    x, y = (finite_vector(result[key], f"start.{key}") for key in ("x", "row_dual"))
    more_rows, more_columns = _added(y.size, x.size, program)
    x, y = np.pad(x, (0, more_columns)), sign * np.pad(y, (0, more_rows))
    return Solution(x, y, sign * program.c - program.A.T @ y)


def _added(rows: int, columns: int, program: Program) -> tuple[int, int]:
    m, n = program.A.shape
    if rows > m or columns > n:
        raise ValueError(
            f"start has {rows} rows and {columns} columns, but the program has {m} and {n}. They "
            "may be added at the end, but not removed: free a row or fix a column instead"
        )
    return m - rows, n - columns
