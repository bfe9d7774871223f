"""`write_lp`."""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import scipy.sparse as sp

from largeopt.core.text import write_lines
from largeopt.lp.cplex.grammar import ALGEBRA, KEYWORD
from largeopt.lp.program import Program, column_names, row_names, with_entries

# What every reader takes. Some see a number in a name that starts with "inf" or "nan".
_FORBIDDEN = re.compile(r"[^\w!\"#$%&(),.;?@{}~'`|]", re.ASCII)
_BAD_START = re.compile(
    r"[^a-z_]|inf|nan|e\d|(e|free|subject|such|s1|s2|lazy|user|)$", re.IGNORECASE
)
LONGEST_NAME = 240
TERMS_IN_LINE = 4


def write_lp(program: Program, path: str | os.PathLike[str]) -> None:
    """Writes an LP or a QP in the CPLEX LP format.

    Numbers keep all their digits. So that HiGHS reads it too, a row with two bounds becomes two
    rows, and a name such as "1st" or "a b" is changed. Comments record both, and `read_lp` undoes
    them.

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
    >>> lo.write_lp(lo.Program([1], column_names=["1st"]), "model.lp")
    >>> lo.read_lp("model.lp").column_names
    ['1st']
    """
    program = with_entries(program, "write_lp")
    if program.A.shape[0] and not program.c.size:
        raise ValueError("the LP format cannot hold rows without any column")
    write_lines(Path(path), _lines(program))


def _lines(p: Program) -> Iterator[str]:
    sides = [
        (i, side)
        for i, bounds in enumerate(zip(p.row_lower.tolist(), p.row_upper.tolist(), strict=True))
        for side in _sides(*bounds)
    ]
    names = row_names(p)
    true_rows, true_columns = [names[i] for i, _ in sides], column_names(p)
    *rows, objective = _writable([*true_rows, "obj"])
    columns = _writable(true_columns)
    if p.name:
        yield f"\\ {json.dumps(p.name, ensure_ascii=False)}"
    for kind, written, true in ("row", rows, true_rows), ("column", columns, true_columns):
        for new, old in zip(written, true, strict=True):
            if new != old:
                yield f"\\ {kind} {new} stands for {json.dumps(old)}"

    yield "Maximize" if p.sense == "max" else "Minimize"
    # Every column is listed here, since that is what sets their order.
    terms = [_term(*pair) for pair in zip(p.c.tolist(), columns, strict=True)]
    constant = [_term(p.offset, "").rstrip()] if p.offset else []
    yield _statement(objective, [*terms, *_quadratic(p, columns), *constant])

    yield "Subject To"
    starts, places, values = p.A.indptr.tolist(), p.A.indices.tolist(), p.A.data.tolist()
    for name, (i, side) in zip(rows, sides, strict=True):
        terms = [_term(values[k], columns[places[k]]) for k in range(starts[i], starts[i + 1])]
        yield f"{_statement(name, terms or [_term(0.0, columns[0])])} {side}"

    yield "Bounds"
    for name, lower, upper in zip(columns, p.lower.tolist(), p.upper.tolist(), strict=True):
        if lower == upper:
            yield f" {name} = {_number(lower)}"
        elif upper < math.inf:
            yield f" {_number(lower)} <= {name} <= {_number(upper)}"
        elif lower:
            yield f" {name} free" if lower == -math.inf else f" {name} >= {_number(lower)}"
    yield "End"


def _sides(lower: float, upper: float) -> list[str]:
    if lower == upper:
        return [f"= {_number(lower)}"]
    floor, ceiling = f">= {_number(max(lower, -1e30))}", f"<= {_number(upper)}"
    return [floor] if upper == math.inf else [ceiling] if lower == -math.inf else [floor, ceiling]


def _quadratic(p: Program, columns: list[str]) -> Iterator[str]:
    if p.Q is not None:
        yield "+ ["
        half = sp.triu(p.Q, format="coo")
        for i, j, value in zip(
            half.row.tolist(), half.col.tolist(), half.data.tolist(), strict=True
        ):
            if i == j:
                yield _term(value, f"{columns[i]} ^ 2")
            else:
                yield _term(2 * value, f"{columns[i]} * {columns[j]}")
        yield "] / 2"


def _statement(label: str, terms: Iterable[str]) -> str:
    rest = iter(terms)
    lines = iter(lambda: " ".join(islice(rest, TERMS_IN_LINE)), "")
    return f" {label}: " + "\n   ".join(lines)


def _term(value: float, name: str) -> str:
    return f"{'-' if value < 0 else '+'} {_number(abs(value))} {name}"


def _number(value: float) -> str:
    return repr(value).removesuffix(".0")


def _writable(names: list[str]) -> list[str]:
    """Distinct names that the format can hold. Those that it can already are kept."""
    unclaimed, uses, written = set(names), dict.fromkeys(names, 0), []
    for name in names:
        new = _FORBIDDEN.sub("_", name[:LONGEST_NAME].replace("[", "(").replace("]", ")"))
        new = re.sub(r"\W", "_", new) if ALGEBRA.match(new) else new
        if _BAD_START.match(new) or KEYWORD.fullmatch(new):
            new = f"_{new}"
        if new == name and name in unclaimed:
            unclaimed.remove(name)
        else:
            stem = new
            while new in uses:
                uses[stem] += 1
                new = f"{stem}_{uses[stem] + 1}"
            uses[new] = 0
        written.append(new)
    return written
