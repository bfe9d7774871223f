"""The inverse of a symmetric definite matrix or operator, by preconditioned CG."""

from largeopt.linalg.arrays import Vector
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.operators import Operator
from largeopt.linalg.precond.automatic import Automatic
from largeopt.linalg.spaces.space import Space


def not_definite(name: str, detail: str = "") -> ValueError:
    return ValueError(f"{name} must be symmetric and positive definite{detail}")


class IterativeInverse(Operator):
    """Each product brings the residual down by the factor `accuracy`."""

    def __init__(
        self, matrix: Operator, name: str, accuracy: float, space: Space | None = None
    ) -> None:
        super().__init__(matrix.shape)
        self.matrix, self.name, self.accuracy = matrix, name, accuracy
        self.space, self.preconditioning = space or Space(matrix.shape[0]), Automatic()

    def apply(self, x: Vector, out: Vector) -> None:
        space = self.space
        tolerance = self.accuracy * space.residual_norm(x)
        cg = ConjugateGradients(
            System(space, self.matrix, x, tolerance, 100 + 10 * space.dimension)
        )
        self.preconditioning.solve(cg, x)
        if cg.stop in (Stop.NEGATIVE_CURVATURE, Stop.NOT_FINITE):
            raise not_definite(self.name)
        out[:] = cg.x

    def _adjoint(self) -> Operator:
        return self
