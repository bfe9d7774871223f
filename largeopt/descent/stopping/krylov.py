"""Newton's model of a large problem, solved roughly by conjugate gradients."""

import math
from contextlib import suppress

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import FEW, Problem
from largeopt.core.stopping.model import TOLERANCE, Correction, ratios
from largeopt.derivatives.hessians import differenced_products
from largeopt.descent.newton.truncated import run_cg
from largeopt.descent.stopping.equilibration import OUTLIERS, estimated_diagonal
from largeopt.descent.stopping.newton import NewtonModel, difference_steps
from largeopt.linalg.arrays import EPS, Vector
from largeopt.linalg.composite.held import Restricted
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Krylov, Stop, System
from largeopt.linalg.operators import DiagonalOperator, Operator, has_entries
from largeopt.linalg.precond.kinds import jacobi, on_free

FIELD_SHARE = 0.1  # of the typical size in a field, which is the least scale of its entries
REDUCTION = 1e-2  # of the residual, after which the step has most of its length
MOST_ROUNDS = 4  # of solves. A heavy row may be all that the first one deals with.
FAINT = 1e-4  # of the diagonal
LEAST_BUDGET = 100  # steps of a solve, beyond as many as the run has had gradients
ROUNDED = 1e-15  # a residual that is lost in rounding
SINGULAR = 4 * EPS / TOLERANCE  # With this shift, rounding cannot move x by the tolerance.
FAR = 1e3 * TOLERANCE  # An error that is known to be larger is left to the method.


def field_sizes(problem: Problem, x: Vector, diagonal: Vector) -> Vector:
    """The size at which an unknown weighs in f as a typical one does, or else that one's."""
    space, own, roots = problem.space, problem.objective.scales.own(x), np.sqrt(diagonal)
    by_weight = space.nth_largest(own * roots, OUTLIERS) / roots
    return np.minimum(by_weight, space.nth_largest(own, OUTLIERS))


class KrylovNewton(NewtonModel):
    is_cheap = False  # Whether products are, so that the search may always go on.

    def __init__(self, problem: Problem, point: Point, diagonal: Vector) -> None:
        super().__init__(problem, point)
        self.diagonal = diagonal
        self.set_scales(field_sizes(problem, point.x, diagonal), FIELD_SHARE)

    def terms(self, sizes: Vector) -> Vector:
        return self.diagonal * sizes

    def unfelt(self) -> Vector:
        return self.objective.rounding(self.point.f) / self.scales

    def correction(self, residual: Vector) -> Correction:
        step, left, aim = np.zeros(residual.size), -residual, REDUCTION * self.size(residual)
        is_solved = False
        for _ in range(MOST_ROUNDS):
            cg = self._solved(left)
            step, left = step + cg.x * self.free, cg.residual * self.free
            if cg.stop == Stop.NEGATIVE_CURVATURE and not self.space.any(step != 0):
                step = cg.direction * self.free * (cg.descent / (-cg.curvature or cg.descent))
            if cg.stop != Stop.CONVERGED:
                is_solved &= cg.stop not in (Stop.BOUNDARY, Stop.NEGATIVE_CURVATURE)
                break
            is_solved = is_solved or self.size(left) <= math.sqrt(1 / REDUCTION) * aim
            if is_solved and not (residual is self.residual and self._may_hide(step, left)):
                break
        if not is_solved:
            return Correction(step, np.broadcast_to(math.inf, step.shape))
        box = self.objective.box
        inside = step if box is None else box.clipped(self.point.x + step) - self.point.x
        return Correction(step, np.abs(inside))

    def _may_hide(self, step: Vector, left: Vector) -> bool:
        """Whether a direction of faint curvature is worth another search. The step seems short and
        does not account for f, but what is left of the gradient could."""
        space, f = self.space, abs(self.point.f)
        if space.largest(ratios(step, self.scales)) > TOLERANCE or self.size(left) <= ROUNDED:
            return False
        is_accounted_for = -space.dot(self.residual, step) / 2 >= (1 - REDUCTION) * f
        return self.is_cheap or (
            not is_accounted_for and space.dot(np.abs(left), self.scales) > FAINT * f
        )

    def _solved(self, rhs: Vector) -> ConjugateGradients:
        raise NotImplementedError


class MethodsHessian(KrylovNewton):
    """On the Hessian and the preconditioner that the method has been using."""

    def __init__(self, problem: Problem, point: Point) -> None:
        hessian = problem.hessian.at(point)
        entries = getattr(hessian, "recovered", None) or hessian
        if entries.diagonal() is None:
            diagonal = estimated_diagonal(problem, point, lambda _: hessian)
        else:
            diagonal = 1 / jacobi(entries).weights
        super().__init__(problem, point, diagonal)
        self.is_cheap = has_entries(hessian) and problem.space.dimension <= FEW

    def _solved(self, rhs: Vector) -> ConjugateGradients:
        if (cg := run_cg(self.problem, self.point, rhs, REDUCTION)) is None:
            raise EvaluationFailed("the Hessian fails")
        return cg

    def search(self, correction: Correction) -> Point | None:
        return super().search(correction) or self._across_null_vectors()

    def _across_null_vectors(self) -> Point | None:
        """Where minima form a curved valley, as by a symmetry, rounding sends Newton's step along
        it and so up its side. A slight shift keeps the step to the way down."""
        if self.problem.hessian.at(self.point).diagonal() is None:
            return None
        cg = run_cg(self.problem, self.point, -self.residual, REDUCTION, shift=SINGULAR)
        with suppress(EvaluationFailed):
            return self.after(cg.x * self.free) if cg else None
        return None


class DifferencedHessian(KrylovNewton):
    """On differences of the gradient. A far solution is left to the method, unless it is stuck."""

    def __init__(self, problem: Problem, point: Point, stuck: bool) -> None:
        objective = problem.objective
        self.most_steps = LEAST_BUDGET + objective.calls.njev

        def products(sizes: Vector) -> Operator:
            return differenced_products(objective, point, difference_steps(problem, point, sizes))

        diagonal = (
            objective.curvatures
            if objective.is_differenced
            else None
            if stuck
            else objective.scales.curvatures
        )
        if diagonal is None or not problem.space.all(diagonal > 0):
            diagonal = estimated_diagonal(problem, point, products)
        objective.scales.note_curvatures(diagonal)
        super().__init__(problem, point, diagonal)
        self.stuck, self.hessian = stuck or self.is_within_uncertainty(), products(self.scales)

    def _solved(self, rhs: Vector) -> ConjugateGradients:
        problem, space = self.problem, self.space
        free, size = None if space.all(self.free) else self.free, self.size(rhs)
        # What is left must not hide a large error along a faint curvature.
        aim = min(
            max(FAINT * TOLERANCE * space.dimension**0.5, REDUCTION**2 * size), REDUCTION * size
        )

        def enough(solve: Krylov) -> bool:
            # One step can remove a stiff part that was nearly all of the residual.
            return self._is_far(solve.x) or self.size(solve.residual) <= (
                aim if solve.steps > 1 else aim * TOLERANCE
            )

        matrix = self.hessian if free is None else Restricted(self.hessian, free)
        cg = ConjugateGradients(
            System(
                space,
                matrix,
                rhs,
                0.0,
                self.most_steps,
                check_time=problem.limits.check_time,
                free=free,
                enough=enough,
            )
        )
        given = problem.first_matrix.latest if problem.first_matrix.name != "none" else None
        try:
            cg.run(on_free(given or DiagonalOperator(1 / self.diagonal), cg))
        except EvaluationFailed:  # as when its directions repeat, along a null vector
            cg.stop = Stop.EXHAUSTED
        if self._is_far(cg.x):
            cg.stop = Stop.BOUNDARY
        return cg

    def _is_far(self, step: Vector) -> bool:
        return not self.stuck and self.space.largest(ratios(step, self.scales)) > FAR

    def search(self, correction: Correction) -> Point | None:
        if not self._is_far(correction.step):
            return super().search(correction)
        return self.at_zero(correction._replace(step=np.zeros_like(correction.step))) or self.point
