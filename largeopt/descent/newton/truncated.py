"""Truncated Newton: Hp = −g is solved by CG, only as well as the progress so far deserves."""

import math
from dataclasses import dataclass
from functools import partial

from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import FEW, Problem
from largeopt.descent.descent import Direction, Proposal
from largeopt.linalg.arrays import EPS, Mask, Vector
from largeopt.linalg.composite.held import Restricted, held_firmly, shifted
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.operators import DenseOperator, Operator, SparseOperator
from largeopt.linalg.precond.kinds import Unpreconditioned, UserSupplied, described, jacobi
from largeopt.typing import Fields

SMALL = 50  # With a matrix this small, an exact step costs less than another iteration.
FAILURES_BORNE = 3  # Hessians in a row
ROUGH = 0.05  # From this forcing term on, a step is not meant to bring the gradient down.
SHIFT_SHARE = 0.1  # of the curvature along a step
QUICKEST_FALL, SLOWEST_FALL = 0.1, 0.25  # of the shift, in one step


@dataclass
class NewtonMemory:
    forcing: float
    gradient_norm: float
    steps_without_model: int = 0
    shift: float = 0.0  # μ

    saved = {
        "forcing": "forcing",
        "gradient_norm": "gradient_norm",
        "steps_without_model": "steps_without_model",
        "shift": "shift",
    }
    may_be_unsaved = frozenset({"shift"})


@dataclass(frozen=True)
class TruncatedNewton(Direction[NewtonMemory]):
    """CG stops at ‖Hp + g‖ ≤ η‖g‖, with η = 0.9 (‖g‖/‖g₋‖)²: Eisenstat and Walker's choice 2.

    Once a large matrix has shown negative curvature, μ times its diagonal is added to it. μ falls
    with the gradient, which keeps the convergence fast (Li, Fukushima, Qi and Yamashita 2004).
    """

    loosest: float = 0.1
    tightest: float = 1e-4
    max_steps: int | None = None
    name = "newton-cg"

    def start(self, problem: Problem, point: Point) -> NewtonMemory:
        return NewtonMemory(self.loosest, problem.space.residual_norm(point.projected))

    def solve_model(
        self, problem: Problem, memory: NewtonMemory, point: Point, radius: float = math.inf
    ) -> ConjugateGradients | None:
        """Minimises g·p + ½p·Hp within the radius. None if the Hessian fails at this point."""
        rhs, forcing = -point.projected, memory.forcing
        cg = run_cg(problem, point, rhs, forcing, self.max_steps, radius, shift=memory.shift)
        if cg is None and memory.steps_without_model >= FAILURES_BORNE:
            raise Halt(
                Outcome.evaluation_failed,
                "The Hessian is not finite, or could not be evaluated, at several points in a row. "
                'Check it, or use method="lbfgs", which needs none.',
            )
        return cg

    def propose(self, problem: Problem, memory: NewtonMemory, point: Point) -> Proposal | None:
        cg, space = self.solve_model(problem, memory, point), problem.space
        if cg is None:
            return None
        step, shift, is_large = cg.x, 0.0, space.dimension > FEW
        if cg.stop == Stop.NEGATIVE_CURVATURE:
            # Go on downhill as if the curvature were positive, but not out of sight.
            length = cg.descent / -cg.curvature if cg.curvature else math.inf
            longest = max(space.norm(step), space.norm(point.x), 1.0)
            length = min(length, longest / (space.norm(cg.direction) or 1.0))
            step = space.moved(step, length, cg.direction)
            shift = _raised_shift(problem, point, cg, memory.shift) if is_large else 0.0
        is_dear = is_large and not problem.objective.is_differenced
        return Proposal(step, space.dot(point.g, step), notes=shift, is_dear=is_dear)

    def learn(
        self, problem: Problem, memory: NewtonMemory, old: Point, new: Point, taken: object
    ) -> None:
        norm = problem.space.residual_norm(new.projected)
        ratio = min(norm / memory.gradient_norm, 1.0) if memory.gradient_norm else 1.0
        memory.forcing = min(max(0.9 * ratio * ratio, self.tightest), self.loosest)
        memory.gradient_norm = norm
        lowered = memory.shift * min(max(ratio, QUICKEST_FALL), SLOWEST_FALL)
        raised = taken.notes if isinstance(taken, Proposal) else 0.0
        memory.shift = raised or lowered * (lowered > EPS)
        memory.steps_without_model = memory.steps_without_model + 1 if taken is None else 0

    def report(self, problem: Problem, memory: NewtonMemory) -> Fields:
        return described(problem.preconditioning)


def _raised_shift(problem: Problem, point: Point, cg: ConjugateGradients, shift: float) -> float:
    """CG stops as soon as the curvature turns negative, which tells little of how negative it is.
    But it has by then dealt with the curvatures well above that, so its step tells more."""
    space, hessian = problem.space, problem.hessian.at(point)
    if hessian.diagonal() is None:
        return 0.0
    pivots = 1 / jacobi(hessian).weights
    lacking = -cg.curvature / (space.dot(cg.direction, pivots * cg.direction) or math.inf)
    along_step = 2 * cg.decrease / (space.dot(cg.x, pivots * cg.x) or math.inf)
    return max(2 * (shift + lacking), SHIFT_SHARE * along_step)


def run_cg(
    problem: Problem,
    point: Point,
    rhs: Vector,
    reduction: float,
    max_steps: int | None = None,
    radius: float = math.inf,
    matrix: Operator | None = None,
    free: Mask | None = None,
    shift: float = 0.0,
) -> ConjugateGradients | None:
    """Preconditioned CG with `matrix`, or the Hessian of the free variables. None if that fails."""
    space, cg = problem.space, None
    is_rough = reduction >= ROUGH and space.dimension > FEW
    max_steps = max_steps or 20 + 10 * space.dimension  # With rounding, n steps are not enough.
    try:
        hessian, free = (matrix, None) if matrix else _free_hessian(problem, point, free, shift)
        if space.size <= SMALL and isinstance(hessian, SparseOperator | DenseOperator):
            reduction = min(reduction, 1e-12)
        tolerance, check_time = reduction * space.residual_norm(rhs), problem.limits.check_time
        cg = ConjugateGradients(
            System(
                space,
                hessian,
                rhs,
                tolerance,
                max_steps,
                radius,
                check_time,
                at_least_two_steps=True,
                free=free,
                enough=partial(_has_the_decrease, reduction) if is_rough else None,
            )
        )
        problem.preconditioning.solve(cg, point.x)
    except EvaluationFailed as failure:
        space.ranks.announce(failure)
        return None
    finally:
        problem.ncg += cg.steps if cg else 0
    return None if cg.stop in (Stop.NOT_FINITE, Stop.BAD_PRECONDITIONER) and not cg.decrease else cg


def _has_the_decrease(reduction: float, cg: Krylov) -> bool:
    """Far from the solution it is the error's energy that counts, and on a fine mesh that falls
    long before the residual does. With a near inverse M, it is about r·Mr. The more steps
    that takes, the further M is from the inverse."""
    assert isinstance(cg, ConjugateGradients)
    is_known = cg.stop == Stop.UNFINISHED and getattr(cg.preconditioner, "is_near_inverse", False)
    return is_known and cg.steps * cg.descent <= reduction**2 * 2 * cg.decrease


def _free_hessian(
    problem: Problem, point: Point, free: Mask | None, shift: float
) -> tuple[Operator, Mask | None]:
    hessian, box = problem.hessian.at(point), problem.objective.box
    if shift and hessian.diagonal() is not None:
        hessian = shifted(hessian, shift / jacobi(hessian).weights)
    if box is not None and free is None:
        free = ~box.held(point.x, point.g)
    if free is None or problem.space.all(free):
        return hessian, None
    if isinstance(problem.preconditioning, UserSupplied | Unpreconditioned):
        return Restricted(hessian, free), free  # They could not cope with large penalties.
    return held_firmly(hessian, free), free
