"""The record of a run, and the table that `disp` prints from it."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Record(NamedTuple):
    """One iterate. The counts and the time are totals so far."""

    nit: int
    fun: float
    optimality: float
    step: float  # the largest relative change of an entry of x
    nfev: int
    ncg: int
    time: float


def as_table(records: Sequence[Any], kind: Any = Record) -> np.recarray[Any, Any]:
    """Named tuples as a record array, which can be read by row or by column."""
    return np.array(records, dtype=_record_type(kind)).view(np.recarray)


@cache
def _record_type(kind: Any) -> np.dtype[Any]:
    columns = [(name, "U16" if t is str else t) for name, t in kind.__annotations__.items()]
    return np.dtype((np.record, columns))


class Printer:
    """Prints a line for each record, under a heading."""

    _heading = (
        f"{'iter':>6} {'f':>21} {'optimality':>11} {'step':>9} {'nfev':>7} {'ncg':>7} time/s\n"
    )

    def __call__(self, record: Record) -> None:
        step = f"{record.step:9.2e}" if record.nit else " " * 9
        print(
            f"{self._heading}{record.nit:6d} {record.fun:21.13e} {record.optimality:11.2e} {step} "
            f"{record.nfev:7d} {record.ncg:7d} {record.time:6.2f}",
            flush=True,
        )
        self._heading = ""
