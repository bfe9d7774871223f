"""The peer is SciPy: `L-BFGS-B`, `Newton-CG`, `trust-ncg` and `sparse.linalg.cg`.

- Own time leaves out the time in the user's function. The memory is full, with m = 10 pairs.
- Evaluations are counted until the gradient's largest entry has fallen by 10⁻⁶.
- In the Newton race SciPy is stopped at that same point. Our defaults go further.
- Peak memory is all that NumPy allocates, the function's own gradient included.
- A pass reads or writes one vector, and is timed by z = x + αy on our threads over vectors too long
  for any cache. CG's own vectors partly fit in the cache, so it can beat that.
"""

import statistics
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pyamg
import scipy.optimize
import scipy.sparse.linalg

import largeopt as lo
from benchmarks.harness import Row, Watched, duration, in_turn, seconds, speedup
from largeopt.linalg.kernels.threads import span
from largeopt.linalg.kernels.vectors import add_scaled
from largeopt.problems import (
    Example,
    minimal_surface,
    obstacle,
    reaction_diffusion,
    rosenbrock,
    torsion,
)

PAIRS = 10
REDUCTION = 1e-6
Minimize = Callable[..., Any]


def bowl(n: int) -> Callable[[Any], tuple[float, Any]]:
    """A cheap function that L-BFGS needs many iterations for."""
    curvatures = np.linspace(1.0, 1e4, n)

    def fun_and_grad(x: Any) -> tuple[float, Any]:
        gradient = curvatures * x
        return float(np.einsum("i,i", gradient, x)) / 2, gradient

    return fun_and_grad


def _steepest(problem: Example, x: Any) -> float:
    """The largest entry of the projected gradient, as L-BFGS-B measures it."""
    if problem.bounds is None:
        return float(np.abs(problem.grad(x)).max())
    x = np.clip(x, problem.bounds.lb, problem.bounds.ub)
    return float(
        np.abs(np.clip(problem.grad(x), x - problem.bounds.ub, x - problem.bounds.lb)).max()
    )


def _own_time(minimize: Minimize, n: int, iterations: int = 30, bounds: Any = None) -> float:
    """The solver's time for an iteration with a full memory, less the time in the function."""
    function, marks = Watched(bowl(n)), []

    def timed(x: Any) -> Any:
        marks.append(time.perf_counter() - function.time)
        return function(x)

    options = {"maxcor": PAIRS, "maxiter": PAIRS + iterations, "gtol": 0, "ftol": 0}
    result = minimize(
        timed, np.ones(n), jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return (marks[-1] - marks[-1 - iterations]) / iterations * result.nfev / (result.nit + 1)


def lbfgs_iteration() -> Iterator[Row]:
    _own_time(lo.minimize, 10**5)
    ours, peer = in_turn(
        lambda: _own_time(lo.minimize, 10**6), lambda: _own_time(scipy.optimize.minimize, 10**6)
    )
    yield speedup("L-BFGS, n = 10⁶, own time an iteration", ours, peer, at_least=4)


def lbfgs_evaluations() -> Iterator[Row]:
    gallery = [
        *(minimal_surface(side) for side in (30, 100)),
        *(reaction_diffusion(side) for side in (30, 100, 200)),
        reaction_diffusion(30, dim=3),
        *(rosenbrock(n) for n in (2, 10_000)),
        rosenbrock(100, chained=True),
    ]
    yield _evaluations("L-BFGS", gallery, 1.1)


def _evaluations(name: str, gallery: list[Example], at_most: float) -> Row:
    counts = []
    for problem in gallery:
        options = {"gtol": REDUCTION * _steepest(problem, problem.x0), "ftol": 0}
        settings = {"jac": True, "method": "L-BFGS-B", "bounds": problem.bounds, "options": options}
        solvers = lo.minimize, scipy.optimize.minimize
        counts.append([run(problem.fun_and_grad, problem.x0, **settings).nfev for run in solvers])
    ours, peer = np.sum(counts, axis=0)
    ratios = [mine / theirs for mine, theirs in counts]
    mean = statistics.geometric_mean(ratios)
    return Row(
        f"{name}, evaluations over {len(gallery)} test problems",
        str(ours),
        str(peer),
        f"{ours / peer:.2f}× in all, {mean:.2f}× geometric mean, {max(ratios):.2f}× at worst",
        f"≤ {at_most}× in both",
        max(ours / peer, mean) <= at_most,
    )


def lbfgs_at_ten_million() -> Iterator[Row]:
    _own_time(lo.minimize, 10**5)
    large, small = in_turn(
        lambda: _own_time(lo.minimize, 10**7, 15), lambda: _own_time(lo.minimize, 10**6), rounds=3
    )
    figure = f"{large / small:.1f}× that of 10⁶"
    what = "L-BFGS, n = 10⁷, own time an iteration"
    yield Row(what, duration(large), "", figure, "≤ 12×", large <= 12 * small)

    function, x0 = bowl(10**7), np.ones(10**7)
    tracemalloc.start()
    lo.minimize(function, x0, jac=True, options={"maxcor": PAIRS, "maxiter": 25})
    vectors = tracemalloc.get_traced_memory()[1] / x0.nbytes
    tracemalloc.stop()
    figure = f"2m + {vectors - 2 * PAIRS:.1f}"
    what = "L-BFGS, n = 10⁷, peak memory"
    yield Row(what, f"{vectors:.1f} vectors", "", figure, "≤ 2m + 10", vectors <= 2 * PAIRS + 10)


def _our_newton(problem: Example) -> Any:
    """On defaults, which go further than the peer is asked to."""
    result = lo.minimize(problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess)
    assert result.success
    assert np.abs(result.jac).max() <= REDUCTION * result.history[0].optimality
    return result


def _scipy_newton(problem: Example, gtol: float) -> None:
    function = Watched(problem.fun_and_grad)

    def stop_at_gtol(_: Any) -> None:
        if np.abs(function.last[1]).max() <= gtol:
            raise StopIteration

    scipy.optimize.minimize(
        function,
        problem.x0,
        jac=True,
        hess=problem.hess,
        method="Newton-CG",
        callback=stop_at_gtol,
        options={"xtol": 1e-30},
    )


def newton() -> Iterator[Row]:
    _our_newton(reaction_diffusion(300))
    problem = reaction_diffusion(1000)
    gtol = REDUCTION * _steepest(problem, problem.x0)
    ours, peer = in_turn(
        lambda: seconds(lambda: _our_newton(problem)),
        lambda: seconds(lambda: _scipy_newton(problem, gtol)),
        rounds=3,
    )
    yield speedup("Newton-CG, reaction–diffusion, n = 10⁶", ours, peer, at_least=10)


def bounded_lbfgs() -> Iterator[Row]:
    """A third of the unknowns end on a bound."""

    def own_time(minimize: Minimize, n: int) -> float:
        lower = np.where(np.arange(n) % 3 == 0, 0.1, -1.0)
        return _own_time(minimize, n, bounds=scipy.optimize.Bounds(lower, 2.0))

    own_time(lo.minimize, 10**5)
    ours, peer = in_turn(
        lambda: own_time(lo.minimize, 10**6),
        lambda: own_time(scipy.optimize.minimize, 10**6),
        rounds=3,
    )
    yield speedup("Bounded L-BFGS, n = 10⁶, own time an iteration", ours, peer, at_least=3)


def bounded_evaluations() -> Iterator[Row]:
    def boxed(problem: Example, lower: float, upper: float) -> Example:
        return replace(problem, bounds=scipy.optimize.Bounds(lower, upper))

    gallery = [
        *(membrane(side) for membrane in (obstacle, torsion) for side in (30, 100, 200)),
        *(boxed(minimal_surface(side), -0.1, 0.2) for side in (30, 100)),
        *(boxed(reaction_diffusion(side), -0.5, 0.5) for side in (30, 100)),
        *(boxed(rosenbrock(n), -2.0, 0.8) for n in (2, 10_000)),
        boxed(rosenbrock(100, chained=True), -2.0, 0.8),
    ]
    yield _evaluations("Bounded L-BFGS", gallery, 1.15)


def obstacle_problem() -> Iterator[Row]:
    def solve(problem: Example) -> Any:
        result = lo.minimize(
            problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, bounds=problem.bounds
        )
        assert result.success
        assert _steepest(problem, result.x) <= REDUCTION * _steepest(problem, problem.x0)
        return result

    solve(obstacle(300))
    problem = obstacle(500)
    options = {"gtol": REDUCTION * _steepest(problem, problem.x0), "ftol": 0}
    call = {"jac": True, "method": "L-BFGS-B", "bounds": problem.bounds, "options": options}
    ours, peer = in_turn(
        lambda: seconds(lambda: solve(problem)),
        lambda: seconds(lambda: scipy.optimize.minimize(problem.fun_and_grad, problem.x0, **call)),
        rounds=3,
    )
    yield speedup("Obstacle, n = 250,000, against L-BFGS-B", ours, peer, at_least=10)
    result = solve(obstacle(1000))
    yield Row("Obstacle, n = 10⁶", duration(result.time), "", f"{result.nit} steps", "solved", True)


def _lbfgs_with_multigrid(problem: Example) -> Any:
    cycle = pyamg.ruge_stuben_solver(problem.hess(problem.x0)).aspreconditioner()
    result = lo.minimize(problem.fun_and_grad, problem.x0, jac=True, precond=cycle)
    assert result.success
    return result


def mesh_independence() -> Iterator[Row]:
    problems = [reaction_diffusion(side) for side in (100, 316, 1000)]
    newton_runs = [_our_newton(problem) for problem in problems]
    series = {
        "Newton steps": [result.nit for result in newton_runs],
        "CG steps": [result.ncg for result in newton_runs],
        "L-BFGS steps with multigrid": [_lbfgs_with_multigrid(each).nit for each in problems],
    }
    for what, counts in series.items():
        spread = max(counts) / min(counts)
        listed, figure = ", ".join(map(str, counts)), f"within {spread:.2f}×"
        yield Row(f"{what} at n = 10⁴, 10⁵, 10⁶", listed, "", figure, "nearly flat", spread <= 1.5)


def cg_iteration(steps: int = 200) -> Iterator[Row]:
    problem = reaction_diffusion(1000)
    matrix, b = problem.hess(problem.x0), -problem.grad(problem.x0)
    lo.cg(matrix, b, precond=None, maxiter=2)
    ours, peer = in_turn(
        lambda: seconds(lambda: lo.cg(matrix, b, precond=None, maxiter=steps)) / steps,
        lambda: seconds(lambda: scipy.sparse.linalg.cg(matrix, b, maxiter=steps)) / steps,
    )
    yield speedup("CG, five-point matrix, n = 10⁶, an iteration", ours, peer, at_least=2)


def memory_traffic() -> Iterator[Row]:
    x, y, z = np.ones((3, 2 * 10**7))
    problem = reaction_diffusion(1000)
    matrix, b = problem.hess(problem.x0), -problem.grad(problem.x0)

    def one_pass() -> float:
        return min(seconds(lambda: add_scaled(span(x.size), x, 2.0, y, z)) for _ in range(3)) / 60

    def cg_step(steps: int = 300) -> float:
        return seconds(lambda: lo.cg(matrix, b, precond=None, maxiter=steps)) / steps

    measures = one_pass, lambda: _own_time(lo.minimize, 10**6), cg_step
    in_turn(*measures, rounds=1)
    each, *times = in_turn(*measures)
    yield Row("Memory bandwidth", f"{8e-3 / each:.1f} GB/s")
    for name, passes, own in zip(("L-BFGS", "CG"), (3 * PAIRS + 24, 15), times, strict=True):
        what, ratio = (
            f"{name}, n = 10⁶, an iteration against its {passes} passes",
            own / (passes * each),
        )
        yield Row(
            what,
            duration(own),
            duration(passes * each),
            f"{ratio:.2f}× the time",
            "≤ 1.5×",
            ratio <= 1.5,
        )


def _rosen(x: Any) -> tuple[float, Any]:
    wall, floor = x[1] - x[0] ** 2, 1 - x[0]
    return 100 * wall**2 + floor**2, np.array([-400 * x[0] * wall - 2 * floor, 200 * wall])


def _rosen_hess(x: Any) -> Any:
    return np.array([[1200 * x[0] ** 2 - 400 * x[1] + 2, -400 * x[0]], [-400 * x[0], 200]])


def small_problem() -> Iterator[Row]:
    """With functions so cheap that the time is the solver's own."""
    rosen = {"fun": _rosen, "x0": [-1.2, 1.0], "jac": True}
    for method in (None, "L-BFGS-B", "Newton-CG", "trust-ncg"):
        call = rosen | {"method": method}
        if method in ("Newton-CG", "trust-ncg"):
            call["hess"] = _rosen_hess
        ours, peer = in_turn(
            lambda call=call: seconds(lambda: lo.minimize(**call)),
            lambda call=call: seconds(lambda: scipy.optimize.minimize(**call)),
            rounds=51,
        )
        what, figure = f"Rosenbrock, n = 2, {method or 'defaults'}", f"{ours / peer:.2f}× the time"
        yield Row(what, duration(ours), duration(peer), figure, "≤ 2×", ours <= 2 * peer)


TITLE = "Minimisation"
ALL = [
    lbfgs_iteration,
    lbfgs_evaluations,
    lbfgs_at_ten_million,
    newton,
    mesh_independence,
    cg_iteration,
    memory_traffic,
    small_problem,
    bounded_lbfgs,
    bounded_evaluations,
    obstacle_problem,
]
