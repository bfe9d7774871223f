"""All the constraints as one vector function, lower ≤ c(x) ≤ upper."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from largeopt.core.point import EvaluationFailed
from largeopt.core.saving.snapshot import Unsuited
from largeopt.derivatives.differences import DifferencedJacobian
from largeopt.linalg.arrays import Vector, as_bounds, as_real, as_vector, checksum
from largeopt.linalg.operators import (
    DenseOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
    as_operator,
    with_every_entry,
)
from largeopt.linalg.recovery.substitute import Substitute
from largeopt.typing import Unchecked

# Points are remembered, since restoration starts and ends at ones that the method evaluates too.
FEWEST_KEPT, KEPT_BYTES = 3, 1e6
MOST_DENSE = 400  # unknowns and rows together, up to which dense algebra is the quicker


@dataclass
class Constraint:
    """One of the user's. `hess(x, v)` is the Hessian of v·c, not needed if it `is_linear`."""

    name: str
    fun: Callable[[Any], Unchecked]
    jac: Callable[[Vector], Unchecked] | DifferencedJacobian
    lower: Any
    upper: Any
    hess: Callable[[Vector, Vector], Unchecked] | None = None
    is_linear: bool = False
    is_hessian_optional: bool = False  # It was not asked for, so it is used only as a matrix.
    size: int | None = None  # known from the first value
    jacobians: Substitute = field(default_factory=lambda: Substitute(is_symmetric=False))
    hessians: Substitute = field(default_factory=lambda: Substitute(is_symmetric=True))

    saved = {"differences": "jac"}

    def values(self, x: Any) -> Any:
        answer = self.fun(x.copy())
        if x.dtype.kind == "c":
            return np.ravel(answer)
        values = as_real(answer, f"the value of {self.name}")
        if not np.isfinite(values).all():
            raise EvaluationFailed(f"{self.name} is not finite")
        if self.size is None:
            self._take_size(values.size)
        return as_vector(values, f"the value of {self.name}", self.size).copy()

    def _take_size(self, size: int) -> None:
        self.size = size
        self.lower, self.upper = (
            as_bounds(np.squeeze(side), f"the {word} bounds of {self.name}", size, absent, np.inf)
            for side, word, absent in (
                (self.lower, "lower", -np.inf),
                (self.upper, "upper", np.inf),
            )
        )
        for k in np.flatnonzero(self.lower > self.upper)[:1]:
            raise ValueError(f"the bounds of {self.name} are crossed at index {k}")

    def jacobian(self, x: Vector, values: Vector) -> Operator:
        name, shape = f"the Jacobian of {self.name}", (values.size, x.size)
        if isinstance(self.jac, DifferencedJacobian):
            return as_operator(self.jac.at(self.values, x, values), name)
        answer = self.jac(x.copy())
        if 1 in shape and (isinstance(answer, list | tuple) or hasattr(answer, "__array__")):
            answer = as_vector(answer, name, max(shape)).reshape(shape)
        return as_operator(answer, name, shape)


class Constraints:
    saved = {"parts": "parts", "checksum": "_checksum"}

    def __init__(self, parts: Sequence[Constraint]) -> None:
        self.parts = parts
        self.recovers = True  # Whether operators are turned into matrices.
        self.check_time: Callable[[], None] = lambda: None
        self._values: dict[bytes, Vector] = {}
        self._jacobians: dict[bytes, Operator] = {}

    @property
    def _checksum(self) -> int:
        return checksum(self.lower, self.upper)

    @_checksum.setter
    def _checksum(self, saved: int) -> None:
        if saved != self._checksum:
            raise Unsuited

    @property
    def are_linear(self) -> bool:
        return all(part.is_linear for part in self.parts)

    @property
    def have_hessians(self) -> bool:
        return all(part.is_linear or part.hess for part in self.parts)

    @property
    def are_differenced(self) -> bool:
        return any(isinstance(part.jac, DifferencedJacobian) for part in self.parts)

    def split(self, rows: Vector) -> list[Vector]:
        ends = accumulate((part.size or 0 for part in self.parts), initial=0)
        return [rows[start:end] for start, end in pairwise(ends)]

    def name_of(self, row: int) -> str:
        for part in self.parts:
            if row < (size := part.size or 0):
                break
            row -= size
        return part.name + (f"[{row}]" if size > 1 else "")

    def values(self, x: Vector) -> Vector:
        """`lower` and `upper` are known after the first call."""
        values = _recalled(
            self._values, x, lambda: np.concatenate([p.values(x) for p in self.parts])
        )
        if not hasattr(self, "lower"):
            self.lower: Vector = np.concatenate([part.lower for part in self.parts])
            self.upper: Vector = np.concatenate([part.upper for part in self.parts])
        return values

    def excess(self, values: Vector) -> Vector:
        """How far each value lies above its upper bound, or, if negative, below its lower one."""
        return values - np.minimum(np.maximum(values, self.lower), self.upper)

    def jacobian(self, x: Vector, values: Vector) -> Operator:
        def stack() -> Operator:
            pieces = zip(self.parts, self.split(values), strict=True)
            return _stacked([self.entries(p.jacobian(x, own), p.jacobians) for p, own in pieces])

        return _recalled(self._jacobians, x, stack)

    def hessians(self, x: Vector, y: Vector) -> list[Operator]:
        terms = []
        for part, own in zip(self.parts, self.split(y), strict=True):
            if part.hess is not None:
                name, shape = f"the Hessian of {part.name}", (x.size, x.size)
                given = as_operator(part.hess(x.copy(), own.copy()), name, shape)
                terms.append(self.entries(given, part.hessians))
        return terms

    def entries(self, operator: Operator, substitute: Substitute) -> Operator:
        return substitute.of(operator, self.check_time) if self.recovers else operator

    def sharpen(self, x: Vector) -> bool:
        """Returns whether the next Jacobian, at x, will be more accurate than the last."""
        differenced = [p.jac for p in self.parts if isinstance(p.jac, DifferencedJacobian)]
        if any([jacobian.sharpen(x) for jacobian in differenced]):  # noqa: C419
            self._jacobians.clear()
            return True
        return False


T = TypeVar("T")


def _recalled(memory: dict[bytes, T], x: Vector, compute: Callable[[], T]) -> T:
    key = x.tobytes()
    if key not in memory:
        memory[key] = compute()
        if len(memory) > max(FEWEST_KEPT, KEPT_BYTES / x.nbytes / x.size):
            del memory[next(iter(memory))]
    return memory[key]


def _finite(jacobian: SparseOperator | DenseOperator) -> Operator:
    if not np.isfinite(jacobian.arrays[2]).all():
        raise EvaluationFailed("the Jacobian of a constraint is not finite")
    return jacobian


def _stacked(blocks: list[Operator]) -> Operator:
    """A private matrix if the entries of all the blocks are known."""
    dense = [block.matrix for block in blocks if isinstance(block, DenseOperator)]
    if len(dense) == len(blocks) and sum(map(len, dense)) + blocks[0].shape[1] <= MOST_DENSE:
        return _finite(DenseOperator(np.concatenate(dense)))
    entries = [with_every_entry(block) for block in blocks]
    if all(each is not None for each in entries):
        matrix = sp.csr_array(sp.vstack(entries, "csr"), copy=True)
        matrix.sum_duplicates()
        return _finite(SparseOperator(matrix))
    ends = np.cumsum([block.shape[0] for block in blocks])
    return OpaqueOperator(
        (int(ends[-1]), blocks[0].shape[1]),
        "the constraints' Jacobian",
        lambda x: np.concatenate([block.times(x) for block in blocks]),
        lambda y: sum(
            b.transposed_times(v) for b, v in zip(blocks, np.split(y, ends[:-1]), strict=True)
        ),
    )
