"""KKT systems by a factor, with iterative refinement."""

from collections.abc import Callable

import numpy as np

from largeopt.constrained.units import Units
from largeopt.linalg.arrays import Vector
from largeopt.linalg.direct.definite import densified
from largeopt.linalg.kkt.saddle import Augmented, DenseAugmented, NormalEquations, Saddle
from largeopt.linalg.operators import DenseOperator, LowRank, with_every_entry
from largeopt.linalg.sparse.matrices import have_one_pattern
from largeopt.typing import SparseMatrix

STATIC = 1e-11  # stands in for a zero pivot in a factor that does not pivot
ACCURATE, POOR, MOST_REFINEMENTS = 1e-10, 1e-5, 8  # relative residuals
ENOUGH, LARGE = 1e-7, 10_000  # Past these rows a refinement is dear, and MINRES does no better.


class Direct:
    """It lasts for a run, and keeps its analyses."""

    def __init__(self) -> None:
        self.augmented, self.may_condense = Augmented(), True
        self.normal: NormalEquations | None = None
        self.form: Augmented | DenseAugmented | NormalEquations
        self._inverse: Callable[[Vector], Vector]

    def factor(self, matrix: Saddle, units: Units) -> int | None:
        """How many negative eigenvalues there are too many. None if the matrix is singular."""
        sizes = units.f**0.5 / units.of_residuals
        if isinstance(matrix.jacobian, DenseOperator):
            self.form = dense = DenseAugmented()
            self._inverse, blocks = dense.solve, (densified(matrix.hessian), matrix.jacobian.matrix)
            return dense.factor(matrix, *blocks, sizes)
        jacobian, hessian, augmented = matrix.jacobian.entries(), matrix.hessian, self.augmented
        entries = (
            hessian.base_entries() if isinstance(hessian, LowRank) else with_every_entry(hessian)
        )
        surplus: int | None = 0
        self.form = self._condensed(matrix, entries, jacobian) or augmented
        if self.form is augmented:
            augmented.analyse(entries, jacobian)
            static = 0.0 if augmented.is_pivoted else STATIC
            sigma, delta = (
                matrix.sigma + static * units.curvature,
                matrix.delta + static * units.compliance,
            )
            surplus = augmented.factor(entries, jacobian, np.append(sigma, -delta), sizes)
            if surplus is None and self.turn_more_stable():  # Only rounding can cancel `static`.
                return self.factor(matrix, units)
        self._inverse = self.form.solve
        if surplus == 0 and isinstance(hessian, LowRank) and hessian.signs.size:
            self._inverse = _with_low_rank(self._inverse, hessian, matrix.m)
        return surplus

    def _condensed(
        self, matrix: Saddle, hessian: SparseMatrix, jacobian: SparseMatrix
    ) -> NormalEquations | None:
        diagonal = hessian.diagonal()
        is_diagonal = np.count_nonzero(hessian.data) == np.count_nonzero(diagonal)
        diagonal = diagonal + matrix.sigma
        if not (self.may_condense and is_diagonal and diagonal.min() > 0):
            return None
        if self.normal is None or not have_one_pattern(jacobian, self.normal.pattern):
            self.normal = NormalEquations(jacobian) if NormalEquations.suits(jacobian) else None
        normal = self.normal
        return normal if normal and normal.factor(jacobian, 1 / diagonal, matrix.delta) else None

    def solve(self, matrix: Saddle, units: Units, rhs: Vector) -> Vector | None:
        """None if the solution is poor. The matrix need only be near the one that was factored."""
        solution, best, scale = self._inverse(rhs), (np.inf, rhs), units.of_residuals
        wanted = np.abs(rhs / scale).max()
        for _ in range(MOST_REFINEMENTS):
            residual = rhs - matrix.times(solution)
            # It is relative to the right-hand side, or to the solution's rounding.
            found = min(np.abs(solution * scale).max() / units.f, 1e6 * wanted)
            error = float(np.abs(residual / scale).max() / (wanted + found)) if wanted else 0.0
            is_slow = not error < best[0] / 2
            best = (error, solution) if error < best[0] else best
            if error <= (ENOUGH if matrix.m > LARGE else ACCURATE) or is_slow:
                break
            solution = solution + self._inverse(residual)
        return best[1] if best[0] <= POOR else None

    def turn_more_stable(self) -> bool:
        """Returns whether there was a more stable form to turn to."""
        if isinstance(self.form, NormalEquations):
            self.may_condense = False
        elif isinstance(self.form, Augmented) and not self.form.is_pivoted:
            self.form.turn_to_pivoting()
        else:
            return False
        return True


def _with_low_rank(
    inverse: Callable[[Vector], Vector], hessian: LowRank, m: int
) -> Callable[[Vector], Vector]:
    """By the formula of Sherman, Morrison and Woodbury."""
    rows, n = hessian.rows, hessian.shape[0]
    solved = np.array([inverse(np.append(row, np.zeros(m))) for row in rows])
    small = np.linalg.pinv(np.diag(hessian.signs) + rows @ solved[:, :n].T, rcond=1e-18)

    def solve(rhs: Vector) -> Vector:
        plain = inverse(rhs)
        return np.asarray(plain - small @ (rows @ plain[:n]) @ solved)

    return solve
