"""A Hessian some of whose variables are held at their bounds, firmly or by a penalty."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.distributed.matrix import DistributedMatrix
from largeopt.linalg.kernels import csr, vectors
from largeopt.linalg.operators import DenseOperator, OpaqueOperator, Operator, SparseOperator
from largeopt.linalg.sparse.matrices import row_indices
from largeopt.typing import SparseMatrix

FIRM = 1e8  # A penalty this many times the diagonal holds a variable still.


class DiagonalPenalty:
    """Adds to the diagonal of a sparse matrix."""

    def __init__(self, plain: SparseOperator) -> None:
        self.plain, sizes = plain, np.abs(plain.diagonal())
        self.diagonal: Vector = sizes
        if not sizes.min(initial=1.0) > 0:
            self.diagonal = np.where(sizes > 0, sizes, sizes.mean() or 1.0)

    @cached_property
    def _with_places(self) -> tuple[SparseMatrix, Indices]:
        """The matrix with every diagonal entry stored once, and where those are."""
        matrix, size = self.plain.matrix, self.plain.shape[0]
        if (places := diagonal_places(matrix)).size == size and matrix.has_canonical_format:
            return matrix, places
        entries, every = matrix.tocoo(), np.arange(size, dtype=np.int32)
        pattern = np.append(entries.row, every), np.append(entries.col, every)
        matrix = sp.csr_array((np.append(entries.data, 0.0 * every), pattern), matrix.shape)
        return matrix, diagonal_places(matrix)

    def firm(self, free: Mask) -> Vector:
        """The stiffness that holds the other variables."""
        return FIRM * self.diagonal * ~free

    def added(self, stiffness: Vector) -> "Penalised":
        return Penalised(self, stiffness)

    def entries_with(self, stiffness: Vector) -> SparseMatrix:
        matrix, places = self._with_places
        entries = matrix.data.copy()
        entries[places] += stiffness
        return sp.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)


class Penalised(SparseOperator):
    """`plain` + diag(`stiffness`). Multigrid coarsens the plain part, which lasts longer, so the
    sum is formed only on demand."""

    def __init__(self, penalty: DiagonalPenalty, stiffness: Vector) -> None:
        Operator.__init__(self, penalty.plain.shape)
        self._penalty, self.plain, self.stiffness = penalty, penalty.plain, stiffness
        self.rows, self.blocks = self.plain.rows, self.plain.blocks

    @cached_property
    def matrix(self) -> SparseMatrix:
        return self._penalty.entries_with(self.stiffness)

    @cached_property
    def arrays(self) -> csr.Csr:  # type: ignore[override]
        return csr.csr_arrays(self.matrix)

    @cached_property
    def fingerprint(self) -> int:
        return self.plain.fingerprint ^ vectors.fingerprint(self.rows, self.stiffness)

    def apply(self, x: Vector, out: Vector) -> None:
        self.quadratic_form(x, out)

    def quadratic_form(self, x: Vector, out: Vector) -> float:
        return self.plain.by_rows(csr.shifted_form, self.stiffness, x, out)

    def diagonal(self) -> Vector:
        return self.plain.diagonal() + self.stiffness


def plain_part(matrix: SparseOperator) -> SparseOperator:
    return matrix.plain if isinstance(matrix, Penalised) else matrix


def diagonal_places(matrix: SparseMatrix) -> Indices:
    return np.flatnonzero(matrix.indices == row_indices(matrix))


class Restricted(Operator):
    """The rows and columns of the free variables, with zeros for the others."""

    def __init__(self, whole: Operator, free: Mask) -> None:
        super().__init__(whole.shape)
        self.whole, self.free = whole, free

    def apply(self, x: Vector, out: Vector) -> None:
        self.whole.apply(x * self.free, out)
        np.copyto(out, 0.0, where=~self.free)

    def diagonal(self) -> Vector | None:
        return self.whole.diagonal()

    def hidden_part(self) -> OpaqueOperator | None:
        return self.whole.hidden_part()

    def with_part(self, entries: SparseOperator) -> Operator:
        return held_firmly(self.whole.with_part(entries), self.free)


class _Shifted(Operator):
    def __init__(self, whole: Operator, shift: Vector) -> None:
        super().__init__(whole.shape)
        self.whole, self.shift = whole, shift

    def apply(self, x: Vector, out: Vector) -> None:
        self.whole.apply(x, out)
        out += self.shift * x

    def hidden_part(self) -> OpaqueOperator | None:
        return self.whole.hidden_part()

    def with_part(self, entries: SparseOperator) -> Operator:
        return shifted(self.whole.with_part(entries), self.shift)


def shifted(matrix: Operator, shift: Vector) -> Operator:
    """matrix + diag(shift). Known entries stay known."""
    if isinstance(matrix, DistributedMatrix):
        return matrix.with_own(shifted(matrix.own, shift))
    if isinstance(matrix, SparseOperator):
        return SparseOperator(DiagonalPenalty(matrix).entries_with(shift))
    if isinstance(matrix, DenseOperator):
        return DenseOperator(matrix.matrix + np.diag(shift))
    return _Shifted(matrix, shift)


def held_firmly(matrix: Operator, free: Mask) -> Operator:
    """A matrix whose solutions are zero off `free`. Known entries stay known."""
    if isinstance(matrix, DistributedMatrix):
        return matrix.with_own(held_firmly(matrix.own, free))
    if isinstance(matrix, SparseOperator):
        penalty = DiagonalPenalty(_finite_where_held(matrix, free))
        return penalty.added(penalty.firm(free))
    if not isinstance(matrix, DenseOperator):
        return Restricted(matrix, free)
    entries = np.where(free & free[:, None], matrix.matrix, 0.0)
    entries[~free, ~free] = np.abs(entries.diagonal()).max() or 1.0
    return DenseOperator(entries)


def _finite_where_held(matrix: SparseOperator, free: Mask) -> SparseOperator:
    """The curvature may be infinite on a bound."""
    if np.isfinite(matrix.matrix.data).all():
        return matrix
    entries = matrix.matrix.tocoo(copy=True)
    entries.data[~(free[entries.row] & free[entries.col])] = 0.0
    return SparseOperator(entries.tocsr())
