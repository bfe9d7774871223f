"""What has been read of a model so far, and the rules that turn it into a `Program`."""

from array import array
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import INFINITE
from largeopt.lp.mps.errors import MpsError
from largeopt.lp.program import Program
from largeopt.typing import SparseMatrix


class Triplets:
    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("i"), array("i"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)

    def matrix(self, shape: tuple[int, int]) -> SparseMatrix:
        """Repeated entries add up."""
        places = np.asarray(self.rows), np.asarray(self.columns)
        return sp.csr_array((np.asarray(self.values), places), shape=shape)


class Builder:
    def __init__(self) -> None:
        self.name = ""
        self.sense: Literal["min", "max"] = "min"
        self.objective: str | None = None
        self.rows: dict[str, int] = {}
        self.kinds: list[str] = []
        self.columns: dict[str, int] = {}
        self.entries = Triplets()
        self.triangle, self.square = Triplets(), Triplets()  # of Q
        self.rhs: dict[int, float] = {}
        self.ranges: dict[int, float] = {}
        self.lower: dict[int, float] = {}
        self.upper: dict[int, float] = {}
        self.semi_continuous: set[int] = set()
        self.markers: list[tuple[int, bool]] = []  # from which column on they are integer, or not
        self.notes: dict[str, str] = {}  # one warning of each kind

    def program(self) -> Program:
        n, kinds = len(self.columns), np.array(self.kinds, dtype="U1")
        matrix = self.entries.matrix((kinds.size, n))
        if matrix.nnz < len(self.entries.values):
            self.notes["repeats"] = "entries that are given twice in COLUMNS were added up"
        objective = self._objective_row()
        constraints = np.flatnonzero(kinds != "N")
        quadratic = self._quadratic(n)
        try:
            with np.errstate(all="ignore"):
                floors, ceilings = self._row_bounds(kinds)
                return Program(
                    np.zeros(n) if objective is None else matrix[[objective]].toarray()[0],
                    matrix[constraints],
                    floors[constraints],
                    ceilings[constraints],
                    *self._column_bounds(),
                    Q=quadratic,
                    offset=0.0 if objective is None else 0.0 - self.rhs.get(objective, 0.0),
                    sense=self.sense,
                    name=self.name,
                    row_names=[name for name, i in self.rows.items() if self.kinds[i] != "N"],
                    column_names=list(self.columns),
                )
        except ValueError as error:
            raise MpsError(f"the model is not valid: {error}") from None

    def _quadratic(self, n: int) -> SparseMatrix | None:
        """Readers differ on a section that lists the wrong triangles, so that gets a warning."""
        if not (self.triangle.values or self.square.values):
            return None
        triangle, square = self.triangle.matrix((n, n)), self.square.matrix((n, n))
        if sp.triu(triangle, 1).multiply(triangle.T).count_nonzero():
            self.notes["Q"] = "QUADOBJ lists entries in both triangles, which were added up"
        if (square != square.T).nnz:
            self.notes["Q"] = "QMATRIX is not symmetric, so it was averaged with its transpose"
        mirrored = (sp.triu(triangle, 1) + sp.tril(triangle, -1)).T
        return triangle + mirrored + (square + square.T) / 2

    def _objective_row(self) -> int | None:
        if self.objective is None:
            return self.kinds.index("N") if "N" in self.kinds else None
        if self.objective not in self.rows or self.kinds[self.rows[self.objective]] != "N":
            raise MpsError(f"OBJNAME names {self.objective!r}, which is not a row of type N")
        return self.rows[self.objective]

    def _row_bounds(self, kinds: Any) -> tuple[Any, Any]:
        rhs, ranges = _dense(self.rhs, kinds.size, 0.0), _dense(self.ranges, kinds.size, np.nan)
        ranged, equation = ~np.isnan(ranges), kinds == "E"
        width = np.where(ranged, np.abs(ranges), np.where(equation, 0.0, np.inf))
        width[width >= INFINITE] = np.inf
        downward = (kinds == "L") | (equation & (ranges < 0))
        below, above = (
            np.where(width < np.inf, rhs + sign * width, sign * np.inf) for sign in (-1, 1)
        )
        return np.where(downward, below, rhs), np.where(downward, rhs, above)

    def _column_bounds(self) -> tuple[Any, Any]:
        n = len(self.columns)
        lower, upper = _dense(self.lower, n, np.nan), _dense(self.upper, n, np.inf)
        for (first, integer), (end, _) in pairwise([*self.markers, (n, False)]):
            if integer:  # By custom, an integer column with no bound given is binary.
                upper[
                    [j for j in range(first, end) if not (j in self.lower or j in self.upper)]
                ] = 1
        if (unfloored := np.isnan(lower) & (upper < 0)).any():
            name = list(self.columns)[int(unfloored.argmax())]
            self.notes["negative"] = (
                f"{name!r} has a negative upper bound and no lower one, which is taken as −∞"
            )
        lower = np.where(np.isnan(lower), np.where(unfloored, -np.inf, 0.0), lower)
        relaxed = list(self.semi_continuous)  # They may also be zero.
        lower[relaxed], upper[relaxed] = (
            np.minimum(lower[relaxed], 0),
            np.maximum(upper[relaxed], 0),
        )
        return lower, upper


def _dense(given: dict[int, float], size: int, default: float) -> Any:
    values = np.full(size, default)
    values[list(given)] = list(given.values())
    return values
