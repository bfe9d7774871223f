"""PETSc's matrices, as FEniCS and Firedrake assemble them. Reading one needs no import."""

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import Matrix
from largeopt.typing import Foreign, SparseMatrix


def petsc_matrix(value: object) -> Foreign:
    """None if it is not one. Firedrake's matrices hold theirs."""
    value = getattr(value, "petscmat", value)
    return value if hasattr(value, "getValuesCSR") else None


def own_rows(matrix: Foreign, name: str) -> SparseMatrix:
    """This rank's, with the columns of the whole."""
    kind = matrix.getType() or ""
    if kind in ("", "python", "shell") or not matrix.isAssembled():
        raise TypeError(
            f"{name} is a PETSc matrix without its entries. Call its assemble(), or if it has only "
            "products, wrap its mult in a LinearOperator"
        )
    is_by_rows = kind in ("seqaij", "mpiaij")
    plain = matrix if is_by_rows else matrix.convert("aij", type(matrix)())
    starts, columns, values = plain.getValuesCSR()
    if not is_by_rows:
        plain.destroy()
    return sp.csr_array((values, columns, starts), (starts.size - 1, matrix.getSize()[1]))


def near_null_of(value: object) -> Matrix | None:
    """This rank's rows of the near-null vectors that were attached to it."""
    matrix = petsc_matrix(value)
    if matrix is None or not (null_space := matrix.getNearNullSpace()).handle:
        return None
    vectors = [vector.array_r for vector in null_space.getVecs()]
    vectors += [np.ones(matrix.getLocalSize()[0])] * null_space.hasConstant()
    return np.column_stack(vectors) if vectors else None
