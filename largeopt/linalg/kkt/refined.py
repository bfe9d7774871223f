"""Regularisation and iterative refinement, above whichever factorisation runs."""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.factor import Breakdown, Feral
from largeopt.linalg.factor.waiting import Confined
from largeopt.linalg.kernels import vectors
from largeopt.linalg.kernels.csr import Csr, csr_arrays, row_dot
from largeopt.linalg.kernels.jit import jit
from largeopt.linalg.kernels.threads import span
from largeopt.linalg.kkt.condensed import Condensed, cheapest_form
from largeopt.typing import SparseMatrix

# The diagonal is raised by this fraction of itself, more if the factorisation breaks down.
LEAST_SHIFT, LARGEST_SHIFT = 1e-15, 1e-4
MOST_REFINEMENTS = 8
LONG_PIVOTED_FLOPS, MOST_PIVOTED_FLOPS = 1e9, 2e10  # of the ordinary factorisation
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
        self._matrices = matrix, matrix.tocsc(), quadratic
        self.rows, self.columns = map(csr_arrays, self._matrices[:2])
        self._q_diagonal, self._coupling = _split(quadratic, self.columns)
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
                make = partial(Feral, form.lower, fill, is_quasi_definite=True)
                self.factorization = Confined(make) if fill.flops > LONG_PIVOTED_FLOPS else make()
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
        form, hessian = self.form, theta + self._q_diagonal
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
        solution, residual = np.zeros(rhs.size), np.empty(self.form.lower.shape[0])
        np.multiply(self._weights, rhs[: self.n], out=solution[: self.n])
        _condensed_residual(self._system, rhs, solution, tolerances, residual)
        _expand(self._system, self._weights, rhs, self.factorization.solve(residual), solution)
        error = _condensed_residual(self._system, rhs, solution, tolerances, residual)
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
        whole, nothing = span(residual.size), np.zeros(rhs.size)
        scale = 1 / np.repeat(tolerances[::-1], (self.m, residual.size - self.m))
        best, found = (solution, error), list[tuple[Vector, Vector, float]]()
        while best[1] > 1 and len(found) < MOST_REFINEMENTS:
            step, change = np.empty(rhs.size), np.empty(residual.size)
            _expand(self._system, self._weights, nothing, self.factorization.solve(residual), step)
            _condensed_residual(self._system, nothing, step, tolerances, change)
            change *= scale
            for earlier_step, earlier_change, square in found:
                overlap = vectors.dot(whole, change, earlier_change) / square
                step -= overlap * earlier_step
                change -= overlap * earlier_change
            square = vectors.dot(whole, change, change)
            if not 0 < square < math.inf:
                break
            found.append((step, change, square))
            solution = solution - vectors.dot(whole, residual * scale, change) / square * step
            error = _condensed_residual(self._system, rhs, solution, tolerances, residual)
            slow = error > best[1] / 1.5
            if error < best[1]:
                best = solution, error
            if slow and len(found) > 1:
                break
        return best


def _split(quadratic: SparseMatrix | None, like: Csr) -> tuple[Vector, Csr]:
    """The diagonal, and the rest."""
    if quadratic is None:
        return np.zeros(like[0].size - 1), (np.zeros_like(like[0]), like[1][:0], like[2][:0])
    rest = quadratic.copy()
    rest.data[rest.indices == np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))] = 0.0
    rest.eliminate_zeros()
    return quadratic.diagonal(), csr_arrays(rest)


@jit
def _expand(
    system: _System, weights: Vector, f: Vector, condensed: Vector, solution: Vector
) -> None:
    """Takes dy and the kept dx from `condensed`. The others are D(f + Aᵀdy), which is exact."""
    _, columns, _, kept, _, _ = system
    n, m = weights.size, condensed.size - kept.size
    for j in range(np.uint64(n)):
        solution[j] = weights[j] * (f[j] + row_dot(columns, j, condensed)) if weights[j] else 0.0
    for i in range(m):
        solution[n + i] = condensed[i]
    for k in range(kept.size):
        solution[kept[k]] = condensed[m + k]


@jit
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
