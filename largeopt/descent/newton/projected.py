"""Newton's method within bounds.

The plain step holds the variables that the gradient pushes against their bounds, and is clipped. On
a mesh that frees one layer of nodes at a time, since a held node feels only its neighbours. So the
model is then minimised by an augmented Lagrangian, which holds them by a penalty instead: a pull
spreads over a distance that shrinks as the penalty grows, and frees all that it reaches.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.scales import UNMOVED
from largeopt.descent.descent import Proposal, first_length
from largeopt.descent.newton.box_model import BoxModel
from largeopt.descent.newton.saddle import leave_saddle
from largeopt.descent.newton.truncated import NewtonMemory, TruncatedNewton, run_cg
from largeopt.descent.trust.region import ModelStep
from largeopt.linalg.arrays import Mask, Vector
from largeopt.linalg.composite.held import DiagonalPenalty
from largeopt.linalg.distributed.matrix import DistributedMatrix
from largeopt.linalg.kernels.threads import Span, kernel
from largeopt.linalg.krylov.solve import Stop
from largeopt.linalg.operators import OpaqueOperator, Operator, SparseOperator
from largeopt.linalg.precond.kinds import UserSupplied
from largeopt.linalg.spaces.box import Box

# Stiffnesses are relative to the diagonal. The softest is set by the pressure on the bounds, or if
# there is none by the curvature along the plain step.
SOFTEST_BY_PRESSURE, SOFTEST_BY_CURVATURE = 0.3, 10.0
SLIGHTEST = 1e-4  # of the second. A faint pressure would otherwise call for many stiffnesses.
STIFFENING, STIFF = 4.0, 0.3
PENALTY_FORCING = 0.05


@dataclass(frozen=True)
class NewtonCg(TruncatedNewton):
    """Newton's step by truncated CG, as a direction or as a trust region's model.

    The second is the method of Steihaug and Toint.

    Parameters
    ----------
    loosest, tightest : float, optional
        CG shrinks the residual by a factor between these, and by more as the run closes in.
    max_steps : int, optional
        The most CG steps for one Newton step, by default 10n + 20.

    Examples
    --------
    >>> import largeopt as lo
    >>> from largeopt.methods import NewtonCg, TrustRegion
    >>> method = TrustRegion(NewtonCg(loosest=0.01))
    >>> lo.minimize(lo.rosen, [-1.2, 1], jac=lo.rosen_der, method=method).success
    True
    """

    trust_name: ClassVar[str] = "trust-ncg"
    sees_curvature: ClassVar[bool] = True

    def within(
        self, problem: Problem, memory: NewtonMemory, point: Point, radius: float
    ) -> ModelStep | None:
        cg = self.solve_model(problem, memory, point, radius)
        if cg is None:
            return None
        return ModelStep(cg.x, -2 * (cg.decrease + problem.space.dot(point.g, cg.x)))

    def lower_point(self, problem: Problem, point: Point) -> Point | None:
        """Steps leave a saddle by themselves, unless it lies along unknowns that never moved."""
        x, box = point.x, problem.objective.box
        is_unmoved = problem.objective.scales.travelled(x) <= UNMOVED * np.abs(x)
        if not problem.space.any(is_unmoved if box is None else is_unmoved & ~box.held(x, point.g)):
            return None
        return leave_saddle(problem, point, first_length(problem, point))

    def propose(self, problem: Problem, memory: NewtonMemory, point: Point) -> Proposal | None:
        plain, box = super().propose(problem, memory, point), problem.objective.box
        if plain is None or box is None:
            return plain
        try:
            step = _improved(problem, point, box, plain.direction, memory.forcing)
        except EvaluationFailed as failure:
            problem.space.ranks.announce(failure)
            return plain
        return (
            plain if step is None else Proposal(step, problem.space.dot(point.g, step), inside=True)
        )


def _improved(
    problem: Problem, point: Point, box: Box, plain: Vector, forcing: float
) -> Vector | None:
    """None if the plain step is good enough, or nothing better is found."""
    space, hessian = problem.space, problem.hessian.at(point)
    model, free = BoxModel(point, box, hessian), ~box.held(point.x, point.g)
    plain = plain * free
    clipped = model.steps.clipped(plain)
    gradient = model.gradient(clipped)
    left = space.residual_norm(model.steps.projected(clipped, gradient))
    if not (
        space.all(np.isfinite(gradient))
        and left > 2 * forcing * space.residual_norm(point.projected)
    ):
        return None

    def solve(rhs: Vector, free: Mask) -> Vector | None:
        cg = run_cg(problem, point, rhs, forcing, free=free)
        return cg.x if cg and cg.stop == Stop.CONVERGED else None

    def value(step: Vector) -> float:
        return model.value(step, model.gradient(step))

    to_beat = min(model.value(clipped, gradient), 0.0)
    entries = hessian.recovered if isinstance(hessian, OpaqueOperator) else hessian
    is_ours = not isinstance(problem.preconditioning, UserSupplied)
    if isinstance(entries, SparseOperator | DistributedMatrix) and is_ours:
        step = _AugmentedLagrangian(problem, point, model, entries).minimised(plain)
        if step is not None and value(step) < to_beat:
            return step
    step = model.descend(plain, free, solve)
    return step if value(step) < to_beat else None


class _AugmentedLagrangian:
    """The model with a penalty for its bounds."""

    def __init__(
        self,
        problem: Problem,
        point: Point,
        model: BoxModel,
        hessian: SparseOperator | DistributedMatrix,
    ) -> None:
        self.problem, self.point, self.model = problem, point, model
        self.hessian, own = (
            hessian,
            hessian.own if isinstance(hessian, DistributedMatrix) else hessian,
        )
        self.penalty, self.multipliers = DiagonalPenalty(own), point.g - point.projected

    def minimised(self, step: Vector) -> Vector | None:
        """Takes one Newton step at each stiffness. None if the penalty is of no use."""
        stiffness = self._softest(step)
        if not 0 < stiffness < STIFF:
            return None
        while stiffness < STIFF * STIFFENING:
            rates = stiffness * self.penalty.diagonal
            force = self._force(rates, step)
            residual = force - self.model.gradient(step)
            matrix = self._penalised(rates * (force != 0))
            cg = run_cg(self.problem, self.point, residual, PENALTY_FORCING, matrix=matrix)
            if cg is None or cg.stop != Stop.CONVERGED:
                return None
            step = step + cg.x
            # What was free may have gone far past its bound. So great a force would throw it off.
            self.multipliers = self._force(rates, step) * (force != 0)
            stiffness *= STIFFENING
        return self.model.steps.clipped(step)

    def _penalised(self, stiffness: Vector) -> Operator:
        own = self.penalty.added(stiffness)
        return self.hessian.with_own(own) if isinstance(self.hessian, DistributedMatrix) else own

    def _softest(self, plain: Vector) -> float:
        space, diagonal = self.problem.space, self.penalty.diagonal
        curvature = space.dot(self.model.hessian.times(plain), plain)
        if not curvature > 0:
            return 0.0
        pressure = np.abs(self.multipliers) / diagonal
        softest = (
            SOFTEST_BY_CURVATURE * curvature / (space.dot(diagonal * plain, plain) or math.inf)
        )
        if not space.any(is_pressed := pressure > 0):
            return softest
        typical = space.quantile(pressure[is_pressed], 0.5)
        return max(SLIGHTEST * softest, SOFTEST_BY_PRESSURE * typical / space.largest(plain))

    def _force(self, rates: Vector, step: Vector) -> Vector:
        space, steps = self.problem.space, self.model.steps
        _push_back(
            space.span,
            steps.lower,
            steps.upper,
            self.multipliers,
            rates,
            step,
            force := space.empty(),
        )
        return force


@kernel
def _push_back(
    span: Span,
    lower: Vector,
    upper: Vector,
    multipliers: Vector,
    rates: Vector,
    step: Vector,
    out: Vector,
) -> None:
    for i in range(*span):
        pressed = step[i] - multipliers[i] / rates[i]
        out[i] = rates[i] * (min(max(pressed, lower[i]), upper[i]) - pressed)
