"""Regularisation and iterative refinement, above whichever factorisation runs."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from largeopt.linalg.arrays import Indices, Matrix, Vector
from largeopt.linalg.factor import Breakdown, Feral
from largeopt.linalg.factor.waiting import Confined
from largeopt.linalg.kernels.csr import Csr, csr_arrays, only, row_dot, rows_of, transposed
from largeopt.linalg.kernels.jit import in_place
from largeopt.linalg.kkt.condensed import Condensed, cheapest_form
from largeopt.linalg.sparse.matrices import canonical
from largeopt.typing import SparseMatrix

# The diagonal is raised by this fraction of itself, more if the factorisation breaks down.
LEAST_SHIFT, LARGEST_SHIFT = 1e-15, 1e-4
MOST_REFINEMENTS = 8
MOST_PIVOTED_FLOPS = 2e10  # of the ordinary factorisation
MOST_GROWTH = 8  # Pivoting is given up once it has made the factor this much larger.

# A by rows and by columns, Q off its diagonal, the kept columns, the diagonal of Q + Θ, and δ.
_System = tuple[Csr, Csr, Csr, Indices, Vector, float]


class KktSystem:
    """Solves (Q + Θ) dx − Aᵀdy = f and A dx + δ dy = g, for a diagonal Θ > 0 that changes.

    Vectors hold the part over the columns and then the part over the rows.
    """

    def __init__(
        self, matrix: SparseMatrix, quadratic: SparseMatrix | None, only_normal: bool = False
    ) -> None:
        self.m, self.n = matrix.shape
        self.rows = csr_arrays(canonical(matrix))
        self.columns = transposed(self.rows, self.n)
        self.q_diagonal, self._coupling = _split(quadratic, self.columns)
        self._matrices = self.rows, self.columns, self._coupling
        choose = Condensed if only_normal else cheapest_form
        self.form = self._usual = choose(*self._matrices, np.diff(self._coupling[0]) > 0)
        self.factorization = self.form.factorization
        self.shift, self._may_pivot = LEAST_SHIFT, True

    @property
    def description(self) -> str:
        system = "the augmented system" if self.form.kept.size else "the normal equations"
        return f"{self.factorization.name} on {system}"

    @property
    def is_pivoted(self) -> bool:
        return self.factorization.name == Feral.name

    def turn_to_pivoting(self) -> bool:
        """Goes over to a stable factorisation of the whole system, if that is affordable."""
        fill = self.factorization.fill
        if self._may_pivot and fill.flops <= MOST_PIVOTED_FLOPS:
            self._may_pivot = False
            with suppress(MemoryError):
                form = Condensed(*self._matrices, kept=np.ones(self.n, bool))
                may_be_long = fill.flops > 1e9 or form.lower.nnz > 100_000
                make = partial(Feral, form.lower, fill, is_quasi_definite=True)
                self.factorization = Confined(make) if may_be_long else make()
                self.form = form
                return True
        return False

    def refactor(self, theta: Vector, delta: float) -> None:
        """Raises `Breakdown` if no shift lets the matrix be factored."""
        usual = self._usual.factorization
        if self.factorization.fill.nonzeros > MOST_GROWTH * (
            usual.fill.nonzeros + self.rows[2].size
        ):
            self.form, self.factorization = self._usual, usual
        form, hessian = self.form, theta + self.q_diagonal
        self._system = self.rows, self.columns, self._coupling, form.kept, hessian, delta
        self._weights = 1 / hessian
        self._weights[form.kept] = 0.0
        values = form.values(self._weights, hessian)
        diagonal = values[form.diagonal]
        diagonal[: self.m] += delta
        self.shift = max(self.shift / 3, LEAST_SHIFT)
        while self.shift <= LARGEST_SHIFT:
            values[form.diagonal] = (1 + self.shift) * diagonal
            try:
                return self.factorization.refactor(values)
            except Breakdown:
                self.shift *= 30
        self.shift = LEAST_SHIFT
        raise Breakdown("the Newton system could not be factored")

    def solve(self, rhs: Vector, tolerances: tuple[float, float]) -> tuple[Vector, float]:
        """The solution, and its largest residual in units of the tolerance on f or on g."""
        solution, residual = np.zeros(rhs.size), np.empty(self.form.diagonal.size)
        np.multiply(self._weights, rhs[: self.n], out=solution[: self.n])
        _condensed_residual(self._system, rhs, solution, tolerances, residual)
        condensed = self.factorization.solve(residual)
        error = _expand(self._system, self._weights, rhs, condensed, tolerances, solution, residual)
        if 1 < error < math.inf:
            return self._refine(rhs, tolerances, solution, residual, error)
        return solution, error

    def _refine(
        self,
        rhs: Vector,
        tolerances: tuple[float, float],
        solution: Vector,
        residual: Vector,
        error: float,
    ) -> tuple[Vector, float]:
        """Generalised conjugate residuals, which also mend a factor that is far off in a few
        directions, as a shifted one is."""
        nothing, best, count = np.zeros(rhs.size), (solution, error), 0
        found = np.empty((MOST_REFINEMENTS, rhs.size)), np.empty((MOST_REFINEMENTS, residual.size))
        while best[1] > 1 and count < MOST_REFINEMENTS:
            condensed, step, change = (
                self.factorization.solve(residual),
                found[0][count],
                found[1][count],
            )
            _expand(self._system, self._weights, nothing, condensed, tolerances, step, change)
            length, count = _orthonormalise(*found, count, self.m, tolerances, residual), count + 1
            if not math.isfinite(length):
                break
            solution = solution - length * step
            error = _condensed_residual(self._system, rhs, solution, tolerances, residual)
            slow = error > best[1] / 1.5
            if error < best[1]:
                best = solution, error
            if slow and count > 1:
                break
        return best


def _split(quadratic: SparseMatrix | None, like: Csr) -> tuple[Vector, Csr]:
    """The diagonal, and the rest."""
    if quadratic is None:
        return np.zeros(like[0].size - 1), (np.zeros_like(like[0]), like[1][:0], like[2][:0])
    whole = csr_arrays(canonical(quadratic))
    return quadratic.diagonal(), only(whole, whole[1] != rows_of(whole))


@in_place
def _orthonormalise(
    steps: Matrix,
    changes: Matrix,
    last: int,
    m: int,
    tolerances: tuple[float, float],
    residual: Vector,
) -> float:
    """The last step's change of the residual, in units of the tolerances, against those before it.

    Returns how much of that step takes the most from `residual`.
    """
    step, change, square, along = steps[last], changes[last], 0.0, 0.0
    for i in range(change.size):
        change[i] /= tolerances[1] if i < m else tolerances[0]
    for k in range(last):
        overlap = 0.0
        for i in range(change.size):
            overlap += change[i] * changes[k, i]
        for i in range(change.size):
            change[i] -= overlap * changes[k, i]
        for i in range(step.size):
            step[i] -= overlap * steps[k, i]
    for i in range(change.size):
        square += change[i] * change[i]
        along += change[i] * residual[i] / (tolerances[1] if i < m else tolerances[0])
    scale = 1 / math.sqrt(square)
    for i in range(change.size):
        change[i] *= scale
    for i in range(step.size):
        step[i] *= scale
    return along * scale


@in_place
def _expand(
    system: _System,
    weights: Vector,
    f: Vector,
    condensed: Vector,
    tolerances: tuple[float, float],
    solution: Vector,
    residual: Vector,
) -> float:
    """Takes dy and the kept dx from `condensed`. The others are D(f + Aᵀdy), which is exact.

    Then it finds the residual.
    """
    _, columns, _, kept, _, _ = system
    n, m = weights.size, condensed.size - kept.size
    for j in range(np.uint64(n)):
        solution[j] = weights[j] * (f[j] + row_dot(columns, j, condensed)) if weights[j] else 0.0
    for i in range(m):
        solution[n + i] = condensed[i]
    for k in range(kept.size):
        solution[kept[k]] = condensed[m + k]
    return _condensed_residual(system, f, solution, tolerances, residual)


@in_place
def _condensed_residual(
    system: _System, rhs: Vector, solution: Vector, tolerances: tuple[float, float], out: Vector
) -> float:
    """The residuals of the rows and the kept columns. Returns the largest, in its tolerance."""
    rows, columns, coupling, kept, hessian, delta = system
    n, m = hessian.size, out.size - kept.size
    g, dy = rhs[n:], solution[n:]
    in_g = in_f = total = 0.0
    for i in range(np.uint64(m)):
        out[i] = value = g[i] - row_dot(rows, i, solution) - delta * dy[i]
        in_g, total = abs(value) if abs(value) > in_g else in_g, total + value
    for k in range(kept.size):
        j = np.uint64(kept[k])
        curvature = hessian[j] * solution[j] + row_dot(coupling, j, solution)
        out[m + k] = value = curvature - row_dot(columns, j, dy) - rhs[j]
        in_f, total = abs(value) if abs(value) > in_f else in_f, total + value
    in_f, in_g = in_f / tolerances[0], in_g / tolerances[1]
    return np.inf if total != total else in_f if in_f > in_g else in_g
