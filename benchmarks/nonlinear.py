"""The peer is Ipopt with MUMPS on its defaults, with the same exact derivatives: through ipyopt, or
for COPS through CasADi. Races on the control problems are single runs. Building a model is not
timed.

- The control problems are `problems.elliptic_control`. In 3-D only the control is bounded.
- Ipopt's cube is about the largest that it solves in ten minutes. Its time grows as n².
- Predictive control steers a disturbed Van der Pol oscillator. A cold start is from zero.
- COPS's `cam` is tested but not raced. At this size Ipopt's slack of 10⁻⁸ in each row adds up to a
  cam that is not convex, so the two do not solve the same problem.
"""

from collections.abc import Iterator
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from benchmarks import ipopt, predictive
from benchmarks.harness import Row, duration, in_turn, python, seconds, speedup
from examples import poisson_control
from largeopt.problems import Example, elliptic_control

TOLERANCE = 1e-6


def ours(p: Example) -> lo.Result:
    given = {"jac": True, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
    return lo.minimize(p.fun_and_grad, p.x0, **given)


def with_ipopt(p: Example) -> np.ndarray:
    """For a sparse problem with one `NonlinearConstraint`."""
    (c,), rng = p.constraints, np.random.default_rng(0)
    x, zeros = rng.random(p.x0.size), np.zeros(c.fun(p.x0).size)
    in_jacobian = c.jac(x).nonzero()
    in_hessian = sp.tril(p.hess(x) + c.hess(x, rng.random(zeros.size))).nonzero()
    return ipopt.solve(
        p.fun,
        p.grad,
        p.x0,
        (p.bounds.lb, p.bounds.ub),
        c.fun,
        (c.lb + zeros, c.ub + zeros),
        (in_jacobian, lambda x: sp.csr_array(c.jac(x))[in_jacobian]),
        (in_hessian, lambda x, v, w: sp.csr_array(w * p.hess(x) + c.hess(x, v))[in_hessian]),
    )[0]


def _against_ipopt(what: str, p: Example, at_least: float) -> Iterator[Row]:
    answers = {}
    own, peer = in_turn(
        lambda: seconds(lambda: answers.update(ours=ours(p).x)),
        lambda: seconds(lambda: answers.update(peer=with_ipopt(p))),
        rounds=1,
    )
    yield speedup(f"{what}, n = {p.x0.size:,}", own, peer, at_least)
    (f, excess), (theirs, their_excess) = (
        (p.fun(x), np.abs(p.constraints[0].fun(x)).max()) for x in answers.values()
    )
    figure = f"violations {excess:.0e}, {their_excess:.0e}"
    met = f <= theirs * (1 + TOLERANCE) and excess < 1e-8
    yield Row(f"{what}, objective", f"{f:.9g}", f"{theirs:.9g}", figure, "as good", met)


def control() -> Iterator[Row]:
    ours(elliptic_control(60))
    yield from _against_ipopt("Semilinear control", elliptic_control(300), at_least=5)


def _hidden(matrix: sp.sparray) -> LinearOperator:
    return LinearOperator(matrix.shape, matrix.__matmul__, matrix.T.__matmul__, dtype=float)


def _by_operators(p: Example) -> lo.Result:
    (c,) = p.constraints
    hidden = NonlinearConstraint(
        c.fun, 0, 0, lambda x: _hidden(c.jac(x)), lambda x, v: _hidden(c.hess(x, v))
    )
    return ours(replace(p, hess=lambda x: _hidden(p.hess(x)), constraints=(hidden,)))


def _by_jax(p: Example) -> lo.Result:
    import jax.numpy as jnp

    weights, area = p.hess(p.x0).diagonal(), (p.shape[1] + 1.0) ** -2
    target = -p.grad(0 * p.x0) / weights

    def equation(x):
        y, u = x.reshape(p.shape)
        z = jnp.pad(y, 1)
        return 4 * y - z[2:, 1:-1] - z[:-2, 1:-1] - z[1:-1, 2:] - z[1:-1, :-2] + area * (y**3 - u)

    return lo.minimize(
        lambda x: jnp.sum(weights * (x - target) ** 2) / 2,
        p.x0,
        jac="jax",
        bounds=p.bounds,
        constraints=NonlinearConstraint(equation, 0, 0, jac="jax"),
    )


def control_from_products() -> Iterator[Row]:
    ways, p, values = (ours, _by_operators, _by_jax), elliptic_control(300), []

    def timed(solve) -> float:
        result = solve(p)
        values.append(result.fun if result.success else np.nan)
        return result.time

    for solve in ways:
        solve(elliptic_control(60))
    plain, *others = in_turn(*(lambda way=way: timed(way) for way in ways), rounds=3)
    assert np.ptp(values) <= TOLERANCE * values[0]
    for how, own, most in zip(("operators", "JAX"), others, (2, 3), strict=True):
        what, figure = (
            f"Semilinear control by {how} alone, against matrices",
            f"{own / plain:.2f}× the time",
        )
        yield Row(what, duration(own), duration(plain), figure, f"≤ {most}×", own <= most * plain)


def in_a_cube(side: int, cost: float = 1e-3) -> Example:
    limits = np.repeat([np.inf, 8.0], side**3)
    return replace(elliptic_control(side, dim=3, cost=cost), bounds=Bounds(-limits, limits))


CUBE = """
import sys
from benchmarks.harness import peak_gigabytes
from benchmarks.nonlinear import in_a_cube, lo
p = in_a_cube(int(sys.argv[1]), float(sys.argv[2]))
given = {"jac": True, "hess": p.hess, "bounds": p.bounds, "constraints": p.constraints}
result = lo.minimize(p.fun_and_grad, p.x0, **given, precond=sys.argv[3])
assert result.success and result.factorization == "minres with multigrid"
print(result.time, peak_gigabytes(), result.ncg / result.nsolves)
"""


def _cube(side: int, cost: float, precond: str) -> list[float]:
    return [*map(float, python("-c", CUBE, str(side), str(cost), precond).split())]


def _flat(what: str, counts: list[float]) -> Row:
    spread, listed = max(counts) / min(counts), ", ".join(f"{count:.0f}" for count in counts)
    return Row(what, listed, "", f"within {spread:.2f}×", "≤ 2×", spread <= 2)


def control_in_a_cube() -> Iterator[Row]:
    """The smallest would go to a factor, so it asks for multigrid."""
    time, peak, steps = _cube(80, 1e-3, "auto")
    what, met = "3-D control, n = 1,024,000", time <= 600 and peak <= 8
    yield Row(what, duration(time), "", f"{peak:.2f} GB", "≤ 600 s, 8 GB", met)
    counts = [_cube(17, 1e-3, "amg")[2], _cube(37, 1e-3, "auto")[2], steps]
    yield _flat("Its MINRES steps a solve at n = 10⁴, 10⁵, 10⁶", counts)
    counts = [_cube(37, cost, "auto")[2] for cost in (1e-2, 1e-4, 1e-6)]
    yield _flat("The same at n = 10⁵, for control costs of 10⁻², 10⁻⁴, 10⁻⁶", counts)


def cube_against_ipopt() -> Iterator[Row]:
    ours(in_a_cube(30))
    yield from _against_ipopt("3-D control", in_a_cube(37), at_least=10)


def predictive_control() -> Iterator[Row]:
    for goal, amplitude in ("to rest", 0.0), ("along a square wave", 1.0):
        warm, cold = (predictive.iterations(50, amplitude, is_warm) for is_warm in (True, False))
        what = f"50 steps of predictive control {goal}, iterations warm and cold"
        yield Row(what, str(warm), str(cold), f"{warm / cold:.2f}×", "≤ ⅓", 3 * warm <= cold)


def cops() -> Iterator[Row]:
    from benchmarks import cops as models

    ratios = []
    for problem, size in models.SIZES.items():
        row, ratio = _race_in_casadi(problem.__name__, *problem(size))
        ratios.append(ratio)
        yield row
    mean = geometric_mean(ratios)
    yield Row("COPS, geometric mean", "", "", f"{mean:.2f}× the speed", "> 1×", mean > 1)


def _race_in_casadi(name: str, nlp: dict, given: dict) -> tuple[Row, float]:
    import casadi

    quiet, ends = {"ipopt": {"print_level": 0, "sb": "yes"}, "print_time": False}, {}

    def timed(who: str, solver: casadi.Function) -> float:
        found = {}
        elapsed = seconds(lambda: found.update(solver(**given)))
        ends[who] = float(found["f"]), solver.stats()["success"]
        return elapsed

    # A new solver each time, so that neither carries anything over from its last solve.
    measures = (
        lambda: timed("ours", lo.casadi_solver(nlp)),
        lambda: timed("peer", casadi.nlpsol("peer", "ipopt", nlp, quiet)),
    )
    in_turn(*measures, rounds=1)  # At full size: a smaller model leaves some kernels uncompiled.
    own, peer = in_turn(*measures)
    (f, success), (theirs, _) = ends["ours"], ends["peer"]
    row = speedup(f"COPS, {name}, n = {nlp['x'].numel():,}", own, peer)
    met = success and f <= theirs + TOLERANCE * abs(theirs)
    figure = f"{row.figure}; f = {f:.7g} against {theirs:.7g}"
    return row._replace(figure=figure, target="f as good", met=met), peer / own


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


TITLE = "Constraints"
ALL = [
    control,
    control_from_products,
    million_controls,
    matrix_free_control,
    control_in_a_cube,
    cube_against_ipopt,
    predictive_control,
    cops,
]
