"""`write_mps`."""

import math
import os
from collections import Counter
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import scipy.sparse as sp

from largeopt.core.text import write_lines
from largeopt.lp.program import Program, column_names, row_names, with_entries

FIXED_NAME = 8


def write_mps(program: Program, path: str | os.PathLike[str]) -> None:
    """Writes an LP or a QP as an MPS file.

    Numbers keep all their digits, though the far side of a row with two bounds is stored as a
    width, and may come back rounded. Names must be distinct, and if any has a space none may have
    over 8 characters.

    Parameters
    ----------
    program : Program
        The model.
    path : path
        The file, which is compressed if its name ends in .gz, .bz2 or .xz. A failed write leaves
        the old one.

    Examples
    --------
    >>> import largeopt as lo
    >>> lo.write_mps(lo.Program([0.1, 2], [[1, 1]], 4, 4), "model.mps.gz")
    >>> print(lo.read_mps("model.mps.gz").c)
    [0.1 2. ]
    """
    write_lines(Path(path), _Writer(with_entries(program, "write_mps")).lines())


class _Writer:
    def __init__(self, program: Program) -> None:
        self.program, self.rows, self.columns = program, row_names(program), column_names(program)
        names = self.rows + self.columns
        fixed = any(" " in name for name in names)
        _check_names(self.rows, "row", fixed)
        _check_names(self.columns, "column", fixed)
        taken = set(self.rows)
        self.objective = next(name for k in count() if (name := f"COST{k or ''}") not in taken)

    def lines(self) -> Iterator[str]:
        p = self.program
        rows = [
            _row(name, *bounds)
            for name, *bounds in zip(
                self.rows, p.row_lower.tolist(), p.row_upper.tolist(), strict=True
            )
        ]
        yield f"NAME          {' '.join(p.name.split())}".rstrip()
        if p.sense == "max":
            yield "OBJSENSE\n    MAX"
        yield f"ROWS\n N  {self.objective}"
        yield from (f" {kind}  {name}" for name, kind, _, _ in rows)
        yield "COLUMNS"
        yield from self._columns()
        yield "RHS"
        if p.offset:
            yield self._line("", "RHS", self.objective, -p.offset)
        yield from (self._line("", "RHS", name, rhs) for name, _, rhs, _ in rows if rhs)
        yield "RANGES"
        yield from (self._line("", "RNG", name, width) for name, _, _, width in rows if width)
        yield "BOUNDS"
        for name, lower, upper in zip(
            self.columns, p.lower.tolist(), p.upper.tolist(), strict=True
        ):
            yield from (
                self._line(kind, "BND", name, value) for kind, value in _bounds(lower, upper)
            )
        if p.Q is not None:
            yield "QUADOBJ"
            half = sp.triu(p.Q, format="coo")
            for i, j, value in zip(
                half.row.tolist(), half.col.tolist(), half.data.tolist(), strict=True
            ):
                yield self._line("", self.columns[i], self.columns[j], value)
        yield "ENDATA"

    def _columns(self) -> Iterator[str]:
        matrix = self.program.A.tocsc()
        starts, rows, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
        for j, (name, cost) in enumerate(zip(self.columns, self.program.c.tolist(), strict=True)):
            if cost or starts[j] == starts[j + 1]:  # A column exists only if it has a line.
                yield self._line("", name, self.objective, cost)
            for k in range(starts[j], starts[j + 1]):
                yield self._line("", name, self.rows[rows[k]], values[k])

    def _line(self, kind: str, first: str, second: str, value: float | None) -> str:
        """Laid out in the columns of fixed format, as far as the names and the number allow."""
        number = "" if value is None else repr(value).removesuffix(".0")
        return f" {kind:2} {first:8}  {second:8}  {number}".rstrip()


def _row(name: str, lower: float, upper: float) -> tuple[str, str, float, float]:
    """The name, the type, the right-hand side and the range."""
    if lower > upper:
        raise ValueError(f"MPS cannot hold row {name!r}, whose lower bound exceeds its upper one")
    if lower == upper:
        return name, "E", lower, 0.0
    if lower == -math.inf:
        return name, "L", min(upper, 1e30), 0.0
    if upper == math.inf:
        return name, "G", lower, 0.0
    # The far side is the near one plus the range, which rounds least from the smaller side.
    return (
        (name, "G", lower, upper - lower)
        if abs(lower) <= abs(upper)
        else (name, "L", upper, upper - lower)
    )


def _bounds(lower: float, upper: float) -> Iterator[tuple[str, float | None]]:
    if lower == upper:
        yield "FX", lower
        return
    if lower == -math.inf:
        yield "FR" if upper == math.inf else "MI", None
    elif lower or upper < 0:
        yield "LO", lower
    if upper < math.inf:
        yield "UP", upper


def _check_names(names: list[str], kind: str, fixed: bool) -> None:
    for name, uses in Counter(names).items():
        if uses > 1:
            reason = "it is used twice"
        elif not name or name != name.strip() or not name.isprintable() or len(name) > 1000:
            reason = "it is empty, too long, or has a line break, a tab or an outer space"
        elif fixed and len(name) > FIXED_NAME:
            reason = f"where any name has a space, none may have over {FIXED_NAME} characters"
        else:
            continue
        raise ValueError(f"MPS cannot hold the {kind} name {name!r}: {reason}")
