"""Nonlinear constraints, against Ipopt and SciPy's SLSQP."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint

import largeopt as lo
from benchmarks.harness import Row, duration, in_turn, python, seconds, speedup
from examples import poisson_control
from largeopt.problems import Example, elliptic_control

TOLERANCE = 1e-6


def ours(p: Example, method: str | None = None, **options) -> lo.Result:
    given = {"jac": True, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    return lo.minimize(p.fun_and_grad, p.x0, method=method, options=options, **given)


def ipopt(p: Example, is_dense: bool = False) -> np.ndarray:
    """For a problem with one `NonlinearConstraint`."""
    import ipyopt

    (c,), n, rng = p.constraints, p.x0.size, np.random.default_rng(0)
    if c.fun(p.x0).size == 0:  # An idle row spares ipyopt empty arrays.
        c = NonlinearConstraint(
            lambda x: x[:1], -np.inf, np.inf, lambda x: np.eye(1, n), lambda x, v: 0.0
        )
    m = c.fun(p.x0).size
    if is_dense:
        in_jacobian, in_hessian = tuple(np.indices((m, n)).reshape(2, -1)), np.tril_indices(n)
    else:
        x = rng.random(n)
        in_jacobian, in_hessian = (
            c.jac(x).nonzero(),
            sp.tril(p.hess(x) + c.hess(x, rng.random(m))).nonzero(),
        )

    def into(function):
        def fill(*arguments):
            arguments[-1][:] = function(*arguments[:-1])
            return arguments[-1]

        return fill

    def picked(matrix, places):
        return (matrix if is_dense else sp.csr_array(matrix))[places]

    solver = ipyopt.Problem(
        n, np.array(p.bounds.lb), np.array(p.bounds.ub), m, c.lb + np.zeros(m), c.ub + np.zeros(m),
        *(tuple(part.astype(int) for part in places) for places in (in_jacobian, in_hessian)),
        lambda x: float(p.fun(x)), into(p.grad), into(c.fun),
        into(lambda x: picked(c.jac(x), in_jacobian)),
        into(lambda x, v, weight: picked(weight * p.hess(x) + c.hess(x, v), in_hessian)),
        ipopt_options={"print_level": 0, "sb": "yes", "max_cpu_time": 20.0 if is_dense else 600.0},
    )  # fmt: skip
    return solver.solve(p.x0.copy())[0]


def control() -> Iterator[Row]:
    ours(elliptic_control(60))
    p, answers = elliptic_control(300), {}
    own, peer = in_turn(
        lambda: seconds(lambda: answers.update(ours=ours(p).x)),
        lambda: seconds(lambda: answers.update(peer=ipopt(p))),
        rounds=1,
    )
    yield speedup("Semilinear control, n = 180,000", own, peer, at_least=2)
    (f, excess), (theirs, their_excess) = (
        (p.fun(x), np.abs(p.constraints[0].fun(x)).max()) for x in answers.values()
    )
    figure, met = (
        f"violations {excess:.0e}, {their_excess:.0e}",
        f <= theirs * (1 + TOLERANCE) and excess < 1e-8,
    )
    yield Row("Semilinear control, objective", f"{f:.9g}", f"{theirs:.9g}", figure, "as good", met)


MILLION = """
from benchmarks.harness import peak_gigabytes
from benchmarks.nonlinear import elliptic_control, ours
result = ours(elliptic_control(708))
assert result.success
print(result.time, peak_gigabytes())
"""


def million_controls() -> Iterator[Row]:
    time, peak = map(float, python("-c", MILLION).split())
    yield Row(
        "Semilinear control, n = 10⁶", duration(time), "", f"{peak:.2f} GB", "≤ 8 GB", peak <= 8
    )


def matrix_free_control() -> Iterator[Row]:
    results = [poisson_control.solve(side) for side in (71, 224, 708)]
    assert all(result.success and result.factorization == "minres" for result in results)
    counts = [result.ncg for result in results]
    what, spread = (
        "Poisson control by operators, MINRES steps at n = 10⁴, 10⁵, 10⁶",
        max(counts) / min(counts),
    )
    figure = f"within {spread:.2f}×; {duration(results[-1].time)} at 10⁶"
    yield Row(what, ", ".join(map(str, counts)), "", figure, "nearly flat", spread <= 1.5)


def hock_schittkowski_names() -> list[str]:
    from optiprofiler.problem_libs import s2mpj

    return sorted(path.stem for path in Path(s2mpj.__file__).parent.rglob("HS*.py"))


def from_s2mpj(name: str) -> Example:
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    p = s2mpj_load(name)
    linear, rhs = np.vstack([p.aub, p.aeq]), np.append(p.bub, p.beq)
    counts = p.m_linear_ub, p.m_linear_eq, p.m_nonlinear_ub, p.m_nonlinear_eq
    curved = [
        part
        for part, count in zip(
            ((p.cub, p.jcub, p.hcub), (p.ceq, p.jceq, p.hceq)), counts[2:], strict=True
        )
        if count
    ]

    def hess(x, v):
        each = [h for _, _, hessians in curved for h in hessians(x)]
        return sum((w * h for w, h in zip(v[rhs.size :], each, strict=True)), np.zeros((p.n, p.n)))

    constraint = NonlinearConstraint(
        lambda x: np.concatenate([linear @ x - rhs, *(fun(x) for fun, _, _ in curved)]),
        np.repeat([-np.inf, 0, -np.inf, 0], counts), 0.0, hess=hess,
        jac=lambda x: np.vstack([linear, *(jac(x) for _, jac, _ in curved)]),
    )  # fmt: skip
    return Example(
        name=name, x0=p.x0, fun_and_grad=lambda x: (p.fun(x), p.grad(x)), hess=p.hess, shape=(p.n,),
        bounds=Bounds(p.xl, p.xu), constraints=(constraint,),
    )  # fmt: skip


def is_kkt_point(p: Example, x: np.ndarray) -> bool:
    """Feasible to 10⁻⁶, with multipliers that leave 10⁻⁶·max(1, ‖g‖) in stationarity and in each
    complementarity product. They are found by non-negative least squares."""
    (c,), unit = p.constraints, np.eye(x.size)
    values, jacobian, g = c.fun(x), c.jac(x), p.grad(x)
    room = np.concatenate([values - c.lb, c.ub - values, x - p.bounds.lb, p.bounds.ub - x])
    normals, finite = np.vstack([jacobian, -jacobian, unit, -unit]), np.isfinite(room)
    if not (np.isfinite(np.append(g, jacobian)).all() and room.min() >= -TOLERANCE):
        return False
    matrix = np.vstack([normals[finite].T, np.diag(room[finite].clip(0))])
    rhs = np.append(g, np.zeros(finite.sum()))
    left = matrix @ scipy.optimize.nnls(matrix, rhs, maxiter=10_000)[0] - rhs if finite.any() else g
    return bool(np.abs(left).max() <= TOLERANCE * max(1.0, np.abs(g).max()))


def _slsqp(p: Example) -> np.ndarray:
    if np.count_nonzero(p.constraints[0].lb == 0) > p.x0.size:
        return p.x0  # It cannot take more equations than unknowns, and may corrupt memory on them.
    constraints = p.constraints if p.constraints[0].lb.size else ()
    return scipy.optimize.minimize(
        p.fun,
        p.x0,
        jac=p.grad,
        method="SLSQP",
        bounds=p.bounds,
        constraints=constraints,
        options={"ftol": 1e-12, "maxiter": 300},
    ).x


SOLVERS = {
    "default": lambda p: ours(p, time_limit=20).x,
    "Ipopt": lambda p: ipopt(p, is_dense=True),
    "sqp": lambda p: ours(p, "sqp", time_limit=20).x,
    "SLSQP": _slsqp,
}


def count_solved(label: str) -> int:
    with warnings.catch_warnings(action="ignore"):
        problems = map(from_s2mpj, hock_schittkowski_names())
        return sum(is_kkt_point(p, SOLVERS[label](p)) for p in problems)


def hock_schittkowski() -> Iterator[Row]:
    """Each solver has a process of its own, so that a fault in one cannot harm another."""
    script = "from benchmarks.nonlinear import count_solved; print(count_solved({!r}))"
    names = hock_schittkowski_names()
    solved = {label: int(python("-c", script.format(label))) for label in SOLVERS}
    for own, peer, lead in ("default", "Ipopt", 0), ("sqp", "SLSQP", 1):
        figures = f"{solved[own]} of {len(names)}", f"{peer} {solved[peer]}", ""
        target = "more" if lead else "as many"
        yield Row(f"Hock–Schittkowski, {own}", *figures, target, solved[own] >= solved[peer] + lead)


ALL = [control, million_controls, matrix_free_control, hock_schittkowski]
