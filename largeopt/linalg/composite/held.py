"""A Hessian some of whose variables are held at their bounds, firmly or by a penalty."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Indices, Mask, Vector
from largeopt.linalg.operators import DenseOperator, OpaqueOperator, Operator, SparseOperator
from largeopt.linalg.sparse.matrices import row_indices
from largeopt.typing import SparseMatrix

FIRM = 1e8  # A penalty this many times the diagonal holds a variable still.


class DiagonalPenalty:
    """Adds to the diagonal of a sparse matrix."""

    def __init__(self, plain: SparseOperator) -> None:
        self.plain, self.matrix = plain, plain.matrix
        self.places = diagonal_places(self.matrix)
        if self.places.size != plain.shape[0] or not self.matrix.has_canonical_format:
            entries, every = self.matrix.tocoo(), np.arange(plain.shape[0], dtype=np.int32)
            places = np.append(entries.row, every), np.append(entries.col, every)
            self.matrix = sp.csr_array((np.append(entries.data, 0.0 * every), places), plain.shape)
            self.places = diagonal_places(self.matrix)
        sizes = np.abs(self.matrix.data[self.places])
        self.diagonal: Vector = np.where(sizes > 0, sizes, sizes.mean() or 1.0)

    def firm(self, free: Mask) -> Vector:
        """The stiffness that holds the other variables."""
        return FIRM * self.diagonal * ~free

    def added(self, stiffness: Vector) -> "Penalised":
        entries = self.matrix.data.copy()
        entries[self.places] += stiffness
        matrix = sp.csr_array((entries, self.matrix.indices, self.matrix.indptr), self.plain.shape)
        return Penalised(matrix, self.plain, stiffness)


class Penalised(SparseOperator):
    """`plain` + diag(`stiffness`). Multigrid coarsens the plain part, which lasts longer."""

    def __init__(self, matrix: SparseMatrix, plain: SparseOperator, stiffness: Vector) -> None:
        super().__init__(matrix)
        self.plain, self.stiffness = plain, stiffness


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
    if isinstance(matrix, SparseOperator):
        return SparseOperator(DiagonalPenalty(matrix).added(shift).matrix)
    if isinstance(matrix, DenseOperator):
        return DenseOperator(matrix.matrix + np.diag(shift))
    return _Shifted(matrix, shift)


def held_firmly(matrix: Operator, free: Mask) -> Operator:
    """A matrix whose solutions are zero off `free`. Known entries stay known."""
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
