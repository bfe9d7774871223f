"""Preconditioners for a matrix whose rows are spread over MPI ranks.

Each choice rests on counts and sums that all ranks share, so they make it alike.
"""

import math
from contextlib import suppress
from typing import Protocol

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.composite.normal import Damped
from largeopt.linalg.distributed.matrix import DistributedMatrix
from largeopt.linalg.distributed.petsc_multigrid import PetscMultigrid, library
from largeopt.linalg.krylov.solve import Krylov, Stop
from largeopt.linalg.multigrid.convective import ConvectiveMultigrid
from largeopt.linalg.multigrid.cycle import Multigrid, Unsuitable
from largeopt.linalg.multigrid.smoother import Indefinite
from largeopt.linalg.operators import Operator
from largeopt.linalg.precond.automatic import FIRST_JACOBI_STAGE, RACE, SMALLEST_FOR_MULTIGRID
from largeopt.linalg.precond.cholesky import Cholesky
from largeopt.linalg.precond.forecast import CLASSICAL, QUICK, Pace
from largeopt.linalg.precond.kept import KeptFactor, KeptMultigrid
from largeopt.linalg.precond.kinds import ASKED_FOR, Jacobi, Named, Unpreconditioned, jacobi
from largeopt.linalg.precond.lu import Lu
from largeopt.linalg.spaces.ranks import MpiRanks
from largeopt.linalg.sparse.gram import dense_rows
from largeopt.linalg.stopwatch import Work, counts_as

SETUP = CLASSICAL.setup / CLASSICAL.cycle  # in cycles
STEPS_TO_FORM = 10  # of Jacobi, for each multiplication in JᵀJ to an entry of J


class Cycle(Protocol):
    """An operator."""

    description: str

    def follows(self, matrix: DistributedMatrix) -> bool: ...

    def destroy(self) -> None: ...


class BlockJacobi(Operator):
    """Each rank's own hierarchy or factor, on its own block. Nothing carries a smooth error from
    rank to rank, so the steps grow with the mesh and with the ranks."""

    def __init__(self, matrix: DistributedMatrix, kept: KeptMultigrid | KeptFactor) -> None:
        super().__init__(matrix.shape)
        self.space = matrix.space
        self._inverse = kept.build(matrix.own) if matrix.shape[0] else jacobi(matrix)
        kind = "hierarchy" if isinstance(kept, KeptMultigrid) else "factor"
        self.description = f"each rank's own {kind} as a block"

    def follows(self, matrix: DistributedMatrix) -> bool:
        follows = not self.shape[0]
        if isinstance(self._inverse, Multigrid):
            with suppress(Indefinite, Unsuitable):
                self._inverse.follow(matrix.own)
                follows = True
        return self.space.total(follows, min)

    def apply(self, x: Vector, out: Vector) -> None:
        self._inverse.apply(x, out)

    def destroy(self) -> None:
        pass


class KeptOnRanks:
    """Multigrid, or with a `name` of a factor block Jacobi. It is kept until its age has cost as
    much as a new one would."""

    reason = ASKED_FOR

    def __init__(self, name: str, near_null: Matrix | None, is_symmetric: bool) -> None:
        self.name = self._kind = name
        self.near_null, self.is_symmetric = near_null, is_symmetric
        self._cycle: Cycle | None = None
        self._may_use_petsc = True
        self._pace_when_new, self._wasted = Pace(), 0.0

    def solve(self, krylov: Krylov, x: Vector) -> None:
        if not krylov.wants_more:
            return
        matrix, cycle = _rows_of(krylov.known, self._kind), self._cycle
        if cycle and self._wasted < SETUP and cycle.follows(matrix):
            assert isinstance(cycle, Operator)
            pace, steps = self._pace_when_new, krylov.steps
            when_new = min(pace.steps_per_decade * krylov.decades_to_go, 3 * pace.steps) + 1
            krylov.interrupt()
            krylov.run(cycle, when_new + SETUP - self._wasted)
            self._wasted += max(krylov.steps - steps - when_new, 0)
        if krylov.wants_more:
            self._run_new(krylov, matrix)
        if krylov.stop == Stop.BAD_PRECONDITIONER:
            self.name, self.reason, self._wasted = "jacobi", "the matrix is not definite", math.inf
            krylov.run(jacobi(matrix))

    def _run_new(self, krylov: Krylov, matrix: DistributedMatrix) -> None:
        """Strong convection defeats PETSc's smoothers. The ranks' own hierarchies upwind it."""
        new = self.build(matrix)
        if isinstance(new, PetscMultigrid) and not self.is_symmetric:
            if not (diverges := _diverges(new, matrix)):
                self._pace_when_new.run(krylov, new, RACE)
            if diverges or (krylov.wants_more and self._pace_when_new.steps_per_decade > RACE):
                self._may_use_petsc = False
                new = self.build(matrix)
        self._pace_when_new.run(krylov, new, math.inf)

    @counts_as(Work.setup)
    def build(self, matrix: Operator) -> Operator:
        rows = _rows_of(matrix, self._kind)
        if self._cycle:
            self._cycle.destroy()
        self._cycle = None  # Free the old one first.
        self._cycle = cycle = self._new_cycle(rows)
        self._pace_when_new, self._wasted, self.reason = Pace(), 0.0, cycle.description
        return cycle

    def _new_cycle(self, rows: DistributedMatrix) -> PetscMultigrid | BlockJacobi:
        space, diagonal, self.name = rows.space, rows.diagonal(), self._kind
        near_null = rows.near_null if self.near_null is None else self.near_null
        if self.name == "amg" and not (self.is_symmetric or space.all(diagonal != 0)):
            self.name = "lu"
        if self.name != "amg":
            return BlockJacobi(rows, KeptFactor(Lu if self.name == "lu" else Cholesky))
        assert isinstance(space.ranks, MpiRanks)
        can_smooth = space.all(np.isfinite(diagonal) & ((diagonal > 0) | (not self.is_symmetric)))
        if can_smooth and self._may_use_petsc and (petsc := library(space.ranks)):
            return PetscMultigrid(petsc, rows, near_null)
        kind = Multigrid if self.is_symmetric else ConvectiveMultigrid
        return BlockJacobi(rows, KeptMultigrid(near_null, kind))


class AutomaticOnRanks:
    """Jacobi's preconditioner until it proves slow, and then multigrid."""

    name, reason = "none", ""

    def __init__(self, near_null: Matrix | None, is_symmetric: bool) -> None:
        self._kept = KeptOnRanks("amg", near_null, is_symmetric)
        self._jacobi, self._is_slow = Pace(), False

    def solve(self, krylov: Krylov, x: Vector) -> None:
        if not _has_rows(krylov.known):
            (plain := Unpreconditioned()).solve(krylov, x)
            self.name, self.reason = plain.name, "only the matrix's products are known"
            return
        if not self._is_slow:
            self.name, self.reason = "jacobi", "multigrid would not pay"
            self._by_jacobi(krylov)
        if self._is_slow and krylov.wants_more:
            self._kept.solve(krylov, x)
            self.name, self.reason = self._kept.name, self._kept.reason

    def _by_jacobi(self, krylov: Krylov) -> None:
        diagonal, pace, patience = jacobi(krylov.known), self._jacobi, _patience(krylov)
        while krylov.wants_more and not self._is_slow:
            pace.run(krylov, diagonal, max(krylov.steps // 2, FIRST_JACOBI_STAGE))
            if krylov.stop == Stop.BAD_PRECONDITIONER:
                return
            is_dear = krylov.wants_more and pace.steps >= patience
            self._is_slow = is_dear and pace.steps_per_decade > QUICK


def _diverges(cycle: Operator, matrix: DistributedMatrix) -> bool:
    """On a random error, with each entry weighed by its diagonal."""
    space, roots = matrix.space, np.sqrt(jacobi(matrix).weights)
    error = space.random(0)
    with np.errstate(all="ignore"):
        left = error - cycle.times(matrix.times(roots * error)) / roots
        return not space.squares(left) < space.squares(error)


def _patience(krylov: Krylov) -> float:
    """The steps of Jacobi that cost as much as forming the matrix would."""
    matrix, space = krylov.known, krylov.system.space
    if space.dimension < SMALLEST_FOR_MULTIGRID and krylov.is_symmetric:
        return 2 * space.dimension
    if not isinstance(matrix, Damped):
        return 0.0
    rows = matrix.normal.jacobian.matrix
    lengths = np.diff(rows.indptr)[~dense_rows(rows)]
    products, entries = space.total((float(np.square(lengths, dtype=float).sum()), rows.nnz))
    return float(STEPS_TO_FORM * products / (entries or 1))


def _has_rows(matrix: Operator) -> bool:
    if isinstance(matrix, Damped):
        return matrix.diagonal() is not None
    return isinstance(matrix, DistributedMatrix)


def _rows_of(matrix: Operator, name: str) -> DistributedMatrix:
    if not _has_rows(matrix):
        raise ValueError(
            f'with comm, precond="{name}" needs the entries of the matrix. Let each rank give its '
            'rows as a sparse matrix, or use precond="auto"'
        )
    rows = matrix.distributed() if isinstance(matrix, Damped) else matrix
    assert isinstance(rows, DistributedMatrix)
    return rows


def named_on_ranks(is_symmetric: bool) -> Named:
    factor = "cholesky" if is_symmetric else "lu"
    return {
        "auto": lambda vectors: AutomaticOnRanks(vectors, is_symmetric),
        "jacobi": lambda _: Jacobi(),
        "amg": lambda vectors: KeptOnRanks("amg", vectors, is_symmetric),
        factor: lambda _: KeptOnRanks(factor, None, is_symmetric),
    }
