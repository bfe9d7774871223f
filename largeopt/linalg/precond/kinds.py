"""Preconditioners for a sequence of related systems, such as those of Newton's method.

Each takes a solve that has just been set up and runs it to its end, so it can watch how CG is going
and change its mind. Work is counted in steps and never timed, so that runs repeat exactly.
"""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.composite.held import Restricted
from largeopt.linalg.krylov.solve import Krylov, Stop
from largeopt.linalg.operators import DiagonalOperator, Operator, SparseOperator

ASKED_FOR = "it was asked for"


class Preconditioning(Protocol):
    name: str  # of the preconditioner that finished the last solve
    reason: str  # why that one

    def solve(self, krylov: Krylov, x: Vector) -> None:
        """Runs `krylov`, whose matrix belongs to the point `x`."""


# By name, each made from the near-null vectors.
Named = Mapping[str, Callable[[Matrix | None], Preconditioning]]


@runtime_checkable
class FromEntries(Preconditioning, Protocol):
    def build(self, matrix: Operator) -> Operator:
        """The preconditioner of one matrix, for use outside CG."""


def jacobi(matrix: Operator) -> DiagonalOperator:
    """1/|diagonal|, which is positive definite whatever the matrix."""
    diagonal = matrix.diagonal()
    if diagonal is None:
        raise _entries_needed("jacobi")
    pivots = np.abs(diagonal)
    if not (pivots.min(initial=1.0) > 1e-300 and pivots.max(initial=1.0) < math.inf):
        usable = (pivots > 1e-300) & (pivots < math.inf)
        pivots[~usable] = pivots[usable].mean() if usable.any() else 1.0
    return DiagonalOperator(1 / pivots)


def sparse_form(matrix: Operator, name: str) -> SparseOperator:
    if isinstance(matrix, SparseOperator):
        return matrix
    if (entries := matrix.entries()) is None:
        raise _entries_needed(name)
    return SparseOperator(entries)


def _entries_needed(name: str) -> ValueError:
    return ValueError(
        f'precond="{name}" needs the entries of the matrix, but only its products are known, and '
        "it is too small or too full to recover from them. Pass a sparse matrix (to minimize: as "
        'hess, or its pattern as hess_sparsity), or use precond="auto".'
    )


def on_free(whole: Operator | None, krylov: Krylov) -> Operator | None:
    """A preconditioner that knows nothing of the bounds must not move what they hold."""
    free = krylov.system.free
    if free is None:
        return whole
    return DiagonalOperator(free.astype(float)) if whole is None else Restricted(whole, free)


class Unpreconditioned:
    """CG in the inner product of the space."""

    name, reason = "none", ""

    def solve(self, krylov: Krylov, x: Vector) -> None:
        riesz = krylov.system.space.riesz
        self.name = "none" if riesz is None else "metric"
        krylov.run(on_free(riesz, krylov))


class Jacobi:
    name, reason = "jacobi", ASKED_FOR

    def solve(self, krylov: Krylov, x: Vector) -> None:
        krylov.run(jacobi(krylov.known))

    def build(self, matrix: Operator) -> Operator:
        return jacobi(matrix)


class UserSupplied:
    name, reason = "user", ASKED_FOR

    def __init__(self, at: Callable[[Vector], Operator]) -> None:
        self.at = at

    def solve(self, krylov: Krylov, x: Vector) -> None:
        krylov.run(on_free(self.at(x), krylov))
        if krylov.stop == Stop.BAD_PRECONDITIONER:
            warn_not_definite()
            krylov.run(on_free(krylov.system.space.riesz, krylov))


def warn_not_definite() -> None:
    message = "precond is not positive definite, so a step was taken without it"
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def described(preconditioning: Preconditioning) -> dict[str, str]:
    """The fields of a result."""
    return {"precond": preconditioning.name, "precond_reason": preconditioning.reason}
