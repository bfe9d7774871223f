"""Small random programs of every awkward kind, and SciPy's answer to them."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

import largeopt as lo


def bounds_around(rng, values, kinds):
    """Each is, by `kinds`: free, a floor, a ceiling, both or fixed. Many hold exactly."""
    kind = rng.choice(5, values.size, p=kinds)
    below, above = rng.integers(0, 3, (2, values.size)) * (kind != 4)
    lower = np.where(np.isin(kind, (1, 3, 4)), values - below, -np.inf)
    return lower, np.where(kind >= 2, values + above, np.inf)


def random_program(seed, quadratic=False):
    """Whole numbers make for ties and degeneracy. It may be infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(0, 14), rng.integers(1, 14)
    matrix = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < rng.uniform(0.1, 0.8)) * 1.0
    if m > 2 and rng.random() < 0.4:
        matrix[0] = rng.choice([-2, 1]) * matrix[1] + rng.integers(2) * matrix[2]
    if n > 1 and rng.random() < 0.3:
        matrix[:, 0] = rng.choice([-1, 2]) * matrix[:, 1]
    x = rng.integers(-3, 4, n)
    shift = rng.integers(-4, 5, m) * (rng.random() < 0.3)
    rows = bounds_around(rng, matrix @ x + shift, [0.05, 0.25, 0.25, 0.15, 0.3])
    columns = bounds_around(rng, x, [0.15, 0.45, 0.1, 0.25, 0.05])
    cost = rng.integers(-3, 4, n) if rng.random() < 0.7 else matrix.T @ rng.integers(-1, 2, m)
    sense = rng.choice(["min", "max"])
    root = rng.integers(-2, 3, (rng.integers(1, n + 1), n)) * (rng.random(n) < 0.7)
    curvature = (1 if sense == "min" else -1) * root.T @ root if quadratic else None

    spread = rng.choice([0, 0, 2])
    by_row, by_column = (2.0 ** rng.integers(-4 * spread, 4 * spread + 1, k) for k in (m, n))
    return lo.Program(
        cost * by_column,
        by_row[:, None] * matrix * by_column,
        *(side * by_row for side in rows),
        *(side / by_column for side in columns),
        Q=None if curvature is None else by_column[:, None] * curvature * by_column,
        offset=rng.integers(-2, 3),
        sense=sense,
    )


def scipy_answer(program):
    """The outcome and the optimum of an LP."""
    p, sign = program, 1 if program.sense == "min" else -1
    rows = [LinearConstraint(p.A, p.row_lower, p.row_upper)] if p.A.shape[0] else []
    region = {"constraints": rows, "bounds": Bounds(p.lower, p.upper)}
    if not milp(0 * p.c, **region).success:
        return "infeasible", None
    result = milp(sign * p.c, **region)
    return ("converged", sign * result.fun + p.offset) if result.success else ("unbounded", None)
