"""Semismooth Newton steps on a subproblem's augmented Lagrangian (Li, Sun and Toh 2018).

With multipliers y and z, its gradient is that of the model, plus Kᵀ of the projection of y + σKx,
plus the pull of the bounds. Newton's matrix linearises the projection in x and in an estimate of its
value too, which keeps the steps long near the kinks (Hintermüller and Stadler 2006).
"""

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from largeopt.linalg.arrays import AnyMatrix, Matrix, Vector, inner
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.direct.definite import Factorer, densified
from largeopt.linalg.factor.estimate import estimated_fill
from largeopt.linalg.krylov.cg import ConjugateGradients
from largeopt.linalg.krylov.solve import Stop, System
from largeopt.linalg.memory import fits_in_memory
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
)
from largeopt.linalg.spaces.space import Space
from largeopt.nonsmooth.norms import lengths
from largeopt.nonsmooth.optimality import Iterate
from largeopt.nonsmooth.subproblem import Subproblem
from largeopt.typing import SparseMatrix

MOST_DENSE = 2000  # unknowns, up to which an operator's entries are taken column by column
MOST_FORMING = 100  # multiplications in JᵀJ, for each entry of a sparse J
GROWTH, STIFFEST = 5.0, 1e12  # of σ, relative to the curvatures
MOST_STEPS, MOST_UPDATES, MOST_IDLE = 30, 60, 6
FORCING, MOST_CG_STEPS = 0.03, 1000
SEARCH_STEPS, FLAT = 40, 0.1


class Indefinite(Exception):
    """The model has no minimum that Newton's method could find."""


class Semismooth:
    def __init__(self, subproblem: Subproblem, stiffness: float) -> None:
        self.subproblem, self.stiffness, self.norm = subproblem, stiffness, subproblem.norm
        self.space, self.factorer, self.steps = Space(subproblem.start.x.size), Factorer(), 0
        self.has_entries = True

    @cached_property
    def hessian(self) -> AnyMatrix:
        """Its entries, or if they are too dear its diagonal."""
        hessian, is_small = self.subproblem.hessian, self.space.size <= MOST_DENSE
        if isinstance(hessian, DenseOperator | SparseOperator):
            return hessian.matrix
        rows = getattr(getattr(hessian, "jacobian", None), "matrix", None)
        if isinstance(hessian, Normal) and rows is not None:
            is_sparse = sp.issparse(rows) and _forming(rows) <= MOST_FORMING * rows.nnz
            if is_small or is_sparse:
                return hessian.formed
        if is_small:
            return densified(hessian)
        self.has_entries = False
        return sp.diags_array(self.subproblem.curvatures, format="csr")

    @cached_property
    def operator(self) -> SparseMatrix | None:
        operator = self.norm.operator
        if operator.entries() is None and self.space.size <= MOST_DENSE:
            return sp.csr_array(np.transpose([operator.times(e) for e in np.eye(self.space.size)]))
        return operator.entries()

    def factor_time(self) -> float:
        """In the nanoseconds of `Fill`. It is infinite if the factor would not fit."""
        if self.operator is None:
            return 0.0
        if not sp.issparse(self.hessian) or _forming(self.operator) > self.space.size**2:
            return 0.02 * self.space.size**3 + 10 * _forming(self.operator)
        summed = sum(abs(self.operator[rows]) for rows in self._rows_by_entry())
        fill = estimated_fill(sp.csr_array(abs(self.hessian) + summed.T @ summed))
        return fill.factor_time if fits_in_memory(20 * fill.nonzeros) else math.inf

    def _rows_by_entry(self) -> list[slice]:
        count = self.norm.weights.size
        return [slice(k * count, (k + 1) * count) for k in range(self.norm.width)]

    @cached_property
    def _rates(self) -> Vector:
        """The σ at which a group is as stiff as its unknowns are."""
        softness = 1 / self.subproblem.curvatures
        if self.operator is None:
            level = getattr(self.norm, "norm_squared", 1.0) * softness.mean()
            return np.full(self.norm.weights.size, 1 / level)
        yielding = (self.operator.power(2) @ softness).reshape(self.norm.width, -1).max(axis=0)
        return np.asarray(1 / np.where(yielding > 0, yielding, 1.0))

    def solved(self, start: Iterate, goal: float) -> Iterate:
        """The best that it finds. Its x is only nearly within the bounds, and nearly sparse."""
        subproblem, at, box = self.subproblem, start, self.subproblem.box
        pull = at.gradient + self.norm.force(at.y)
        on_bounds = 0 * pull if box is None else box.projected(at.x, pull) - pull
        best, least, idle = start, math.inf, 0
        for _ in range(MOST_UPDATES):
            lagrangian = _Lagrangian(self, at, on_bounds)
            at, on_bounds, error, steps = lagrangian.minimised(goal)
            best, least, idle = (at, error, 0) if error < least else (best, least, idle + 1)
            if error <= goal or (idle >= MOST_IDLE and self.stiffness >= STIFFEST):
                break
            if steps < MOST_STEPS:
                self.stiffness = min(GROWTH * self.stiffness, STIFFEST)
            subproblem.check_time()
        return best

    def direction(self, blocks: SparseMatrix, diagonal: Vector, rhs: Vector) -> Vector:
        """For the matrix H + Kᵀ·blocks·K + diag(diagonal)."""
        norm, known = self.norm.operator, self.operator
        hessian = self.subproblem.hessian
        if self.has_entries and not isinstance(hessian, Normal) and not sp.issparse(self.hessian):
            hessian = DenseOperator(self.hessian)
        inverse: Operator | None = DiagonalOperator(1 / (self.subproblem.curvatures + diagonal))
        if known is not None:
            whole = self.hessian + (known.T @ (blocks @ known) + sp.diags_array(diagonal))
            entries = (
                SparseOperator(sp.csr_array(whole)) if sp.issparse(whole) else DenseOperator(whole)
            )
            raised = DiagonalOperator(np.abs(whole.diagonal()))
            inverse = self.factorer.inverse(entries, 1e-14, raised)
        if inverse is None:
            raise Indefinite

        def product(p: Vector) -> Vector:
            return hessian.times(p) + norm.transposed_times(blocks @ norm.times(p)) + diagonal * p

        matrix, per_unit = (
            OpaqueOperator(hessian.shape, "the Hessian", product),
            self.subproblem.gauge.per_unit,
        )
        target = FORCING * self.space.residual_norm(rhs * per_unit)
        cg = ConjugateGradients(
            System(
                self.space,
                matrix,
                rhs,
                0.0,
                MOST_CG_STEPS,
                check_time=self.subproblem.check_time,
                enough=lambda cg: self.space.residual_norm(cg.residual * per_unit) <= target,
            )
        )
        cg.run(inverse)
        self.steps += cg.steps
        if cg.stop in (Stop.NEGATIVE_CURVATURE, Stop.NOT_FINITE):
            raise Indefinite
        return cg.x


class _Lagrangian:
    """For one set of multipliers. A weak pull to the first x keeps Newton's matrix definite."""

    def __init__(self, solver: Semismooth, at: Iterate, on_bounds: Vector) -> None:
        self.solver, self.subproblem, self.norm = solver, solver.subproblem, solver.norm
        self.first, self.on_bounds, curvatures = at, on_bounds, solver.subproblem.curvatures
        self.rates, self.bound_rates = (
            solver.stiffness * solver._rates,
            solver.stiffness * curvatures,
        )
        self.anchoring = ANCHOR * curvatures / solver.stiffness

    def _bound_force(self, x: Vector) -> Vector:
        if (box := self.subproblem.box) is None:
            return 0 * x
        pressed = x + self.on_bounds / self.bound_rates
        return np.asarray(self.bound_rates * (pressed - box.clipped(pressed)))

    def minimised(self, goal: float) -> tuple[Iterate, Vector, float, int]:
        """The point with its new multipliers, its error, and the steps."""
        subproblem, norm, (x, gradient, estimate) = self.subproblem, self.norm, self.first
        gauge, box = subproblem.gauge, subproblem.box
        pressed = estimate + self.rates * norm.image(x)
        for steps in range(MOST_STEPS + 1):
            y, on_bounds = norm.projected(pressed), self._bound_force(x)
            anchored = self.anchoring * (x - self.first.x)
            residual = gradient + anchored + norm.force(y) + on_bounds
            at = Iterate(x, gradient, y)
            inner_error = gauge.error(norm, None, Iterate(0 * x, residual - norm.force(y), y))
            error = self._error(at, on_bounds)
            if steps == MOST_STEPS or error <= goal or (steps and inner_error <= SHARE * error):
                break
            blocks, linearised = self._linearised(pressed, estimate)
            diagonal = subproblem.damping * subproblem.curvatures + self.anchoring
            d = self.solver.direction(
                blocks, diagonal + self.bound_rates * (on_bounds != 0), -residual
            )
            change, image = subproblem.product(d), norm.image(d)
            t = self._length(x, d, gradient + anchored, change + self.anchoring * d, pressed, image)
            if not t:
                break
            estimate = norm.projected(y + linearised(image))
            x, gradient, pressed = (
                x + t * d,
                gradient + t * change,
                pressed + t * self.rates * image,
            )
        del box
        return at, on_bounds, error, steps

    def _error(self, at: Iterate, on_bounds: Vector) -> float:
        """With what the excess over the bounds, and the kinks, would change of the gradient."""
        subproblem, norm = self.subproblem, self.norm
        gauge, image = subproblem.gauge, norm.image(at.x)
        gap = inner(norm.weights, lengths(image)) - inner(at.y.ravel(), image.ravel())
        stiffness = self.solver.stiffness
        shift = np.abs(on_bounds - self.on_bounds) + np.abs(norm.force(at.y - self.first.y))
        left = np.abs(at.gradient + norm.force(at.y) + on_bounds) + shift / stiffness
        imbalance = gauge.error(norm, None, Iterate(0 * at.x, left, 0 * at.y))
        return max(imbalance, (gap - gauge.cost_noise) / gauge.cost)

    def _linearised(self, pressed: Matrix, estimate: Matrix) -> tuple[SparseMatrix, object]:
        weights, width = self.norm.weights, self.norm.width
        sizes = np.maximum(lengths(pressed), weights + 1e-300)
        normal = np.where(sizes > weights + 1e-300, pressed / sizes, 0.0)
        rates = self.rates / sizes

        def entry(a: int, b: int) -> SparseMatrix:
            mixed = (estimate[a] * normal[b] + estimate[b] * normal[a]) / 2
            return sp.diags_array(rates * (weights * (a == b) - mixed))

        blocks = sp.block_array(
            [[entry(a, b) for b in range(width)] for a in range(width)], format="csr"
        )
        return (
            blocks,
            lambda image: rates * (weights * image - estimate * (normal * image).sum(axis=0)),
        )

    def _length(
        self, x: Vector, d: Vector, gradient: Vector, change: Vector, pressed: Matrix, image: Matrix
    ) -> float:
        """Where the slope, which rises along the step, has all but vanished."""
        linear, quadratic = inner(gradient, d), inner(change, d)

        def slope(t: float) -> float:
            y = self.norm.projected(pressed + t * self.rates * image)
            pull = inner(y.ravel(), image.ravel()) + inner(self._bound_force(x + t * d), d)
            return linear + t * quadratic + pull

        low, high, t, first = 0.0, math.inf, 1.0, slope(0.0)
        for _ in range(SEARCH_STEPS if first < 0 else 0):
            if abs(now := slope(t)) <= FLAT * -first:
                return t
            low, high = (t, high) if now < 0 else (low, t)
            t = 2 * t if high == math.inf else (low + high) / 2
        return low


def _forming(rows: SparseMatrix) -> float:
    return float(np.square(np.diff(rows.indptr), dtype=float).sum())


ANCHOR, SHARE = 1e-3, 0.3
