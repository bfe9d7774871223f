"""`Program`, the public description of an LP or a QP."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from largeopt.linalg.arrays import as_bounds, finite_vector, scattered
from largeopt.linalg.operators import Operator, as_operator, opaque
from largeopt.linalg.sparse.matrices import finite_csr, have_one_pattern
from largeopt.typing import OperatorLike, SparseMatrix, Unchecked

SEVERAL_OBJECTIVES = "the model has several objectives. Keep one, or add them up with weights"

_FIELDS = (
    *("c", "A", "row_lower", "row_upper", "lower", "upper"),
    *("Q", "offset", "sense", "name", "row_names", "column_names"),
)


class Program:
    """A linear program (LP), or a convex quadratic one (QP).

    It is to minimise or maximise c·x + ½x·Qx + offset, with row_lower ≤ Ax ≤ row_upper and lower ≤
    x ≤ upper. The entries of x are its columns, and those of Ax its rows. The arguments are copied,
    and kept as attributes of the same names, which you may change between solves.

    Parameters
    ----------
    c : array_like
        The cost of each column.
    A : matrix or LinearOperator, optional
        It is kept as a CSR array. An operator needs an `rmatvec`, is not copied, and makes `solve`
        run PDHG.
    row_lower, row_upper : float or array_like, optional
        The bounds of every row, or of each. None, or a size of 10²⁰ or more, is no bound. Equal
        bounds make an equation.
    lower, upper : float or array_like, optional
        The same for the columns. By default x ≥ 0.
    Q : matrix or LinearOperator, optional
        The whole symmetric matrix, not a triangle.
    offset : float, optional
        A constant in the objective.
    sense : {"min", "max"}, optional
        Whether to minimise or maximise.
    name : str, optional
        The model's name.
    row_names, column_names : sequence of str, optional
        Messages, conflicts and files use them.

    Examples
    --------
    A chair earns 3 and takes one plank, and a table earns 5 and takes two. There are 12 planks, and
    at most 6 chairs will sell.

    >>> import largeopt as lo
    >>> program = lo.Program([3, 5], [[1, 2]], row_upper=12, upper=[6, None], sense="max")
    >>> program
    <LP: max, 1 rows, 2 columns, 2 nonzeros>
    """

    def __init__(
        self,
        c: ArrayLike,
        A: OperatorLike | None = None,
        row_lower: ArrayLike | None = None,
        row_upper: ArrayLike | None = None,
        lower: ArrayLike | None = 0.0,
        upper: ArrayLike | None = None,
        *,
        Q: OperatorLike | None = None,
        offset: float = 0.0,
        sense: Literal["min", "max"] = "min",
        name: str = "",
        row_names: Sequence[str] | None = None,
        column_names: Sequence[str] | None = None,
    ) -> None:
        self.c = finite_vector(c, "c")
        n = self.c.size
        self.A = sp.csr_array((0, n)) if A is None else matrix_or_operator(A, "A", n)
        m = self.A.shape[0]
        self.row_lower = as_bounds(row_lower, "row_lower", m, -np.inf)
        self.row_upper = as_bounds(row_upper, "row_upper", m, np.inf)
        self.lower = as_bounds(lower, "lower", n, -np.inf)
        self.upper = as_bounds(upper, "upper", n, np.inf)
        self.Q = None if Q is None else _symmetric(Q, n)
        self.offset = float(finite_vector(offset, "offset", 1)[0])
        if sense not in ("min", "max"):
            raise ValueError(f'sense must be "min" or "max", got {sense!r}')
        self.sense, self.name = sense, str(name)
        self.row_names = _names(row_names, "row_names", m)
        self.column_names = _names(column_names, "column_names", n)

    def __repr__(self) -> str:
        (m, n), title = self.A.shape, f" {self.name!r}" if self.name else ""
        in_a = f"{self.A.nnz:,} nonzeros" if sp.issparse(self.A) else "an operator"
        in_q = f"{self.Q.nnz:,}" if isinstance(self.Q, sp.sparray) else "an operator"
        kind, entries = ("LP", in_a) if self.Q is None else ("QP", f"{in_a} and {in_q} in Q")
        return f"<{kind}{title}: {self.sense}, {m:,} rows, {n:,} columns, {entries}>"


def checked(program: Program) -> Program:
    """A copy that has been through the checks again, since attributes can be assigned to."""
    if not isinstance(program, Program):
        hint = (
            " Read a file with read_mps or read_lp."
            if isinstance(program, str) or hasattr(program, "stem")
            else ""
        )
        raise TypeError(f"program must be a Program, got {type(program).__name__}.{hint}")
    return Program(**{key: getattr(program, key) for key in _FIELDS})


def with_entries(program: Program, purpose: str) -> Program:
    """`checked`, for a purpose that an operator cannot serve."""
    program = checked(program)
    for name in ("A", "Q"):
        if isinstance(getattr(program, name), Operator):
            raise TypeError(f"{purpose} needs the entries of {name}, which is an operator")
    return program


def matrix_or_operator(value: Unchecked, name: str, columns: int) -> SparseMatrix:
    if not hasattr(value, "matvec"):
        return finite_csr(value, name, columns)
    operator = as_operator(value, name)
    if operator.shape[1] != columns:
        raise ValueError(
            f"{name} must have {columns} columns, one for each entry of c, got shape {value.shape}"
        )
    inside: Unchecked = getattr(value, "A", None)  # as `aslinearoperator` and PyLops keep a matrix
    if (sp.issparse(inside) or isinstance(inside, np.ndarray)) and inside.shape == operator.shape:
        matrix, probe = finite_csr(inside, name, columns), scattered(columns)
        if (abs(matrix @ probe - operator.times(probe)) <= 1e-12 * (abs(matrix) @ probe)).all():
            return matrix
    return opaque(operator, name)


def refusal_of(discrete_part: str, how: str = "pass relax=True, or --relax to the command") -> str:
    return (
        f"the model has {discrete_part}, and only continuous models can be solved. To solve its "
        f"relaxation, {how}"
    )


def row_names(program: Program) -> list[str]:
    return program.row_names or [f"R{i}" for i in range(program.A.shape[0])]


def column_names(program: Program) -> list[str]:
    return program.column_names or [f"C{j}" for j in range(program.c.size)]


def _symmetric(value: object, n: int) -> SparseMatrix | None:
    matrix = matrix_or_operator(value, "Q", n)
    if matrix.shape[0] != n:
        raise ValueError(f"Q must have shape {(n, n)}, got shape {matrix.shape}")
    if isinstance(matrix, Operator):
        return matrix
    if matrix.nnz == 0:
        return None
    by_column = matrix.tocsc()
    if have_one_pattern(matrix, by_column) and np.array_equal(matrix.data, by_column.data):
        return matrix
    skew = abs(matrix - matrix.T).tocoo()
    if skew.nnz and skew.data.max() > 1e-9 * abs(matrix.data).max():
        i, j = skew.row[skew.data.argmax()], skew.col[skew.data.argmax()]
        raise ValueError(
            f"Q must be symmetric, with both triangles, but Q[{i}, {j}] is {matrix[i, j]} "
            f"and Q[{j}, {i}] is {matrix[j, i]}"
        )
    return (matrix + matrix.T) / 2 if skew.nnz else matrix


def _names(given: Sequence[str] | None, name: str, size: int) -> list[str] | None:
    if given is None:
        return None
    names = list(given)
    if set(map(type, names)) - {str}:
        names = list(map(str, names))
    if len(names) != size:
        raise ValueError(f"{name} must have {size} names, got {len(names)}")
    return names
