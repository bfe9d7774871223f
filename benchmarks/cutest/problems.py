"""The problems, with their groups summed in dense arrays.

S2MPJ's own sums go through sparse matrices entry by entry, and are so slow that a time limit would
decide the race. Its element and group functions are used as they are.
"""

import csv
import importlib
import sys
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SMALL, LARGER, EVERY = 25, 300, 3  # unknowns and constraints together; the sample of larger ones
LONGEST = 40_000  # bytes of source


@cache
def _folder() -> Path:
    from optiprofiler.problem_libs import s2mpj

    folder = Path(s2mpj.__file__).parent
    sys.path.append(str(folder / "src"))
    return folder


def sizes() -> dict[str, int]:
    """Of those from A to L that have an objective. M to Z are kept for an independent check."""
    with (_folder() / "probinfo_python.csv").open() as file:
        return {
            row["problem_name"]: int(row["dim"]) + int(row["mcon"])
            for row in csv.DictReader(file)
            if "A" <= row["problem_name"][0].upper() <= "L" and row["isfeasibility"] == "0"
        }


def small_names() -> list[str]:
    return sorted(name for name, size in sizes().items() if size <= SMALL)


def larger_names() -> list[str]:
    """Those with long tables of data take minutes to load."""
    sources = _folder() / "src" / "python_problems"
    names = [name for name, size in sizes().items() if SMALL < size <= LARGER]
    return sorted(name for name in names if (sources / f"{name}.py").stat().st_size < LONGEST)[
        ::EVERY
    ]


class _Group(NamedTuple):
    """outer(linear·x − constant + Σ weight·element(x[indices])) / scale."""

    number: int
    linear: Any
    constant: float
    elements: list[tuple[Any, int, Any, float]]
    outer: Any
    scale: float


class Problem:
    """min f(x), with lower ≤ x ≤ upper and row_lower ≤ c(x) ≤ row_upper."""

    def __init__(self, name: str) -> None:
        _folder()
        self.name = name
        self.source = p = getattr(importlib.import_module(f"python_problems.{name}"), name)()
        p.getglobs()
        self.x0 = np.ravel(p.x0).astype(float)
        self.n, self.lower, self.upper = p.n, _bounds(p.xlower), _bounds(p.xupper)
        self.row_lower, self.row_upper = (
            _bounds(getattr(p, key, [])) for key in ("clower", "cupper")
        )
        self._objective, self._rows = (
            [self._group(int(k)) for k in getattr(p, key, [])] for key in ("objgrps", "congrps")
        )
        self.m = len(self._rows)
        self.is_linear = np.array([not (row.elements or row.outer) for row in self._rows], bool)
        self._quadratic = np.zeros((p.n, p.n))
        if hasattr(p, "H"):
            self._quadratic[: p.H.shape[0], : p.H.shape[1]] = p.H.toarray()
        self._all_rows = lru_cache(2)(self._all_rows)

    def fun(self, x: Any) -> float:
        return float(
            x @ self._quadratic @ x / 2 + sum(self._at(g, x, 0)[0] for g in self._objective)
        )

    def grad(self, x: Any) -> Any:
        return sum((self._at(g, x, 1)[1] for g in self._objective), self._quadratic @ x)

    def hess(self, x: Any) -> Any:
        return sum((self._at(g, x, 2)[2] for g in self._objective), self._quadratic.copy())

    def rows(self, x: Any) -> Any:
        return np.array([row[0] for row in self._all_rows(x.tobytes(), 0)])

    def jacobian(self, x: Any) -> Any:
        return np.reshape([row[1] for row in self._all_rows(x.tobytes(), 1)], (self.m, self.n))

    def row_hessian(self, x: Any, weights: Any) -> Any:
        terms = zip(weights, self._rows, self.is_linear, strict=True)
        curved = (w * self._at(row, x, 2)[2] for w, row, is_linear in terms if not is_linear)
        return sum(curved, np.zeros((self.n, self.n)))

    def _all_rows(self, x: bytes, order: int) -> list[Any]:
        return [self._at(row, np.frombuffer(x), order) for row in self._rows]

    def _group(self, k: int) -> _Group:
        p, linear = self.source, np.zeros(self.n)

        def entry(key: str, default: Any) -> Any:
            values = getattr(p, key, ())
            return default if k >= len(values) or values[k] is None else values[k]

        if hasattr(p, "A") and k < p.A.shape[0]:
            linear[: p.A.shape[1]] = p.A[[k]].toarray()
        members = entry("grelt", [])
        weights = entry("grelw", np.ones(len(members)))
        elements = [
            (getattr(p, p.elftype[e]), e, np.array(p.elvar[e], int), float(weights[j]))
            for j, e in enumerate(members)
        ]
        outer, scale = entry("grftype", "TRIVIAL"), _number(entry("gscale", 1.0))
        function = None if outer == "TRIVIAL" else getattr(p, outer)
        return _Group(
            k,
            linear,
            _number(entry("gconst", 0.0)),
            elements,
            function,
            scale if abs(scale) > 1e-15 else 1.0,
        )

    def _at(self, group: _Group, x: Any, order: int) -> tuple[Any, Any, Any]:
        """The value, the gradient and the Hessian, as far as `order` asks."""
        try:
            with np.errstate(all="ignore"):
                return self._summed(group, x, order)
        except (ArithmeticError, ValueError, TypeError):  # It has left the function's domain.
            return np.nan, np.full(self.n, np.nan), np.full((self.n, self.n), np.nan)

    def _summed(self, group: _Group, x: Any, order: int) -> tuple[Any, Any, Any]:
        f, g = group.linear @ x - group.constant, group.linear.copy()
        h = np.zeros((self.n, self.n)) if order == 2 else 0.0
        for function, number, indices, weight in group.elements:
            parts = function(self.source, order + 1, x[indices, None], number)
            f += weight * _number(parts[0] if order else parts)
            if order:
                np.add.at(g, indices, weight * np.ravel(parts[1]))
            if order == 2:
                np.add.at(h, (indices[:, None], indices), weight * parts[2])
        if group.outer:
            parts = group.outer(self.source, order + 1, f, group.number)
            f = _number(parts[0] if order else parts)
            if order == 2:
                h = _number(parts[2]) * np.outer(g, g) + _number(parts[1]) * h
            g = _number(parts[1]) * g if order else g
        return f / group.scale, g / group.scale, h / group.scale


def _number(value: Any) -> float:
    return float(value.item() if isinstance(value, np.ndarray) else value)


def _bounds(given: Any) -> Any:
    values = np.ravel(given).astype(float)
    return np.where(np.abs(values) >= 1e20, np.copysign(np.inf, values), values)
