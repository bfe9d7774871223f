"""Small test problems are put in other units. Each change is made in half the runs.

- The cost, each unknown and each row are multiplied by up to 10^±10. A fit whose rows are weighted
  gets data without noise and a start ten times nearer, so that it keeps its answer.
- Each unknown is shifted by up to 10⁵ times its size, and up to 10⁸ is added to the cost.
- A third of the runs have Hessians, a third first derivatives, and a third none.

The answer is the point at which a dense Newton loop ends, in the plain units, when it starts from
the result. A success that is further from it than 10⁻⁴ is a false verdict. So is any outcome that
blames the problem: `unbounded`, `infeasible`, `bad_derivative` and `evaluation_failed`.
A run that noise stops just past that line counts as false, even if its `error` is right.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import largeopt as lo
from benchmarks.harness import Row

RUNS, ALLOWED = 5000, 1e-4
BLAME = "unbounded", "infeasible", "bad_derivative", "evaluation_failed"


@cache
def gallery() -> list[Any]:
    p = lo.problems
    return [
        *(p.rosenbrock(2), p.rosenbrock(6, chained=True), p.rosenbrock(40)),
        *(p.reaction_diffusion(3), p.reaction_diffusion(7), p.minimal_surface(4)),
        *(p.obstacle(4), p.torsion(6)),
        *(p.elliptic_control(3), p.hanging_chain(5), p.shortest_curve(6)),
        *(p.damped_wave(40), p.deblurring(4)),
    ]


def dense(matrix: Any) -> Any:
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


class Disguise:
    """The solver sees u = units·(x + shift), and weight·(f + constant)."""

    def __init__(self, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.problem = gallery()[seed % len(gallery())]
        n, self.order = self.problem.x0.size, rng.integers(3)
        self.weight, self.units = self.factors(1).item(), self.factors(n)
        self.shift = rng.integers(2) * 10 ** rng.uniform(0, 5) * rng.uniform(-1, 1, n)
        self.constant = rng.integers(2) * 10 ** rng.uniform(0, 8)
        self.rows = self.factors(1000)

    def factors(self, count: int) -> Any:
        return 10 ** (self.rng.integers(2) * self.rng.uniform(-10, 10, count))

    def shown(self, x: Any) -> Any:
        return self.units * (x + self.shift)

    def plain(self, u: Any) -> Any:
        return u / self.units - self.shift

    def matrix(self, rows: Any, matrix: Any) -> Any:
        return sp.diags_array(rows) @ matrix @ sp.diags_array(1 / self.units)

    def minimized(self) -> Any:
        p, by_rows = self.problem, self.weight / self.units
        return lo.minimize(
            lambda u: self.weight * (p.fun(self.plain(u)) + self.constant),
            self.shown(p.x0),
            jac=(lambda u: by_rows * p.grad(self.plain(u))) if self.order else None,
            hess=(lambda u: self.matrix(by_rows, p.hess(self.plain(u))))
            if self.order > 1
            else None,
            bounds=p.bounds and Bounds(self.shown(p.bounds.lb), self.shown(p.bounds.ub)),
            constraints=[self.constraint(as_nonlinear(each)) for each in p.constraints],
            options={"maxiter": 3000},
        )

    def constraint(self, c: Any) -> NonlinearConstraint:
        rows, given = self.rows[: np.size(c.fun(self.problem.x0))], {}
        if self.order:
            given["jac"] = lambda u: self.matrix(rows, c.jac(self.plain(u)))
        if self.order > 1:
            given["hess"] = lambda u, v: self.matrix(
                1 / self.units, c.hess(self.plain(u), rows * v)
            )
        return NonlinearConstraint(
            lambda u: rows * c.fun(self.plain(u)), rows * c.lb, rows * c.ub, **given
        )

    def fitted(self) -> tuple[Any, Callable[[Any], Any]]:
        """The result, and the residuals in plain units."""
        p = self.problem
        rows = self.weight * self.rows[: p.residuals(p.x0).size]
        noise, x0 = (
            (p.residuals(p.truth), 0.9 * p.truth + 0.1 * p.x0) if np.ptp(rows) else (0.0, p.x0)
        )
        result = lo.least_squares(
            lambda u: rows * (p.residuals(self.plain(u)) - noise),
            self.shown(x0),
            (lambda u: self.matrix(rows, p.jac(self.plain(u)))) if self.order else "2-point",
            options={"maxiter": 3000},
        )
        return result, lambda x: p.residuals(x) - noise


def as_nonlinear(c: Any) -> Any:
    if not isinstance(c, LinearConstraint):
        return c
    zero = np.zeros((c.A.shape[1],) * 2)
    return NonlinearConstraint(lambda x: c.A @ x, c.lb, c.ub, lambda x: c.A, lambda x, v: zero)


def nearest_kkt_point(p: Any, x: Any) -> Any:
    """By a primal-dual active set method."""
    n, parts = x.size, [as_nonlinear(each) for each in p.constraints]
    if p.bounds:
        parts.append(as_nonlinear(LinearConstraint(np.eye(n), p.bounds.lb, p.bounds.ub)))
    parts = parts or [as_nonlinear(LinearConstraint(np.eye(n)))]
    sizes = [np.size(c.fun(x)) for c in parts]
    lower, upper = (
        np.concatenate(
            [np.broadcast_to(getattr(c, side), m) for c, m in zip(parts, sizes, strict=True)]
        )
        for side in ("lb", "ub")
    )
    y = None
    for _ in range(12):
        values = np.concatenate([c.fun(x) for c in parts])
        jacobian = np.vstack([dense(c.jac(x)) for c in parts])
        if y is None:
            near, y = np.minimum(values - lower, upper - values) < 1e-5, np.zeros(values.size)
            y[near] = np.linalg.lstsq(jacobian[near].T, -p.grad(x))[0]
        target = np.clip(values + y, lower, upper)
        held = (target != values + y) | (lower == upper)
        own = zip(parts, np.split(y, np.cumsum(sizes)), strict=False)
        hessian = dense(p.hess(x)) + sum(dense(c.hess(x, v)) for c, v in own)
        kkt = np.block([[hessian, jacobian[held].T], [jacobian[held], np.zeros((held.sum(),) * 2)]])
        solution = np.linalg.lstsq(kkt, np.append(-p.grad(x), (target - values)[held]))[0]
        x, y = x + solution[:n], np.zeros(values.size)
        y[held] = solution[n:]
    return x


def nearest_fit(residuals: Callable[[Any], Any], jac: Callable[[Any], Any], x: Any) -> Any:
    for _ in range(30):
        x = x - np.linalg.lstsq(dense(jac(x)), residuals(x))[0]
    return x


class Verdict(NamedTuple):
    result: Any
    error: float  # the largest, in plain units
    estimate: float  # the same, by the result

    @property
    def is_solved(self) -> bool:
        return bool(self.result.success and self.error <= ALLOWED)

    @property
    def is_false(self) -> bool:
        return self.result.outcome in BLAME or (self.result.success and not self.is_solved)


def verdict(seed: int) -> Verdict:
    disguise = Disguise(seed)
    p, is_fit = disguise.problem, isinstance(disguise.problem, lo.problems.FitExample)
    with warnings.catch_warnings(action="ignore"):
        result, residuals = disguise.fitted() if is_fit else (disguise.minimized(), None)
    if not result.success:
        return Verdict(result, np.inf, np.inf)
    x = disguise.plain(result.x)
    answer = nearest_fit(residuals, p.jac, x) if is_fit else nearest_kkt_point(p, x)
    return Verdict(result, np.abs(x - answer).max(), (result.error / disguise.units).max())


def rescaled() -> Iterator[Row]:
    verdicts = [verdict(seed) for seed in range(RUNS)]
    false, solved = sum(v.is_false for v in verdicts), [v for v in verdicts if v.is_solved]
    yield Row(f"False verdicts in {RUNS:,} runs", str(false), "", "", "none", not false)
    share = len(solved) / RUNS
    yield Row("Solved", f"{len(solved):,}", "", f"{share:.1%}", "≥ 97%", share >= 0.97)
    covered = np.mean([v.error <= 10 * v.estimate for v in solved])
    yield Row(
        "The true error is under 10× `error`", "", "", f"{covered:.1%}", "≥ 95%", covered >= 0.95
    )


TITLE = "Verdicts in any units"
ALL = [rescaled]
