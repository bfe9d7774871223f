"""A regularised primal-dual interior point, for LPs and convex QPs.

It follows Mehrotra (1992) with the centrality correctors of Gondzio (1996). Each Newton step is
that of a proximal problem centred on the iterate (Friedlander and Orban 2012), so free columns
and dependent rows need no special care and the solution is not perturbed.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from largeopt.linalg.arrays import Vector, inner
from largeopt.linalg.factor import Breakdown
from largeopt.linalg.kernels import csr
from largeopt.linalg.kernels.threads import span
from largeopt.linalg.kkt.refined import KktSystem
from largeopt.lp.interior import kernels
from largeopt.lp.interior.regularisation import Regularisation
from largeopt.lp.interior.standard import StandardForm
from largeopt.lp.interior.start import Point, Scales, starting_point
from largeopt.lp.scaling import quantile
from largeopt.lp.verdicts.checks import TERMS

# A Newton step may leave this share of each residual, or else the floor, relative to the scales.
INEXACTNESS, FLOOR = 0.05, 1e-11
FAILED_SOLVE = 12  # A residual this many tolerances large undoes most of the step's good.
RETRIES = 2
CHEAP_TO_PIVOT = 1e8  # flops. Above this, more regularisation is tried first.
# No column is looser than a basic one, whose Θ is μ/x², by more than this factor.
LOOSEST = 3e-4
CENTRAL = 0.2  # Correctors aim the products s·z at within this factor of their target.
MOST_CORRECTORS = 6
LONG_STEP, WORTHWHILE_GAIN = 0.9, 1.05
BLOCKING_SHARE = 0.15
LEAD = 0.01
RUNAWAY = 1e7
CONSTANT = 10.0
OUTLIER = 1e3  # times the median cost


class Progress(NamedTuple):
    """The objective, and the relative errors in the scaled model."""

    objective: float
    primal: float
    dual: float
    gap: float
    absolute_gap: float = 0.0
    diverging: bool = False

    @property
    def error(self) -> float:
        errors = self.primal, self.dual, self.gap
        return max(errors) if math.isfinite(sum(errors)) else math.inf


class Direction(NamedTuple):
    move: Point
    change: Vector  # of the products s·z, to first order
    error: float  # of the linear solve, in units of its tolerance
    primal: float  # the longest steps that keep s and z positive
    dual: float
    primal_block: int
    dual_block: int
    steps: tuple[float, float]  # those steps, or 1 if that is less


class InteriorPoint:
    def __init__(
        self,
        form: StandardForm,
        kkt: KktSystem,
        regularisation: float,
        boldness: float,
        reach: Scales,
    ) -> None:
        self.form, self.kkt, self.last_step = form, kkt, 0.0
        self.point, self.scales = starting_point(form, self.kkt, boldness, reach)
        self.reach, self.ordinary_costs = reach, _without_outliers(np.abs(form.c))
        costs = self.ordinary_costs
        self.dual_scale = min(self.scales.dual, math.inf if costs is None else costs.max())
        self.weights = Regularisation(regularisation, self.scales, reach)
        fill = self.kkt.factorization.fill
        direction_time = fill.solve_time + 5 * form.A.nnz + 40 * form.c.size + 1e5
        worth = 1 + math.log2(fill.factor_time / direction_time + 0.5)
        self.correctors = min(max(int(worth), 1), MOST_CORRECTORS)
        self._measure()

    def _measure(self) -> None:
        """Sets the residuals, Θ, μ and `progress` for the present point."""
        form, kkt, scales, (x, y, s, z) = self.form, self.kkt, self.scales, self.point
        gradient, n = form.gradient(x), x.size
        self.residual, self.theta = np.empty(n + y.size), np.zeros(n)
        self.bounds = form.column, form.sign, s, z, np.empty_like(s)
        dual, primal = self.residual[:n], self.residual[n:]
        csr.multiply_add(span(y.size), form.b, -1.0, kkt.rows, x, primal)
        csr.multiply_add(span(n), -gradient, 1.0, kkt.columns, y, dual)
        bound_error, products = kernels.bound_residuals(
            self.bounds, form.bound, x, dual, self.theta
        )
        dual_error, dual_x, x_size, x_norm = kernels.summary(dual, x)
        primal_error, primal_y, y_size, y_norm = kernels.summary(primal, y)

        self.mu, self.typical_x = products / max(s.size, 1), x_norm / math.sqrt(n)
        objective = form.objective(x, gradient)
        self.residual_gap = abs(dual_x + primal_y)
        gap = max(products, abs(products - dual_x - primal_y))
        unit = min(1.0, scales.primal * scales.dual)
        size = abs(objective) + unit
        self.tolerances = (
            max(INEXACTNESS * dual_error, _floor(self.dual_scale, size, x_norm)),
            max(INEXACTNESS * primal_error, _floor(scales.primal, size, y_norm)),
        )
        x_growth, y_growth, reach = x_size / scales.primal, y_size / scales.dual, self.reach
        # Neither a constant nor a few huge costs may loosen the test of the rest of x.
        share = gap / min(size, CONSTANT * abs(objective - form.offset) + unit)
        if (costs := self.ordinary_costs) is not None:
            terms = inner(costs + np.abs(gradient - form.c), np.abs(x))
            ordinary = CONSTANT * (terms + costs.max() * scales.primal)
            share = max(share, (products + dual_error * scales.primal) / ordinary)
        errors = (
            max(primal_error, bound_error) / scales.primal / _blur(min(x_growth, reach.primal)),
            dual_error / scales.dual / _blur(min(y_growth, reach.dual)),
            share,
        )
        diverging = (
            max(x_growth / reach.primal, y_growth / reach.dual) > RUNAWAY and gap > size / 10
        )
        self.progress = Progress(objective, *errors, gap, diverging)

    def step(self) -> None:
        """Raises `Breakdown` if the Newton system cannot be solved."""
        _, _, s, z = self.point
        products = s * z
        direction, primal, dual = self._predictor(-products), 1.0, 1.0
        if s.size:
            target = self.mu * max(min(self._mu_after(direction) / self.mu, 1.0) ** 3, 1e-8)
            # μ must not run far ahead of the residuals, or the bounds would pin x too early.
            target = max(target, min(LEAD * self.residual_gap / s.size, self.mu / 2))
            # A predictor that was blocked at once says little of the second-order term.
            predicted = math.prod(direction.steps)
            weight = 1.0 if predicted > 0.01 else math.sqrt(predicted)
            change = target - products - weight * direction.move.s * direction.move.z
            direction = self._recentred(self._direction(change), target)
            primal, dual = self._step_lengths(direction)
        if not math.isfinite(direction.error):
            raise Breakdown("the Newton step is not finite")
        dx, dy, _, _ = direction.move
        self.weights.relax(kernels.summary(dx, dx)[0], kernels.summary(dy, dy)[0], *self.tolerances)
        kernels.advance(self.point, direction.move, primal, dual)
        self.point = direction.move
        self.last_step = max(min(primal, dual), 1e-300)
        self._measure()

    def _predictor(self, change: Vector) -> Direction:
        """Factors, and factors again in a more stable way if the solve comes out poor."""
        typical = max(self.typical_x, self.reach.primal * self.scales.primal)
        kernels.raise_theta(LOOSEST * self.mu, self.point.x, typical, self.theta)
        for retry in range(RETRIES):
            with suppress(Breakdown):
                direction = self._factored_direction(change)
                # With pivoting, or with a huge x or y, what error is left is their rounding.
                hopeless = self.kkt.is_pivoted or self.progress.diverging
                if direction.error < (math.inf if hopeless else FAILED_SOLVE):
                    return direction
            in_turn = retry > 0 or self.kkt.factorization.fill.flops < CHEAP_TO_PIVOT
            if not (in_turn and self.kkt.turn_to_pivoting()):
                self.weights.stiffen(float(self.theta.min()), self.kkt.form.kept.size > 0)
        return self._factored_direction(change)

    def _factored_direction(self, change: Vector) -> Direction:
        self.kkt.refactor(self.theta + self.weights.rho, self.weights.delta)
        return self._direction(change)

    def _direction(self, change: Vector) -> Direction:
        rhs, n = self.residual.copy(), self.theta.size
        kernels.add_bound_terms(self.bounds, change, rhs)
        solution, error = self.kkt.solve(rhs, self.tolerances)
        move = Point(solution[:n], solution[n:], np.empty(change.size), np.empty(change.size))
        primal, dual, i, j = kernels.recover_bound_steps(
            self.bounds, change, move.x, move.s, move.z
        )
        if self.form.Q is not None:  # Q ties the dual residual to x.
            primal = dual = min(primal, dual)
        return Direction(
            move, change, error, primal, dual, i, j, (min(primal, 1.0), min(dual, 1.0))
        )

    def _mu_after(self, d: Direction) -> float:
        return kernels.mean_product(self.bounds, d.move.s, d.move.z, *d.steps)

    def _recentred(self, d: Direction, target: float) -> Direction:
        """Gondzio: aim at a longer step, and correct the products that would be outliers there."""
        for _ in range(self.correctors):
            if min(d.steps) > LONG_STEP:
                break
            primal, dual = (min(1.5 * step + 0.3, 1.0) for step in d.steps)
            change, band = d.change.copy(), (CENTRAL * target, target / CENTRAL)
            kernels.recentre(self.bounds, d.move.s, d.move.z, primal, dual, band, change)
            corrected = self._direction(change)
            gain = math.prod(corrected.steps) / max(math.prod(d.steps), 1e-300)
            if gain > 1:
                d = corrected
            if not gain > WORTHWHILE_GAIN:
                break
        return d

    def _step_lengths(self, d: Direction) -> tuple[float, float]:
        """Mehrotra's rule: stop where the blocking product is a small share of the new μ."""
        share, (primal, dual) = BLOCKING_SHARE * self._mu_after(d), d.steps
        (_, _, s, z), i, j = self.point, d.primal_block, d.dual_block
        primal, dual = (
            _short_of(d.primal, share, float(s[i] * (z[i] + dual * d.move.z[i]))),
            _short_of(d.dual, share, float(z[j] * (s[j] + primal * d.move.s[j]))),
        )
        return (primal, dual) if self.form.Q is None else (min(primal, dual), min(primal, dual))


def _without_outliers(costs: Vector) -> Vector | None:
    """None if there are none."""
    sizes = costs[costs > 0]
    limit = OUTLIER * quantile(sizes, 0.5) if sizes.size else 0.0
    return costs * (costs <= limit) if costs.max() > limit else None


def _short_of(longest: float, wanted: float, product: float) -> float:
    spare = wanted / product if product > 0 else 1.0
    return min(longest * (1 - min(max(spare, 1e-6), 0.1)), 1.0)


def _blur(growth: float) -> float:
    """A residual is excused the rounding of a large solution."""
    return max(TERMS * growth, 1.0)


def _floor(scale: float, objective: float, partner_norm: float) -> float:
    """A residual too small to matter: beside its scale, and in what it adds to the gap."""
    in_gap = 100 * objective / (partner_norm + 1e-300)
    return FLOOR * max(min(scale, in_gap), 1e-5 * scale)
