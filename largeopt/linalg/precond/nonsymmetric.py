"""The preconditioners of GMRES."""

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.krylov.solve import Krylov, Stop
from largeopt.linalg.multigrid.convective import ConvectiveMultigrid
from largeopt.linalg.operators import DenseOperator, SparseOperator
from largeopt.linalg.precond.automatic import SMALLEST_FOR_MULTIGRID, Automatic, Stage
from largeopt.linalg.precond.forecast import HORIZON
from largeopt.linalg.precond.kept import KeptFactor, KeptMultigrid
from largeopt.linalg.precond.kinds import Jacobi, Named
from largeopt.linalg.precond.lu import DenseLu, Lu

DEARER = 5.0  # A step of GMRES costs about this many of CG's.


class AutomaticGeneral(Automatic):
    """Restarted GMRES may never finish, so it turns to a factor sooner than CG does."""

    def __init__(self, near_null: Matrix | None = None) -> None:
        super().__init__(KeptMultigrid(near_null, ConvectiveMultigrid), Lu)

    def solve(self, krylov: Krylov, x: Vector) -> None:
        matrix = krylov.known
        if isinstance(matrix, DenseOperator):
            self.name, self.reason = "lu", "the matrix is dense"
            if np.isfinite(matrix.matrix).all():
                krylov.run(DenseLu(matrix.matrix))
            return
        if isinstance(matrix, SparseOperator) and self.name == "none":
            if x.size < SMALLEST_FOR_MULTIGRID:
                self._take_factor("the matrix is small")
            elif not matrix.diagonal().all() and self._factor_cost(matrix, np.inf) < np.inf:
                self._take_factor("the diagonal has zeros")
        super().solve(krylov, x)

    def _reconsider_jacobi(self, krylov: Krylov) -> None:
        super()._reconsider_jacobi(krylov)
        matrix, cost = krylov.known, DEARER * self._jacobi.steps_per_decade * HORIZON
        is_stuck = self._stage == Stage.JACOBI and krylov.stop == Stop.UNFINISHED
        if (
            is_stuck
            and isinstance(matrix, SparseOperator)
            and self._factor_cost(matrix, cost) < cost
        ):
            self._take_factor("Jacobi's steps were slow, and multigrid does not suit")


NONSYMMETRIC: Named = {
    "auto": AutomaticGeneral,
    "jacobi": lambda _: Jacobi(),
    "amg": lambda vectors: KeptMultigrid(vectors, ConvectiveMultigrid),
    "lu": lambda _: KeptFactor(Lu),
}
