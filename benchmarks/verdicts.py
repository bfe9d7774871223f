"""Checks of an LP or QP answer that share no code with the solver. The tests use them too."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import largeopt as lo

TOLERANCE = 1e-6


def stacked_bounds(program):
    lower = np.append(program.row_lower, program.lower)
    return lower, np.append(program.row_upper, program.upper)


def objective(program, x) -> float:
    curvature = 0.0 if program.Q is None else x @ (program.Q @ x) / 2
    return program.c @ x + curvature + program.offset


def violation(program, x) -> float:
    """The worst row or column, relative to its bound and its largest terms."""
    values = np.append(program.A @ x, x)
    nearest = np.clip(values, *stacked_bounds(program))
    terms = np.append(abs(program.A) @ np.abs(x), 0 * x)
    return (np.abs(values - nearest) / (1 + np.abs(nearest) + 1e-3 * terms)).max(initial=0)


def is_solved(program, x, optimum: float) -> bool:
    near = abs(objective(program, x) - optimum) <= TOLERANCE * max(1.0, abs(optimum))
    return bool(near and violation(program, x) <= TOLERANCE)


def kkt_error(program, result) -> float:
    """The largest relative error in feasibility, stationarity, the duals' signs and the gap."""
    x, sign = result.x, 1 if program.sense == "min" else -1
    gradient = program.c + (0 if program.Q is None else program.Q @ x)
    scale = 1 + np.abs(gradient).max(initial=0)
    residual = np.abs(gradient - program.A.T @ result.row_dual - result.column_dual).max(initial=0)
    duals = sign * np.append(result.row_dual, result.column_dual)
    bounds = np.where(duals > 0, *stacked_bounds(program))
    finite = np.isfinite(bounds)
    gap = duals[finite] @ (np.append(program.A @ x, x) - bounds)[finite]
    wrong_sign = np.abs(duals[~finite]).max(initial=0)
    errors = residual / scale, wrong_sign / scale, abs(gap) / (1 + abs(objective(program, x)))
    return max(violation(program, x), *errors)


def proves_infeasible(program, y) -> bool:
    duals = np.append(y, -(program.A.T @ y))
    bounds = np.where(duals > 0, *stacked_bounds(program))
    finite = np.isfinite(bounds)
    total = duals[finite] @ bounds[finite]
    return bool(total > 0 and np.abs(duals[~finite]).max(initial=0) <= TOLERANCE * total)


def proves_unbounded(program, x, ray) -> bool:
    fall = (1 if program.sense == "max" else -1) * (program.c @ ray)
    moves = np.append(program.A @ ray, ray)
    blocked = np.abs(moves[np.isfinite(np.where(moves < 0, *stacked_bounds(program)))])
    bend = 0.0 if program.Q is None else np.abs(program.Q @ ray).max()
    leak = max(blocked.max(initial=0), bend)
    return bool(fall > 0 and leak <= TOLERANCE * fall and violation(program, x) <= TOLERANCE)


def is_optimal_basis(program, result) -> bool:
    """Solves with the basis afresh. Its point must be the result's, and be optimal."""
    (m, n), statuses = program.A.shape, np.concatenate(result.basis)
    basic, (lower, upper) = statuses == "basic", np.roll(stacked_bounds(program), n, axis=1)
    values = np.select([statuses == "lower", statuses == "upper"], [lower, upper])
    if basic.sum() != m or (values[:n] != result.x)[~basic[:n]].any():
        return False
    matrix = sp.hstack([program.A, -sp.eye_array(m)], format="csc")
    cost, y = np.append(program.c, np.zeros(m)), np.zeros(m)
    if m:
        lu = splu(matrix[:, basic])
        for _ in range(2):
            values[basic] -= lu.solve(matrix @ values)
            y += lu.solve((cost - y @ matrix)[basic], "T")
    y[basic[n:]] = 0.0
    vertex = SimpleNamespace(x=values[:n], row_dual=y, column_dual=(cost - y @ matrix)[:n])
    is_same = np.abs(vertex.x - result.x).max(initial=0) <= TOLERANCE * (1 + np.abs(values).max())
    return bool(is_same and kkt_error(program, vertex) <= TOLERANCE)


def is_irreducible(program, members, is_feasible) -> bool:
    """Whether a peer finds the members of a conflict infeasible, and feasible without any one."""
    rows = sorted({member.number for member in members if member.kind == "row"})
    matrix, n = program.A[np.array(rows, int)], program.c.size

    def only(kept):
        sides = {"lower": np.full(len(rows) + n, -np.inf), "upper": np.full(len(rows) + n, np.inf)}
        for kind, number, _, side, bound in kept:
            sides[side][rows.index(number) if kind == "row" else len(rows) + number] = bound
        (row_lower, lower), (row_upper, upper) = (np.split(s, [len(rows)]) for s in sides.values())
        return lo.Program(np.zeros(n), matrix, row_lower, row_upper, lower, upper)

    rest = (only(members[:k] + members[k + 1 :]) for k in range(len(members)))
    return is_feasible(only(members)) is False and all(map(is_feasible, rest))


def in_other_units(p, digits: float, seed: int):
    """The same LP, and the factors that take its x back."""
    rng = np.random.default_rng(seed)
    rows, columns = (10 ** rng.uniform(-digits, digits, size) for size in p.A.shape)
    matrix = sp.diags_array(rows) @ p.A @ sp.diags_array(columns)
    sides = p.row_lower * rows, p.row_upper * rows, p.lower / columns, p.upper / columns
    return lo.Program(p.c * columns, matrix, *sides, offset=p.offset, sense=p.sense), columns
