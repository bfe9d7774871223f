"""A preconditioner for an operator with a few large eigenvalues.

Lanczos steps give a Nyström approximation Â ≼ A, and P = (I + Â/μ)⁻¹ brings its eigenvalues down to
μ, the smallest of them (Frangella, Tropp and Udell 2023).
"""

import numpy as np

from largeopt.linalg.arrays import Matrix
from largeopt.linalg.krylov.lanczos import orthonormalised
from largeopt.linalg.krylov.solve import Krylov
from largeopt.linalg.operators import LowRank, Operator
from largeopt.linalg.stopwatch import Work, counts_as

MOST_VECTORS, MOST_ENTRIES = 200, 5e7
RECENT, FALL = 3, 1.3  # It goes on while the last few steps see this much less than those before.
FEWEST_EARLIER = 5
WORTHWHILE = 10.0  # fall of the largest eigenvalue


class Nystrom(LowRank):
    def __init__(self, basis: Matrix, projected: Matrix) -> None:
        """From A·basis[:-1]ᵀ = basisᵀ·projected."""
        root = np.linalg.solve(np.linalg.cholesky(projected[:-1]), projected.T).T
        vectors, values, _ = np.linalg.svd(root, full_matrices=False)
        self.level = values[-1] ** 2
        shrinkage = self.level / (values**2 + self.level)
        super().__init__(1.0, vectors.T @ basis, shrinkage - 1)
        self._root = LowRank(1.0, self.rows, np.sqrt(shrinkage) - 1)
        # A vector that has as much of each direction, once preconditioned, and its known product.
        ritz_values, ritz_vectors = np.linalg.eigh(projected[:-1])
        mixture = ritz_vectors @ np.sqrt(self.level / (ritz_values + self.level) / values.size)
        self._test, self._image = mixture @ basis[:-1], projected @ mixture @ basis

    def suits(self, matrix: Operator) -> bool:
        """Once the eigenvectors have turned a little it does harm. One product tells."""
        change = self._root.times(matrix.times(self._test) - self._image)
        return bool(np.linalg.norm(change) <= self.level)


@counts_as(Work.setup)
def nystrom(krylov: Krylov, trial_steps: int, most_steps: float) -> Nystrom | None:
    """None if the spectrum does not fall away quickly, or the matrix is not definite."""
    system, n = krylov.system, krylov.x.size
    most = int(min(most_steps, MOST_VECTORS, MOST_ENTRIES / n, n / 4))
    if most < trial_steps:
        return None
    basis, projected = np.empty((most + 1, n)), np.zeros((most + 1, most))
    start = system.space.random(0) * (1.0 if system.free is None else system.free)
    basis[0] = start / np.linalg.norm(start)
    levels = []  # about the largest eigenvalue that is left after each step
    for steps in range(1, most + 1):
        system.check_time()
        image = krylov.matrix.times(basis[steps - 1])
        if not np.isfinite(image).all():
            return None
        basis[steps] = orthonormalised(image, basis[:steps], projected[: steps + 1, steps - 1])
        levels.append(np.abs(projected[steps - 1 : steps + 1, steps - 1]).max())
        earlier = levels[-RECENT - max(FEWEST_EARLIER, steps // 6) : -RECENT]
        is_level = steps >= trial_steps and FALL * max(levels[-RECENT:]) > max(earlier)
        if is_level or not basis[steps].any():
            break
    if not WORTHWHILE * levels[-1] <= max(levels):
        return None
    try:
        return Nystrom(basis[: steps + 1], projected[: steps + 1, :steps])
    except np.linalg.LinAlgError:
        return None
