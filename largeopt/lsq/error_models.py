"""Gauss and Newton's model, for the stop rule.

It works on the residuals and not on the gradient, in which one heavy row would hide the rest.
"""

import math
from contextlib import suppress

import numpy as np
import scipy.linalg

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.model import CONTRACTION, Correction, ratios
from largeopt.descent.stopping.dense import COUPLING_SHARE, MOST_UNKNOWNS, coupled_sizes
from largeopt.descent.stopping.krylov import FIELD_SHARE, field_sizes
from largeopt.descent.stopping.newton import NewtonModel
from largeopt.linalg.arrays import EPS, Mask, Matrix, Vector
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.operators import row_sizes
from largeopt.lsq.model import LOOSEST, TIGHTEST, WORTHWHILE, lower_point, undamped_step
from largeopt.lsq.objective import nonzero

HEAVY, LIGHT = 1e5, 0.25  # Beside a row so much heavier, the normal equations lose this quantile.
MOST_UPHILL_STEPS = 12
RANK_MARGIN = 30  # A singular value counts if it is this many times the Jacobian's precision.


class GaussNewtonModel(NewtonModel):
    """Its residual is the part of √W·r that a step can remove."""

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        self.jacobian, weights = point.details.normal.jacobian, point.details.normal.weights
        self.values, terms = point.details.residuals
        self.roots = np.ones(self.values.size) if weights is None else np.sqrt(weights)
        # With a robust loss, the weights of the gradient are not those of the curvature.
        self.whole = (
            self.values if terms is None else ratios(terms.weights * self.values, self.roots)
        )
        self.lower: Point | None = None  # if one has been met on the way
        self.diagonal = np.square(nonzero(point.details.lengths))
        self.set_scales(field_sizes(problem, point.x, self.diagonal), FIELD_SHARE)

    def take_step(self, step: Vector) -> None:
        self.step, self.residual = step, -self.roots * self.jacobian.times(step)

    def correction(self, residual: Vector) -> Correction:
        step = self.step if residual is self.residual else self.solved(residual)
        return Correction(step, np.abs(step))

    def solved(self, residual: Vector) -> Vector:
        raise NotImplementedError

    def at(self, point: Point) -> "GaussNewtonModel":
        return type(self)(self.problem, point)

    def terms(self, sizes: Vector) -> Vector:
        return self.roots * row_sizes(self.jacobian, sizes)

    def change_at(self, x: Vector) -> Vector:
        return np.asarray(self.roots * (self.objective.value(x).details.values - self.values))

    def contracts_at(self, new: Point) -> bool:
        change = self.roots * (new.details.residuals.values - self.values)
        return self.size(change + self.residual) <= CONTRACTION * self.size(self.residual)

    def size(self, residual: Vector) -> float:
        """A row that no unknown moves, to first order, says nothing of the model."""
        return math.sqrt(self.space.squares(ratios(residual * (self.units > 0), self.units)))

    def search(self, correction: Correction) -> Point | None:
        return (
            self.lower
            or self.at_zero(correction)
            or self._over_a_rise()
            or lower_point(self.problem, self.point, self.step, 0.0)
        )

    def _over_a_rise(self) -> Point | None:
        """Whole steps, for as long as they shorten. A heavy residual makes a narrow valley, which
        they leave and rejoin much further on (the watchdog of Chamberlain and others 1982)."""
        objective, model, f = self.objective, self, self.point.f
        first = self.space.largest(self.step / self.scales)
        lengths = [math.inf, first]
        with suppress(EvaluationFailed):
            while len(lengths) < MOST_UPHILL_STEPS and lengths[-1] < max(lengths[-2], first):
                point = objective.evaluate(objective.moved(model.point.x, 1.0, model.step))
                if point.f < f - objective.rounding(f):
                    return point
                model = self.at(point)
                lengths.append(self.space.largest(model.step / self.scales))
                if lengths[-1] <= CONTRACTION**2 * first and point.f <= f + objective.rounding(
                    max(f, point.f)
                ):
                    return point
        return None


class ByQr(GaussNewtonModel):
    """For a small problem. With sorted rows and pivoted columns, Householder's QR is accurate
    however the rows are weighted (Powell and Reid 1969)."""

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(problem, point)
        self.matrix: Matrix = self.roots[:, None] * (self.jacobian @ np.eye(point.x.size))
        self._factors: dict[bytes, tuple[Matrix, Matrix]] = {}
        if point.x.size <= MOST_UNKNOWNS:
            self.set_scales(
                coupled_sizes(self.matrix, self.objective.scales.own(point.x)), COUPLING_SHARE
            )
        self.precision, self.is_truncated = RANK_MARGIN * self.objective.precision, False
        self.take_step(self.solved(self.whole))
        self._release()

    def _release(self) -> None:
        """A bound holds by its multiplier at the end of the step. Where J is ill-conditioned, even
        a step too short to matter can change the sign of that. Going on from there frees at least
        one of those that pull away (Lawson and Hanson 1974)."""
        if (box := self.objective.box) is None:
            return
        end = self.point.x + self.step
        free = ~box.held(end, (self.whole + self.matrix @ self.step) @ self.matrix)
        if (free & ((end <= box.lower) | (end >= box.upper))).any():
            self.free = free
            self.take_step(self.solved(self.whole, self.step))

    def solved(self, residual: Vector, start: Vector | float = 0.0) -> Vector:
        def onward(step: Vector, free: Mask) -> tuple[Vector, Vector]:
            q, to_step = self._factored(free)
            return -to_step @ ((residual + self.matrix @ step) @ q), np.zeros(step.size)

        return self.within_bounds(onward, start).step

    def _factored(self, free: Mask) -> tuple[Matrix, Matrix]:
        """Q, and the matrix that takes Qᵀr to the shortest step."""
        if free.tobytes() not in self._factors:
            sizes = np.abs(self.matrix) @ self.scales
            order = np.argsort(-sizes)[: np.count_nonzero(sizes)]
            basis = self._row_space(self.matrix[order] / sizes[order, None], free)
            q, to_step = np.zeros((sizes.size, basis.shape[1])), basis
            if basis.size:
                q[order], r, pivots = scipy.linalg.qr(
                    self.matrix[order] @ basis, mode="economic", pivoting=True, check_finite=False
                )
                to_step = basis[:, pivots] @ scipy.linalg.lapack.dtrtri(r)[0]
            self._factors[free.tobytes()] = q, to_step
        return self._factors[free.tobytes()]

    def _row_space(self, equilibrated: Matrix, free: Mask) -> Matrix:
        lengths = np.abs(equilibrated).max(axis=0, initial=0.0)
        seen = np.flatnonzero(free & (lengths > 0))
        basis: Matrix = np.eye(free.size)[:, seen] / lengths[seen]
        if not seen.size:
            return basis
        _, values, vectors = np.linalg.svd(equilibrated @ basis, full_matrices=False)
        if (rank := int(np.sum(values > self.precision * values[0]))) == seen.size:
            return basis
        self.is_truncated |= values[min(rank, values.size - 1)] > RANK_MARGIN * EPS * values[0]
        return np.asarray(basis @ vectors[:rank].T)

    def correction(self, residual: Vector) -> Correction:
        """What differences cannot tell from a null vector may still lead downhill."""
        if residual is self.residual and self.is_truncated:
            step = undamped_step(self.problem, self.point)
            if lower := lower_point(self.problem, self.point, step, 0.0):
                self.lower = lower
                return Correction(step, np.full(step.size, math.inf))
        return super().correction(residual)

    def known_noise(self) -> Matrix:
        """The Jacobian's own, which moves the solution as far as the residuals are not zero."""
        q, to_step = self._factored(self.free)
        in_gradient = self.objective.precision * np.linalg.norm(
            self.whole[:, None] * self.matrix, axis=0
        )
        signs = np.sign([self.space.random(seed) for seed in range(3)])
        return np.asarray((signs * in_gradient) @ to_step @ q.T)


class ByCg(GaussNewtonModel):
    """For a large problem. Heavy rows are lightened, which hardly moves a solution that meets them.

    `noise_cost` is the cost of the data's noise, if the fit seems to be within that."""

    def __init__(self, problem: Problem, point: Point, noise_cost: float | None = None) -> None:
        super().__init__(problem, point)
        self.noise_cost, self.lightened = noise_cost, point
        self.lightening: Vector | float = 1.0
        has_entries = point.details.normal.diagonal() is not None
        if has_entries and self.space.any(is_moved := self.units > 0):
            heaviest = HEAVY * self.space.quantile(self.units[is_moved], LIGHT)
            if self.space.any(self.units > heaviest):
                self.lightening = heaviest / np.maximum(self.units, heaviest)
                normal = Normal(self.jacobian, np.square(self.lightening * self.roots))
                squares = normal.diagonal()
                assert squares is not None
                details = point.details._replace(normal=normal, lengths=np.sqrt(squares), size=0.0)
                self.lightened, self.noise_cost = point._replace(details=details), None
        self.take_step(self.solved(self.whole))

    def solved(self, residual: Vector) -> Vector:
        box, point = self.objective.box, self.lightened
        if not (residual is self.whole and point is self.point):
            g = self.jacobian.transposed_times(np.square(self.lightening) * self.roots * residual)
            point = point._replace(g=g, projected=g if box is None else box.projected(point.x, g))
        return undamped_step(self.problem, point, TIGHTEST if self.noise_cost is None else LOOSEST)

    def why_negligible(self, correction: Correction) -> str | None:
        if self.noise_cost is None:
            return None
        self.lower = lower_point(self.problem, self.point, self.step, WORTHWHILE * self.noise_cost)
        return None if self.lower else "The estimated error is within the noise of the data."
