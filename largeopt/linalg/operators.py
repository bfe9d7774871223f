"""The `LinearOperator`s that a user's matrices and operators become."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, TypeGuard

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from largeopt.linalg.arrays import Matrix, Vector, as_vector
from largeopt.linalg.kernels import csr, vectors
from largeopt.linalg.kernels.jit import R
from largeopt.linalg.kernels.threads import Kernel, row_blocks, span
from largeopt.linalg.sparse.matrices import as_csr, as_dense, canonical, require_real
from largeopt.linalg.sparse.petsc import petsc_matrix
from largeopt.typing import Fields, SparseMatrix, Unchecked

PROBES = 6
_WrappedMatrix = type(aslinearoperator(np.zeros((1, 1))))


@lru_cache(maxsize=64)
def _as_initialised(shape: tuple[int, int]) -> Fields:
    """What SciPy's `__init__` sets. Its checks take longer than a product with a small matrix."""
    blank = object.__new__(LinearOperator)
    LinearOperator.__init__(blank, np.float64, shape)
    return dict(vars(blank))


class Operator(LinearOperator):  # type: ignore[misc]
    """A real `LinearOperator` that can write its product into a given vector."""

    is_near_inverse = False  # Whether as a preconditioner it is about the inverse on every mode.

    def __init__(self, shape: tuple[int, int]) -> None:
        self.__dict__.update(_as_initialised(tuple(shape)))

    def apply(self, x: Vector, out: Vector) -> None:
        raise NotImplementedError

    def quadratic_form(self, x: Vector, out: Vector) -> float:
        """out = Ax. Returns x·Ax."""
        self.apply(x, out)
        return vectors.dot(span(x.size), x, out)

    def diagonal(self) -> Vector | None:
        """The diagonal, if the entries are known."""
        return None

    def entries(self) -> SparseMatrix | None:
        """The matrix in CSR form, if the entries are known."""
        return None

    def absolute_times(self, x: Vector) -> Vector | None:
        """|A|x, if the entries are known."""
        return None

    def hidden_part(self) -> "OpaqueOperator | None":
        """The operator within this one of which only products are known."""
        return None

    def with_part(self, entries: "SparseOperator") -> "Operator":
        """With these entries for the hidden part."""
        return entries

    def transposed_times(self, y: Vector) -> Vector:
        return np.asarray(self._rmatvec(y))

    def times(self, x: Vector) -> Vector:
        out = np.empty(self.shape[0])
        self.apply(x, out)
        return out

    def _matvec(self, x: Vector) -> Vector:
        return self.times(as_vector(x, "the vector", self.shape[1]))


class SparseOperator(Operator):
    """A CSR matrix. It may share memory with the user's, so it is never written to or sorted."""

    def __init__(self, matrix: SparseMatrix) -> None:
        super().__init__(matrix.shape)
        self.matrix = matrix
        self.arrays = csr.csr_arrays(matrix)
        self.rows = span(matrix.shape[0])
        self.blocks = row_blocks(matrix.shape[0], matrix.data.size)

    def apply(self, x: Vector, out: Vector) -> None:
        self.by_rows(csr.multiply, x, out)

    def quadratic_form(self, x: Vector, out: Vector) -> float:
        return self.by_rows(csr.quadratic_form, x, out)

    def diagonal(self) -> Vector:
        out = np.empty(self.shape[0])
        self.by_rows(csr.diagonal, out)
        return out

    def by_rows(self, kernel: Kernel[..., R], *vectors: Vector) -> R:
        if len(self.blocks) == 1:
            return kernel(self.rows, self.arrays, *vectors)
        return kernel.over(self.blocks, self.arrays, *vectors)

    def entries(self) -> SparseMatrix:
        return self.matrix

    def absolute_times(self, x: Vector) -> Vector:
        return np.asarray(abs(self.matrix.copy()) @ x)  # `abs` sorts in place.

    @cached_property
    def fingerprint(self) -> int:
        """A hash of the values, which shows that a matrix has not changed."""
        return vectors.fingerprint(span(self.arrays[2].size), self.arrays[2])

    def _rmatvec(self, x: Vector) -> Any:
        return self._transposed @ x

    @cached_property
    def _transposed(self) -> SparseMatrix:
        return self.matrix.T


class DenseOperator(Operator):
    def __init__(self, matrix: Matrix) -> None:
        super().__init__((matrix.shape[0], matrix.shape[1]))
        self.matrix = matrix

    def apply(self, x: Vector, out: Vector) -> None:
        with np.errstate(all="ignore"):  # The caller tests what comes out.
            np.dot(self.matrix, x, out=out)

    @property
    def arrays(self) -> csr.Csr:
        """Every entry, in CSR form."""
        return *_full_pattern(*self.shape), np.require(self.matrix.ravel(), requirements="W")

    def diagonal(self) -> Vector:
        return self.matrix.diagonal().copy()

    def entries(self) -> SparseMatrix:
        return sp.csr_array(self.matrix)

    def absolute_times(self, x: Vector) -> Vector:
        return np.asarray(np.abs(self.matrix) @ x)

    def _rmatvec(self, x: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return self.matrix.T @ x


@lru_cache(maxsize=8)
def _full_pattern(m: int, n: int) -> tuple[Any, Any]:
    return np.arange(m + 1, dtype=np.uint32) * np.uint32(n), np.tile(
        np.arange(n, dtype=np.uint32), m
    )


class DiagonalOperator(Operator):
    def __init__(self, weights: Vector) -> None:
        super().__init__((weights.size, weights.size))
        self.weights = weights

    def apply(self, x: Vector, out: Vector) -> None:
        np.multiply(self.weights, x, out=out)

    def diagonal(self) -> Vector:
        return self.weights

    def entries(self) -> SparseMatrix:
        return sp.diags_array(self.weights, format="csr")

    def _adjoint(self) -> Operator:
        return self


class LowRank(Operator):
    """diag(scale) + Uᵀ diag(signs) U."""

    def __init__(self, scale: float | Vector, rows: Matrix, signs: Vector) -> None:
        super().__init__((rows.shape[1], rows.shape[1]))
        self.scale, self.rows, self.signs = scale, rows, signs

    def apply(self, x: Vector, out: Vector) -> None:
        with np.errstate(all="ignore"):  # The caller tests what comes out.
            out[:] = self.scale * x + (self.signs * (self.rows @ x)) @ self.rows

    def diagonal(self) -> Vector:
        return np.asarray(self.scale + self.signs @ np.square(self.rows))

    def base_entries(self) -> SparseMatrix:
        """Without the part of low rank."""
        return sp.diags_array(np.full(self.shape[0], self.scale), format="csr")


class Updated(LowRank):
    """scale·base + Uᵀ diag(signs) U."""

    def __init__(self, scale: float, base: SparseMatrix, rows: Matrix, signs: Vector) -> None:
        super().__init__(0.0, rows, signs)
        self.factor, self.base = scale, base

    def apply(self, x: Vector, out: Vector) -> None:
        super().apply(x, out)
        out += self.factor * (self.base @ x)

    def diagonal(self) -> Vector:
        return np.asarray(super().diagonal() + self.factor * self.base.diagonal())

    def base_entries(self) -> SparseMatrix:
        return self.factor * self.base


class OpaqueOperator(Operator):
    """Products by a function, which may keep or change its argument and reuse its result."""

    scales: Vector | None = None  # of the unknowns, if its products are differences
    recovered: SparseOperator | None = None  # its entries, once they have been found

    def __init__(
        self,
        shape: tuple[int, int],
        name: str,
        product: Callable[[Vector], object],
        transposed_product: Callable[[Vector], object] | None = None,
    ) -> None:
        super().__init__(shape)
        self.name = name
        self.product = product
        self.transposed_product = transposed_product or product

    def apply(self, x: Vector, out: Vector) -> None:
        out[:] = self.uncopied_times(x.copy())

    def hidden_part(self) -> "OpaqueOperator":
        return self

    def transposed_times(self, y: Vector) -> Vector:
        return self.uncopied_transposed_times(y.copy()).copy()

    def uncopied_times(self, x: Vector) -> Vector:
        """x is given away, and the result is only lent."""
        return as_vector(self.product(x), f"the product of {self.name}", self.shape[0])

    def uncopied_transposed_times(self, y: Vector) -> Vector:
        try:
            product = self.transposed_product(y)
        except NotImplementedError:
            raise TypeError(f"{self.name} needs an rmatvec as well as a matvec") from None
        return as_vector(product, f"the transposed product of {self.name}", self.shape[1])

    def _adjoint(self) -> Operator:
        return OpaqueOperator(self.shape[::-1], self.name, self.transposed_product, self.product)


def opaque(matrix: Operator, name: str) -> Operator:
    """Hides the entries. What a rank holds of them is not enough for the paths that use them."""
    return (
        matrix
        if isinstance(matrix, OpaqueOperator)
        else OpaqueOperator(matrix.shape, name, matrix.times)
    )


def is_operator(value: object) -> bool:
    """Whether `value` is a matrix or an operator, and not a function that makes one."""
    return hasattr(value, "matvec") or not callable(value) or petsc_matrix(value) is not None


def as_operator(value: Unchecked, name: str, shape: tuple[int, int] | None = None) -> Operator:
    """Any sparse matrix, dense array or linear operator as an `Operator`. Nothing is made dense."""
    if type(value) is _WrappedMatrix:
        value = value.A
    if isinstance(value, Operator):
        operator = value
    elif sp.issparse(value) or petsc_matrix(value) is not None:
        operator = SparseOperator(as_csr(value, name))
    elif hasattr(value, "matvec") and hasattr(value, "shape"):
        require_real(getattr(value, "dtype", None), name)
        transposed = getattr(value, "rmatvec", None)
        operator = OpaqueOperator(tuple(value.shape), name, value.matvec, transposed)
    else:
        operator = DenseOperator(as_dense(value, name))
    if shape is not None and operator.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got shape {operator.shape}")
    return operator


def has_entries(matrix: Operator) -> TypeGuard[SparseOperator | DenseOperator]:
    return isinstance(matrix, SparseOperator | DenseOperator)


def with_every_entry(matrix: Operator) -> SparseMatrix | None:
    """The entries in CSR form. A dense matrix keeps its zeros, so its pattern never changes."""
    if not isinstance(matrix, DenseOperator):
        return matrix.entries()
    m, n = matrix.shape
    pattern = np.tile(np.arange(n, dtype=np.int32), m), np.arange(m + 1, dtype=np.int32) * n
    return sp.csr_array((matrix.matrix.ravel(), *pattern), shape=(m, n))


def summed(terms: list[Operator]) -> Operator:
    """A matrix that keeps the zeros of its terms, if the entries of all are known."""
    shape = terms[0].shape
    dense = [term.matrix for term in terms if isinstance(term, DenseOperator)]
    if len(dense) == len(terms):
        return DenseOperator(sum(dense[1:], dense[0].copy()))
    entries: list[Any] = [with_every_entry(term) for term in terms]
    if any(each is None for each in entries):
        return OpaqueOperator(shape, "a Hessian", lambda x: sum(term.times(x) for term in terms))
    if len(stored := [each for each in entries if each.nnz]) == 1:
        return SparseOperator(canonical(stored[0]).copy())
    parts = [each.tocoo() for each in entries]
    values, i, j = (
        np.concatenate([getattr(p, key) for p in parts]) for key in ("data", "row", "col")
    )
    return SparseOperator(sp.csr_array((values, (i, j)), shape=shape))


def row_sizes(matrix: Operator, x: Vector) -> Vector:
    """|A|·|x|, or for an operator an estimate of it."""
    if (known := matrix.absolute_times(np.abs(x))) is not None:
        return known
    rng = np.random.default_rng(0)
    images = (matrix.times(rng.normal(size=x.size) * x) for _ in range(PROBES))
    return np.asarray(np.sqrt(sum(map(np.square, images)) / PROBES))
