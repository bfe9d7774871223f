"""The cost of strong-constraint 4D-Var in the variable v, where x = background + Lv:

J(v) = ½‖v‖² + ½ Σ ‖h(xₜ) − values‖², each misfit weighted by its inverse variance.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import eigsh

from largeopt.adjoint.model import Stepper, Trajectory, sweep_back
from largeopt.adjoint.observations import Misfit
from largeopt.core.point import Point
from largeopt.linalg.arrays import Matrix, Vector, inner
from largeopt.linalg.direct.definite import densified
from largeopt.linalg.operators import OpaqueOperator, Operator
from largeopt.linalg.spaces.space import Space

MOST_EXACT, PROBES = 3000, 100  # columns of L, for the diagonal of B


class Window:
    """It is also the `Hessian` of its problem: Gauss and Newton's, I + G."""

    is_given = True

    def __init__(
        self,
        space: Space,
        stepper: Stepper,
        background: Vector,
        root: Operator,
        misfits: Sequence[Misfit],
        slots: float,
    ) -> None:
        self.stepper, self.background, self.root, self.slots = stepper, background, root, slots
        self.space, self.evaluations = space, 0
        self.steps = space.total(max((m.time for m in misfits), default=0), max)
        self.misfits: dict[int, list[Misfit]] = defaultdict(list)
        for misfit in misfits:
            self.misfits[misfit.time].append(misfit)
        self._last: tuple[Vector, Trajectory] | None = None

    def state(self, v: Vector) -> Vector:
        return self.background + self.root.times(v)

    def trajectory(self, v: Vector) -> Trajectory:
        if self._last is None or not self.space.all(self._last[0] == v):
            self._last = None  # Free its states first.
            self._last = v.copy(), Trajectory(self.stepper, self.state(v), self.steps, self.slots)
        return self._last[1]

    def cost_and_gradient(self, v: Vector) -> tuple[float, Vector]:
        costs = [inner(v, v) / 2]

        def pulls(t: int, x: Vector) -> list[Vector]:
            found = []
            for misfit in self.misfits[t]:
                residual = misfit.residual(x)
                costs.append(inner(residual, misfit.weights * residual) / 2)
                found.append(misfit.jacobian(x).transposed_times(misfit.weights * residual))
            return found

        with np.errstate(over="ignore"):
            pull = self._swept_back(self.trajectory(v), pulls)
            return self.space.total(sum(costs)), v + self.root.transposed_times(pull)

    def _swept_back(
        self, trajectory: Trajectory, pulls: Callable[[int, Vector], list[Vector]]
    ) -> Vector:
        """Every rank runs the adjoint from the end, whenever its own last observation is."""

        def forcing(t: int, x: Vector) -> Vector | None:
            found = pulls(t, x) or ([np.zeros_like(x)] if t == self.steps else [])
            return sum(found[1:], found[0]) if found else None

        return sweep_back(trajectory, forcing)

    def information(self, v: Vector) -> Operator:
        """G = LᵀMᵀHᵀR⁻¹HML: a run of the tangent, and one of the adjoint."""

        def product(p: Vector) -> Vector:
            self.evaluations += 1
            trajectory, dx, seen = self.trajectory(v), self.root.times(p), {}
            for t, x in trajectory.forward():
                seen[t] = [m.weights * m.jacobian(x).times(dx) for m in self.misfits[t]]
                dx = self.stepper.tangent(t, x, dx) if t < self.steps else dx

            def pulls(t: int, x: Vector) -> list[Vector]:
                pairs = zip(self.misfits[t], seen[t], strict=True)
                return [m.jacobian(x).transposed_times(y) for m, y in pairs]

            pull = self._swept_back(trajectory, pulls)
            self.space.ranks.meet()  # L may communicate, so a failure must be known before it.
            return self.root.transposed_times(pull)

        return OpaqueOperator((v.size, v.size), "the Hessian", product)

    def at(self, point: Point) -> Operator:
        return _plus_identity(self.information(point.x))

    def variances(self, v: Vector, rank: int) -> Vector:
        """The diagonal of L(I + G)⁻¹Lᵀ, with G cut to its `rank` largest eigenvalues by Lanczos."""
        information = self.information(v)
        if 2 * rank >= v.size:
            values, vectors = np.linalg.eigh(densified(information))
            values, vectors = values[-rank:], vectors[:, -rank:]
        else:
            # The shift keeps the tolerance meaningful where G has run out of rank.
            shifted = _plus_identity(information)
            values, vectors = eigsh(
                shifted, rank, v0=np.random.default_rng(0).normal(size=v.size), tol=1e-8
            )
            values = values - 1
        informed, whole = np.zeros((2, self.background.size))
        for value, vector in zip(values, vectors.T, strict=True):
            squares = np.square(self.root.times(np.ascontiguousarray(vector)))
            informed, whole = informed + squares / (1 + max(value, 0.0)), whole + squares
        return informed + (0.0 if rank >= v.size else self._uninformed(vectors, whole))

    def _uninformed(self, vectors: Matrix, along_them: Vector) -> Vector:
        """The diagonal of B less its part along the vectors: sampled, if that of B is unknown."""
        root, size = self.root, len(vectors)
        prior = getattr(root, "variances", None)
        if prior is None and (entries := root.entries()) is not None:
            prior = entries.multiply(entries).sum(axis=1)
        if prior is None and size <= MOST_EXACT:
            prior = sum(np.square(root.times(unit)) for unit in np.eye(size))
        if prior is not None:
            return np.asarray(np.maximum(prior - along_them, 0.0))
        draws = (np.random.default_rng(seed).normal(size=size) for seed in range(PROBES))
        return np.asarray(
            sum(np.square(root.times(z - vectors @ (z @ vectors))) for z in draws) / PROBES
        )


def _plus_identity(information: Operator) -> Operator:
    return OpaqueOperator(information.shape, "the Hessian", lambda p: p + information.times(p))
