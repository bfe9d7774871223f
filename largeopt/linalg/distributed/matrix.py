"""A sparse matrix of which each rank holds some rows. Its columns are spread as x is."""

from copy import copy
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.distributed.halo import Halo
from largeopt.linalg.kernels import csr
from largeopt.linalg.operators import (
    OpaqueOperator,
    Operator,
    SparseOperator,
    as_operator,
)
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.gram import dense_rows
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.linalg.sparse.petsc import near_null_of
from largeopt.typing import SparseMatrix, Unchecked


class DistributedMatrix(Operator):
    """As an operator it maps slices to slices. `own` has the columns of this rank, and `across`
    those of its ghosts. Every rank must call each method, except `diagonal`."""

    def __init__(self, rows: SparseMatrix, space: Space, near_null: Matrix | None = None) -> None:
        """`rows` has the columns of the whole, and is copied."""
        super().__init__((rows.shape[0], space.size))
        self.space, self.near_null, first = space, near_null, space.offset
        (starts, columns, values), count = csr.csr_arrays(rows), rows.shape[0]
        entries = starts, columns[: rows.nnz], values[: rows.nnz]
        is_own = (first <= entries[1]) & (entries[1] < first + space.size)
        own, across = csr.only(entries, is_own), csr.only(entries, ~is_own)
        ghosts, places = np.unique(across[1], return_inverse=True)
        own[1][:] -= columns.dtype.type(first)
        across[1][:] = places
        self.own = SparseOperator(csr.as_sparse(own, self.shape))
        self.across = csr.as_sparse(across, (count, ghosts.size))
        self.halo = Halo(space, ghosts.astype(np.int64))
        self._touching = np.flatnonzero(np.diff(across[0]))  # the rows that have ghosts
        self._border = self.across[self._touching]

    def with_own(self, own: Operator) -> "DistributedMatrix":
        assert isinstance(own, SparseOperator)
        other = copy(self)
        other.own = own
        other.__dict__.pop("matrix", None)
        return other

    @cached_property
    def matrix(self) -> SparseMatrix:
        """This rank's rows, with the columns of the whole."""
        space, own, across = self.space, self.own.matrix, self.across
        columns = own.indices.astype(np.int64) + space.offset, self.halo.ghosts[across.indices]
        left, right = (
            sp.csr_array((part.data, indices, part.indptr), (self.shape[0], space.dimension))
            for part, indices in zip((own, across), columns, strict=True)
        )
        return left + right

    def apply(self, x: Vector, out: Vector) -> None:
        ghosts = self.halo.gathered(x)
        self.own.apply(x, out)
        out[self._touching] += self._border @ ghosts

    def absolute_times(self, x: Vector) -> Vector:
        return np.asarray(
            self.own.absolute_times(x) + abs(self.across.copy()) @ self.halo.gathered(x)
        )

    def diagonal(self) -> Vector:
        return self.own.diagonal()

    def column_squares(self, weights: Vector | None) -> Vector:
        weights = np.ones(self.shape[0]) if weights is None else weights
        own, across = (part.multiply(part).T @ weights for part in (self.own.matrix, self.across))
        self.halo.add_to_owners(across, own)
        return np.asarray(own)

    def gram(self, weights: Vector | None) -> "DistributedMatrix":
        """AᵀWA, without A's dense rows. Each rank sends the others its terms in their rows."""
        space, is_kept = self.space, ~dense_rows(self.matrix)
        rows = sp.hstack([self.own.matrix, self.across], "csr")[is_kept]
        scaled = rows if weights is None else sp.diags_array(weights[is_kept]) @ rows
        terms = (rows.T @ scaled).tocoo()
        numbers = np.append(np.arange(space.size) + space.offset, self.halo.ghosts)
        i, j = numbers[terms.row], numbers[terms.col]
        owners = np.searchsorted(space.starts, i, "right") - 1
        ends = np.bincount(owners, minlength=space.ranks.count).cumsum()
        chosen = np.split(np.argsort(owners, kind="stable"), ends[:-1])
        received = space.ranks.exchanged([(terms.data[k], i[k], j[k]) for k in chosen])
        values, i, j = map(np.concatenate, zip(*received, strict=True))
        whole = sp.csr_array((values, (i - space.offset, j)), (space.size, space.dimension))
        return DistributedMatrix(whole, space)

    def _rmatvec(self, y: Vector) -> Vector:
        out: Vector = self.own.transposed_times(y)
        self.halo.add_to_owners(self._border.T @ y[self._touching], out)
        return out


def as_distributed(value: Unchecked, name: str, rows: int, space: Space) -> Operator:
    """A rank's rows with the columns of the whole, or only its own block of a matrix that couples
    no ranks, or an operator from slices to slices."""
    ranks, given = space.ranks, None
    with ranks.together():
        if hasattr(value, "matvec"):
            operator = as_operator(value, name, (rows, space.size))
        elif (given := as_csr(value, name)).shape not in (
            (rows, space.dimension),
            (rows, space.size),
        ):
            raise ValueError(
                f"with comm, {name} must have this rank's {rows} rows and a column for each of the "
                f"{space.dimension} unknowns, got shape {given.shape}"
            )
    if ranks.merged(given is None, min):
        return _failing_as_one(operator, name, space)
    if ranks.merged(given is None, max) or given is None:
        raise ValueError(f"with comm, {name} must be a matrix on every rank, or on none")
    if given.shape[1] != space.dimension:
        arrays = given.data, given.indices.astype(np.int64) + space.offset, given.indptr
        given = sp.csr_array(arrays, (rows, space.dimension))
    return DistributedMatrix(given, space, near_null_of(value))


def _failing_as_one(operator: Operator, name: str, space: Space) -> Operator:
    def times(x: Vector) -> Vector:
        with space.ranks.together():
            return operator.times(x)

    def transposed_times(y: Vector) -> Vector:
        with space.ranks.together():
            return operator.transposed_times(y)

    return OpaqueOperator(operator.shape, name, times, transposed_times)
