"""Multigrid for convection and diffusion, whose matrix is not symmetric."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.multigrid.cycle import NULL_EIGENVALUE, Multigrid
from largeopt.linalg.multigrid.nodes import NodalOrder
from largeopt.linalg.multigrid.smoother import Indefinite
from largeopt.linalg.operators import SparseOperator
from largeopt.linalg.sparse.matrices import canonical
from largeopt.typing import SparseMatrix


class ConvectiveMultigrid(Multigrid):
    """Coarsening doubles the cell's Péclet number, and Gauss–Seidel diverges once that is large.
    So each level gets the least diffusion that upwinds it (Kuzmin and Turek 2002). Equations
    may be written with either sign."""

    unfelt = 0.0  # Convection can change while the diagonal does not.

    def __init__(
        self,
        matrix: SparseOperator,
        near_null: Matrix | None = None,
        order: NodalOrder | None = None,
    ) -> None:
        super().__init__(self._smoothable(matrix), near_null, order)

    def follow(self, matrix: SparseOperator) -> None:
        super().follow(self._smoothable(matrix))

    def _smoothable(self, matrix: SparseOperator) -> SparseOperator:
        self.signs = _signs(matrix.matrix)
        return SparseOperator(self._stabilised(self.signed(matrix.matrix)))

    @staticmethod
    def signed(matrix: SparseMatrix) -> SparseMatrix:
        matrix = canonical(matrix)
        values = np.repeat(_signs(matrix), np.diff(matrix.indptr)) * matrix.data
        return sp.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

    def _stabilised(self, coarse: SparseMatrix) -> SparseMatrix:
        if coarse.format != "csr":
            return coarse
        opposed = coarse.multiply((coarse.T < 0).tocsr()).maximum(0)
        opposed.eliminate_zeros()
        if not opposed.nnz:
            return coarse
        diffusion = opposed + opposed.T
        upwinded = (coarse - diffusion + sp.diags_array(diffusion.sum(axis=1))).tocsr()
        return canonical(upwinded)

    def _inverse(self, matrix: Matrix) -> Matrix:
        if not (np.isfinite(matrix).all() and (matrix.diagonal() >= 0).all()):
            raise Indefinite
        scale = 1 / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
        inverse = np.linalg.pinv(scale[:, None] * matrix * scale, NULL_EIGENVALUE)
        return np.asarray(scale[:, None] * inverse * scale)

    def apply(self, x: Vector, out: Vector) -> None:
        super().apply(self.signs * x, out)


def _signs(matrix: SparseMatrix) -> Vector:
    return np.where(matrix.diagonal() < 0, -1.0, 1.0)
