"""The meshes are shaken, the units SI, and ours runs on its defaults. The expert is the faster of
two damped Newton loops that stop once the gradient has fallen by 10⁻⁷: one on CHOLMOD, which
analyses once, and one on pyamg's smoothed aggregation, which is given the block size and the true
near-null vectors. The error is the largest difference from the first one's answer, relative to its
largest entry. Each of the largest problems has a process of its own, and runs once.
"""

import statistics
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import largeopt as lo
from benchmarks.harness import Row, duration, in_turn, peak_gigabytes, python, seconds, speedup
from benchmarks.meshes import expert, problems
from benchmarks.meshes.problems import Energy

SIX = {
    "3-D elasticity": problems.elasticity,
    "3-D neo-Hookean": problems.neo_hookean,
    "P2, jumps of 10⁵": problems.jumps,
    "Plate": problems.plate,
    "p-Laplacian": problems.p_laplacian,
    "Anisotropic diffusion": problems.anisotropic,
}
HOPELESS = 300  # cycles of aggregation, by which the factor has long won


def _solved(problem: Energy, given: str = "hess") -> lo.Result:
    if given == "in_jax":
        result = lo.minimize(problem.in_jax, problem.x0, jac="jax")
    else:
        arguments = {given: getattr(problem, given)}
        result = lo.minimize(problem.fun_and_grad, problem.x0, jac=True, **arguments)
    assert result.success, result.message
    return result


def _error(x: Any, exact: Any) -> float:
    return np.abs(x - exact).max() / np.abs(exact).max()


def finite_elements() -> Iterator[Row]:
    ratios, errors = [], []
    for name, build in SIX.items():
        problem = build()
        result, exact = _solved(problem), expert.by_cholmod(problem)
        peers = {"CHOLMOD": expert.by_cholmod}
        if _error(expert.by_aggregation(problem, HOPELESS), exact) < 1e-5:
            peers["pyamg"] = expert.by_aggregation
        runs = (partial(seconds, partial(solver, problem)) for solver in (_solved, *peers.values()))
        ours, *times = in_turn(*runs, rounds=3 if name == "3-D neo-Hookean" else 5)
        best, peer = min(zip(times, peers, strict=True))
        what = f"{name}, n = {exact.size:,}, `{result.precond}` against {peer}"
        yield speedup(what, ours, best, at_least=0.8)
        ratios.append(best / ours)
        errors.append(_error(result.x, exact))
    mean = statistics.geometric_mean(ratios)
    yield Row("Their geometric mean", "", "", f"{mean:.2f}× the speed", "≥ 1.5×", mean >= 1.5)
    yield Row("Their largest error", f"{max(errors):.0e}", "", "", "≤ 1e-05", max(errors) <= 1e-5)


def products_alone() -> Iterator[Row]:
    """Each call traces and compiles the JAX energy anew."""
    problem, ways = problems.p_laplacian(), {"hessp": 2.5, "in_jax": 4}
    exact = expert.by_cholmod(problem)
    errors = [_error(_solved(problem, given).x, exact) for given in ("hess", *ways)]
    runs = (partial(seconds, partial(_solved, problem, given)) for given in ("hess", *ways))
    matrix, *times = in_turn(*runs)
    for name, time, limit, error in zip(
        ("by `hessp`", "as a JAX energy"), times, ways.values(), errors[1:], strict=True
    ):
        yield Row(
            f"p-Laplacian, n = {exact.size:,}, {name}, against `hess`",
            duration(time),
            duration(matrix),
            f"{time / matrix:.2f}× the time, error {error:.0e}",
            f"≤ {limit:g}×",
            time <= limit * matrix and error <= 1e-5,
        )


def alone(name: str, side: int, given: str) -> None:
    """Prints the unknowns, the seconds, the peak memory, and the Newton and CG steps."""
    build = getattr(problems, name)
    _solved(build(7 if name == "elasticity" else 100), given)
    result = _solved(build(side), given)
    newton_steps = np.count_nonzero(np.diff(result.history["ncg"]))
    print(result.x.size, result.time, peak_gigabytes(), newton_steps, result.ncg)


def _in_processes(name: str, sides: tuple[int, ...], given: str) -> Any:
    calls = (f"from {__name__} import alone; alone({name!r}, {side}, {given!r})" for side in sides)
    return np.array([python("-c", call).split() for call in calls], float).T


def _counts(what: str, sizes: Any, counts: Any, at_most: float) -> Row:
    growth, listed = counts[-1] / counts[0], ", ".join(f"{size:,.0f}" for size in sizes)
    ours = ", ".join(f"{count:.0f}" for count in counts)
    return Row(
        f"{what} at n = {listed}", ours, "", f"{growth:.2f}×", f"≤ {at_most:g}×", growth <= at_most
    )


def million_elastic() -> Iterator[Row]:
    sizes, times, memory, _, steps = _in_processes("elasticity", (8, 18, 40), "hess")
    what = f"3-D elasticity, n = {sizes[-1]:,.0f}, with its assembly's memory"
    yield Row(what, duration(times[-1]), "", f"{memory[-1]:.2f} GB", "≤ 8 GB", memory[-1] <= 8)
    yield _counts("3-D elasticity, CG steps", sizes, steps, 2)


def million_in_jax() -> Iterator[Row]:
    sizes, times, memory, newton, steps = _in_processes("p_laplacian", (101, 317, 1001), "in_jax")
    what = f"p-Laplacian as a JAX energy, n = {sizes[-1]:,.0f}"
    yield Row(what, duration(times[-1]), "", f"{memory[-1]:.2f} GB", "≤ 180 s", times[-1] <= 180)
    yield _counts("Its Newton steps", sizes, newton, 1.5)
    yield _counts("Its CG steps", sizes, steps, 1.5)


TITLE = "Finite elements"
ALL = [finite_elements, products_alone, million_elastic, million_in_jax]
