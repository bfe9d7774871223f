"""A primal-dual interior point with a filter line search (Wächter and Biegler 2006).

μ follows Mehrotra's rule for as long as the errors keep falling. When they do not, it is held until
its barrier problem is solved (Nocedal, Wächter and Waltz 2009), and raised if the steps jam.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from largeopt.constrained.barrier import (
    PUSH,
    Direction,
    LogBarrier,
    NewtonSystem,
    longest,
    pushed_inside,
)
from largeopt.constrained.correctors import DEAR_FROM, centred
from largeopt.constrained.curvature import Curvature
from largeopt.constrained.filter import Accepted, Entry, FilterSearch
from largeopt.constrained.kkt.system import first_multipliers, linear_of
from largeopt.constrained.objective import constrained, with_multipliers
from largeopt.constrained.restoration import restored
from largeopt.constrained.second_order import escape
from largeopt.constrained.state import start_afresh
from largeopt.constrained.units import Units
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, Stall
from largeopt.core.stopping.model import TOLERANCE
from largeopt.linalg.arrays import Mask, Vector, inner
from largeopt.linalg.spaces.box import Box
from largeopt.typing import Fields

LEAST_MU = 1e-16
LEAD = 0.01  # μ stays above this share of the other errors, or the bounds would pin x too early.
SLOWEST = 0.2  # Yet it falls to this share in each step, if the step allows.
FIRST_GAP = 10.0  # the sum of the first products, relative to the terms of f
REMEMBERED_ERRORS = 4
SOLVED = 10  # A barrier problem is, once its errors are this many times μ.
SHORT = 0.1  # a step, which the bounds have cut to this share
SPREAD = 1e10  # of the products d·z around μ
LEAST_DUAL = 0.01  # share of μ/d, to which one step may lower z
WARMTH, COLDEST_WARM = 0.1, 0.03  # √μ of a warm start: for each unit of the change, and at most
DRIFT = 1e3
MOST_RESTARTS = 2  # in a row


@dataclass
class InteriorState:
    point: Point
    units: Units
    barrier: LogBarrier
    curvature: Curvature
    first_theta: float
    s: Vector
    z: Vector
    held_mu: float | None = None
    pairs: list[Entry] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    restarts: int = 0
    escapes: int = 0
    is_fresh: bool = True  # Whether the multipliers are to be estimated anew.

    saved = {
        "point": "point",
        "units": "units",
        "curvature": "curvature",
        "s": "s",
        "z": "z",
        "held_mu": "held_mu",
        "errors": "errors",
        "restarts": "restarts",
        "escapes": "escapes",
        "is_fresh": "is_fresh",
        "barrier": "barrier",
        "first_violation": "first_theta",
        "filter_entries": "pairs",
    }


@dataclass(frozen=True)
class InteriorPoint:
    pairs: int = 10  # of limited-memory BFGS

    name = "interior-point"

    def first_x(self, x0: Vector, box: Box, units: Vector | None = None) -> Vector:
        """Until the units are known, a tiny entry is taken to be meant."""
        if units is None:
            sizes = np.nan_to_num(np.abs([x0, box.lower, box.upper]), posinf=0.0).max(axis=0)
            units = np.where((sizes > 0) & (sizes < PUSH), sizes, 1.0)
        return pushed_inside(x0, box.lower, box.upper, units, PUSH)

    def start(self, problem: Problem, point: Point) -> InteriorState:
        objective = constrained(problem)
        units = objective.units(point, problem.hessian)
        barrier = LogBarrier(objective, units)
        s = barrier.slacks(point.details.c, PUSH)
        first_theta = max(units.violation(point.details.c - s), 1.0)
        z = _weight(point, units, barrier) * units.f / barrier.sizes[barrier.entry]
        return InteriorState(
            point,
            units,
            barrier,
            Curvature.of(problem, point, units, self.pairs),
            first_theta,
            s,
            z,
        )

    def step(self, problem: Problem, state: InteriorState) -> None:
        old, barrier, objective = state.point, state.barrier, constrained(problem)
        if not state.errors and state.held_mu is None:
            if warm := objective.warm_start_at(old):
                self._start_warm(problem, state, warm.barrier_parameter)
                old = state.point
            elif self._starts_further_in(problem, state):
                return None
        if state.is_fresh:
            old = with_multipliers(
                old, first_multipliers(problem, old, state.units, barrier.is_fixed), old.details.z
            )
        w = np.append(old.x, state.s)
        system = NewtonSystem(
            problem, old, barrier, w, state.z, state.curvature.at(problem, old), state.units
        )
        held, error = self._held_mu(state, system)
        system.kkt.follow(error)
        mu, second_order = (held, None) if held else _probed_mu(state, system)
        pairs = state.pairs if held == state.held_mu and held else []
        search = FilterSearch(objective, system, old, w, mu, pairs, state.first_theta)
        products, accepted = np.full(state.z.size, mu), None
        if second_order is not None:
            accepted = search.along(centred(system, products - second_order, mu), backtrack=False)
        if accepted is None:
            direction = system.direction(products, mu, system.residual)
            if not (accepted := search.along(direction, backtrack=True)):
                if system.is_inexact(direction) and system.kkt.turn_more_stable():
                    return self.step(problem, state)
                return self._restart(problem, state, mu)
        state.pairs = [*pairs, accepted.barred] if accepted.barred else pairs
        state.errors = state.errors if held else [*state.errors, error][-REMEMBERED_ERRORS:]
        state.held_mu, state.restarts = held, 0
        if held and _is_jammed(system, accepted.direction, held):
            state.held_mu, state.pairs = held / SHORT, []
        # Dependent rows let the multipliers drift far along a null vector.
        drift = np.abs(accepted.direction.y * state.units.rows).max(initial=0.0)
        steepness = max(state.units.f, state.units.steepness(old.g))
        state.is_fresh = system.kkt.dependent > 0 and drift > DRIFT * steepness
        is_regular = state.s.size >= DEAR_FROM and not linear_of(problem).last_shift
        _take(state, old, accepted, mu, search.share, is_regular)
        state.curvature.learn(problem, old, state.point)
        if objective.has_outgrown(state.point, state.units):
            start_afresh(self, problem, state, state.point)
        return None

    def _start_warm(self, problem: Problem, state: InteriorState, last_mu: float) -> None:
        """The last solution is too near its bounds to move. So each pair of a distance and its dual
        is raised, the smaller first, until their product suits how far the problem has changed
        (Gondzio and Grothey 2003)."""
        objective, point, units, barrier = (
            constrained(problem),
            state.point,
            state.units,
            state.barrier,
        )
        c, jacobian, y, z = point.details
        if not y.any():
            y = first_multipliers(
                problem, point, units, barrier.is_fixed | _on_bounds(point, barrier), True
            )
        gradient = point.g + jacobian.transposed_times(y)
        z = z if z.any() else gradient * _on_bounds(point, barrier)[: barrier.n]
        steepness = units.steepness(point.g) or units.f
        change = max(
            float(np.abs(objective.constraints.excess(c) / units.rows).max(initial=0.0)),
            units.steepness((gradient - z) * ~barrier.is_fixed[: barrier.n]) / steepness,
        )
        mu = max(last_mu, min(max(WARMTH * change, COLDEST_WARM**2), COLDEST_WARM) ** 2 * steepness)
        sizes = barrier.sizes[barrier.entry]
        duals = np.maximum(barrier.sign * np.append(z, -y)[barrier.entry], 0.0)
        least = np.minimum(mu / (duals + 1e-300), sizes * math.sqrt(mu / steepness))
        w = barrier.at_least(np.append(point.x, c), least)
        if not np.array_equal(w[: barrier.n], point.x):
            try:
                point = objective.evaluate(w[: barrier.n].copy())
            except EvaluationFailed:
                raise Stall(point.g) from None
        state.s, state.z = w[barrier.n :], np.maximum(duals, mu / barrier.distances(w))
        state.point, state.is_fresh = with_multipliers(point, y, z), False

    def _starts_further_in(self, problem: Problem, state: InteriorState) -> bool:
        objective, x = constrained(problem), state.point.x
        box, units = objective.bounds, state.units.x
        if (pushed_inside(x, box.lower, box.upper, units, PUSH**2) != x).any():
            with suppress(EvaluationFailed):
                start_afresh(self, problem, state, objective.evaluate(self.first_x(x, box, units)))
        return state.point.x is not x

    def _held_mu(self, state: InteriorState, system: NewtonSystem) -> tuple[float | None, float]:
        """None if μ may be free, and the error of the optimality conditions."""
        unit, products = state.units.f, system.d * system.z
        infeasibility = _infeasibility(state, system)
        error = infeasibility + float(products.mean() if products.size else 0.0) / unit
        if not products.size:
            return LEAST_MU * unit, error
        if (mu := state.held_mu) is None:
            if len(state.errors) < REMEMBERED_ERRORS or error < 0.9999 * max(state.errors):
                return None, error
            return 0.8 * float(products.mean()), error
        if max(infeasibility * unit, np.abs(products - mu).max()) > SOLVED * mu:
            return mu, error
        if error < 0.9999 * min(state.errors, default=np.inf):
            return None, error
        return max(min(mu / 5, mu * (mu / unit) ** 0.5), LEAST_MU * unit), error

    def _restart(self, problem: Problem, state: InteriorState, mu: float) -> None:
        """After a failed search: restores feasibility if need be, and recentres."""
        box, units, barrier = constrained(problem).bounds, state.units, state.barrier
        push = min(PUSH, max(mu / units.f, 1e-8))
        inside = partial(pushed_inside, lower=box.lower, upper=box.upper, sizes=units.x, push=push)
        try:
            point, restarts = restored(problem, state.point, units, inside, self), 0
        except Stall:
            if state.restarts >= MOST_RESTARTS:
                raise
            point, restarts = state.point, state.restarts + 1
        state.s, state.held_mu, state.restarts = (
            barrier.slacks(point.details.c, push),
            push * units.f,
            restarts,
        )
        state.z = np.minimum(
            push * units.f / barrier.distances(np.append(point.x, state.s)),
            1e3 * units.f / barrier.sizes[barrier.entry],
        )
        state.point, state.pairs, state.is_fresh = point, [], True
        state.curvature.forget()

    def escape(self, problem: Problem, state: InteriorState) -> bool:
        return escape(self, problem, state)

    def report(self, problem: Problem, state: InteriorState) -> Fields:
        products = state.barrier.distances(np.append(state.point.x, state.s)) * state.z
        mu = float(products.mean()) if products.size else 0.0
        return linear_of(problem).report() | {"barrier_parameter": mu}


def _weight(point: Point, units: Units, barrier: LogBarrier) -> float:
    """Of one bound. A great many would otherwise outweigh a cost that has few terms."""
    terms = max(float(np.abs(point.g * units.x).sum()) / units.f, 1.0)
    return min(FIRST_GAP * terms / max(barrier.entry.size, 1), 1.0)


def _on_bounds(point: Point, barrier: LogBarrier) -> Mask:
    """Of x and then c."""
    w = np.append(point.x, point.details.c)
    return np.asarray(np.minimum(w - barrier.lower, barrier.upper - w) <= TOLERANCE * barrier.sizes)


def _infeasibility(state: InteriorState, system: NewtonSystem) -> float:
    """Primal and dual, scaled. Large multipliers excuse some of the dual."""
    barrier, units = state.barrier, state.units
    dual = (
        (system.gradient - barrier.summed(barrier.sign * system.z))
        * barrier.sizes
        * ~barrier.is_fixed
    )
    typical = np.abs(system.gradient[barrier.n :] * units.rows).mean() if units.rows.size else 0.0
    primal = np.abs(system.residual / units.rows).max(initial=0.0)
    return float(max(primal, np.abs(dual).max() / max(units.f, typical / 100)))


def _probed_mu(state: InteriorState, system: NewtonSystem) -> tuple[float, Vector]:
    """μ from how far the step for μ = 0 gets, and that step's second-order term."""
    d, z, unit = system.d, system.z, state.units.f
    probe = system.direction(np.zeros(d.size), 0.0, system.residual)
    primal, dual = longest(d, probe.d, 1.0), longest(z, probe.z, 1.0)
    now, then = float((d * z).mean()), float(((d + primal * probe.d) * (z + dual * probe.z)).mean())
    lead = LEAD * _weight(state.point, state.units, state.barrier)
    floor = min(lead * _infeasibility(state, system) * unit, SLOWEST * now)
    mu = max(now * min(then / now, 1.0) ** 3, floor, 1e-4 * now, LEAST_MU * unit)
    return mu, primal * dual * probe.d * probe.z


def _is_jammed(system: NewtonSystem, direction: Direction, mu: float) -> bool:
    """Whether the iterates creep along their bounds, so that a larger μ would free them. It would
    not while the products are still far below this one, nor where the Hessian needs a shift: there
    the Newton step is long because the curvature is small."""
    longer = max(longest(system.d, direction.d, 1.0), longest(system.z, direction.z, 1.0))
    if longer >= SHORT or system.kkt.shift:
        return False
    return SHORT**2 * mu < float((system.d * system.z).mean())


def _dual_length(
    state: InteriorState, point: Point, y: Vector, dy: Vector, steps: tuple[float, float]
) -> float:
    """Between the steps of x and z, the one for y that leaves the least dual residual."""
    barrier, jacobian = state.barrier, point.details.jacobian
    weights = barrier.sizes * ~barrier.is_fixed
    gradient = np.append(point.g + jacobian.transposed_times(y), -y)
    residual = (gradient - barrier.summed(barrier.sign * state.z)) * weights / state.units.f
    change = np.append(jacobian.transposed_times(dy), -dy) * weights / state.units.f
    return float(
        np.clip(-inner(residual, change) / (inner(change, change) or 1.0), min(steps), max(steps))
    )


def _take(
    state: InteriorState, old: Point, accepted: Accepted, mu: float, share: float, is_regular: bool
) -> None:
    """If the problem is large and has seemed convex, a few duals do not hold back the rest."""
    barrier, n, (point, w, t, direction, _) = state.barrier, state.barrier.n, accepted
    centre = mu / barrier.distances(w)
    dual = longest(state.z, direction.z, share)
    z = state.z + dual * direction.z
    if is_regular:
        dual, z = 1.0, np.maximum(state.z + direction.z, np.minimum(LEAST_DUAL * centre, state.z))
    state.s, state.z = w[n:], np.clip(z, centre / SPREAD, centre * SPREAD)
    y = (
        old.details.y
        + _dual_length(state, point, old.details.y, direction.y, (t, dual)) * direction.y
    )
    pushes = barrier.summed(barrier.sign * state.z)[:n]
    if barrier.is_fixed[:n].any():
        pushes = np.where(
            barrier.is_fixed[:n], point.g + point.details.jacobian.transposed_times(y), pushes
        )
    state.point = with_multipliers(point, y, pushes)
