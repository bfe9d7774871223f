"""The simplex method from any basis: the dual method to feasibility, and then the primal.

Neither has a first phase. Costs or bounds are shifted to make the basis feasible for the one, and
the other mends what removing the shifts undoes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from largeopt.core.limits import Limits
from largeopt.linalg.arrays import EPS, Vector, inner, scattered
from largeopt.lp.simplex import dual, primal
from largeopt.lp.simplex.crossover import push_superbasics
from largeopt.lp.simplex.pricing import no_merits
from largeopt.lp.simplex.state import BasicSolution
from largeopt.lp.simplex.tableau import FINISHED, PAUSED, UNLIMITED, Tolerances

FIRST = Tolerances(primal=1e-9, dual=1e-9, harris=1e-7, pivot=1e-9)
TIGHTEST = 1e-11
LEAST_PIVOT, LARGEST_PIVOT = 1e-16, 1e-4  # the range of that tolerance
PERTURBATION = 5.0  # in units of the Harris tolerance
NEGLIGIBLE = 1e-7  # An infeasibility that cannot be removed is let be, up to this size.
MOST_PASSES, PATIENCE, MOST_DEAD_ENDS = 24, 4, 10


class Pivoted(NamedTuple):
    """Infeasibilities, in the scaled model."""

    primal: float
    dual: float


class Optimal(NamedTuple):
    primal: float
    dual: float


class Infeasible(NamedTuple):
    y: Vector


class Unbounded(NamedTuple):
    ray: Vector


Event = Pivoted | Optimal | Infeasible | Unbounded


class _GivenUp(Exception):
    pass


class Simplex:
    def __init__(
        self, state: BasicSolution, limits: Limits, negligible: float = NEGLIGIBLE
    ) -> None:
        self.state, self.limits, self.negligible = state, limits, negligible
        self.stride = 2**31  # the most pivots between two events
        self.tolerances, self.dead_ends = FIRST, 0
        self.row_weights = np.ones(state.n + state.m)

    def events(self) -> Iterator[Event]:
        """To ask for more after a verdict is to doubt it, and tightens the tolerances."""
        state, has_pushed = self.state, False
        try:
            for passes in range(MOST_PASSES):
                state.remove_shifts()
                errors, now = state.recompute(), self.tolerances
                if errors[0] <= now.primal and errors[1] <= now.dual:
                    if not has_pushed and push_superbasics(state, self.limits):
                        has_pushed = True  # Free columns are basic at a true vertex.
                        continue
                    yield Optimal(*errors)
                    if max(errors) <= TIGHTEST:
                        return
                    self.tolerances = now._replace(primal=TIGHTEST, dual=TIGHTEST)
                    continue
                yield Pivoted(*errors)
                yield from self._dual() if errors[0] > now.primal else self._primal()
                now = self.tolerances
                growth = 4.0 if passes >= PATIENCE else 1.0  # Rounding may be all that is left.
                harris = max(now.harris / 10, min(now.primal, now.dual) / 2)
                self.tolerances = Tolerances(
                    growth * now.primal, growth * now.dual, harris, now.pivot
                )
        except _GivenUp:
            return

    def _dual(self) -> Iterator[Event]:
        state, v = self.state, self.state.variables
        merits, is_perturbed = no_merits(state.tableau.factors.columns.size), False
        while True:
            self._shift_costs()
            arguments = self.row_weights, merits, state.breakpoints, self.tolerances, self.stride
            reason, leaving = dual.pivot(state.tableau, v, *arguments)
            if reason == FINISHED:
                return
            if reason == UNLIMITED and not state.updates:
                yield from self._infeasible(leaving)
                continue
            yield self._go_on(reason)
            if reason != PAUSED and not is_perturbed:
                self._perturb_costs()
                is_perturbed = True

    def _primal(self) -> Iterator[Event]:
        state, v = self.state, self.state.variables
        edges, merits = primal.Edges(np.ones(v.x.size), ~v.is_basic), no_merits(v.x.size)
        self.row_weights[:], is_perturbed = 1.0, False
        while True:
            np.minimum(v.lower, v.x, out=v.lower)
            np.maximum(v.upper, v.x, out=v.upper)
            before = inner(v.cost, v.x)
            arguments = edges, merits, state.breakpoints, self.tolerances, self.stride
            reason, entering = primal.pivot(state.tableau, v, *arguments)
            if reason == FINISHED:
                return
            if reason == UNLIMITED and not state.updates:
                yield from self._unbounded(entering)
                continue
            yield self._go_on(reason)
            if reason != PAUSED and (not is_perturbed or inner(v.cost, v.x) >= before):
                self._perturb_bounds()
                is_perturbed = True

    def _go_on(self, reason: int) -> Pivoted:
        state, now = self.state, self.tolerances
        if reason != PAUSED and state.updates:
            state.refactor()
        elif reason != PAUSED:  # Even fresh factors cannot vouch for the pivot.
            self._set_pivot_tolerance(100 * now.pivot)
        return Pivoted(*state.recompute())

    def _shift_costs(self) -> None:
        """Makes the basis dual feasible, by a flip where the other bound exists."""
        cost, lower, upper, x, z, _ = self.state.variables
        wanted = np.where(z > 0, lower, upper)
        wrong = np.flatnonzero((np.abs(z) > self.tolerances.dual) & (x != wanted))
        if wrong.size:
            flips = np.isfinite(wanted[wrong]) & (np.abs(z[wrong]) > self.tolerances.harris)
            x[wrong[flips]], shifted = wanted[wrong[flips]], wrong[~flips]
            has_bound = np.isfinite(lower[shifted]) | np.isfinite(upper[shifted])
            margin = self._perturbation(cost[shifted]) * has_bound
            cost[shifted] -= z[shifted] + np.sign(z[shifted]) * margin
            self.state.recompute()

    def _perturb_costs(self) -> None:
        """Against ties in the ratio test. Each reduced cost moves away from its wrong sign."""
        cost, lower, upper, x, z, is_basic = self.state.variables
        change = self._perturbation(cost) * ~is_basic * (1.0 * (x == lower) - (x == upper))
        cost += change
        z += change

    def _perturb_bounds(self) -> None:
        _, lower, upper, x, _, is_basic = self.state.variables
        change = self._perturbation(x) * is_basic
        lower -= change
        upper += change

    def _perturbation(self, values: Vector) -> Vector:
        sizes: Vector = PERTURBATION * self.tolerances.harris * (1 + np.abs(values))
        return sizes * scattered(values.size)

    def _infeasible(self, leaving: int) -> Iterator[Event]:
        """No entry in the row of `leaving` can bring it back to its bound."""
        state, (_, lower, upper, x, _, _) = self.state, self.state.variables
        row = -state.response(leaving)[1]
        row[leaving] = 1.0
        row *= 1.0 if x[leaving] > upper[leaving] else -1.0
        excess = max(lower[leaving] - x[leaving], x[leaving] - upper[leaving])
        if self.tolerances.primal < 2 * excess and excess <= self.negligible + 100 * EPS * inner(
            np.abs(row), np.abs(x)
        ):
            self.tolerances = self.tolerances._replace(primal=2 * excess)
            return
        yield Infeasible((-row * state.form.dual_units)[state.n :])
        self._set_pivot_tolerance(self.tolerances.pivot / 1e3)

    def _unbounded(self, entering: int) -> Iterator[Event]:
        state, v = self.state, self.state.variables
        ray = state.response(entering)[0]
        gain = abs(v.z[entering])
        if self.tolerances.dual < 2 * gain and gain <= self.negligible + 100 * EPS * inner(
            np.abs(ray), np.abs(v.cost)
        ):
            self.tolerances = self.tolerances._replace(dual=2 * gain)
            return
        yield Unbounded((-np.sign(v.z[entering]) * ray * state.form.units)[: state.n])
        self._set_pivot_tolerance(self.tolerances.pivot / 1e3)

    def _set_pivot_tolerance(self, value: float) -> None:
        self.dead_ends += 1
        if self.dead_ends > MOST_DEAD_ENDS or not LEAST_PIVOT <= value <= LARGEST_PIVOT:
            raise _GivenUp
        self.tolerances = self.tolerances._replace(pivot=value)
