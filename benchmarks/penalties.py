"""Each time is that to come within 10⁻⁶ of the lowest cost that any run found, on the same
operator. Ours runs on its defaults. The blur is a separable Gaussian of 9 taps, and the noise is
1%. PyProximal's best there is `PrimalDual`, with its two step sizes tuned by a search;
`AdaptivePrimalDual`, `ADMML2`, `LinearizedADMM` and `ProximalGradient` with its `TV` were slower.
The lasso has a random sparse matrix of 200,000 rows and 10⁷ entries, and its weight is a share of
the least that gives zero. PyProximal's best on it is `ProximalGradient` with FISTA's momentum, and
finding its step is not timed. scikit-learn gets the loosest of its tolerances, by decades, that is
close enough.
"""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np
import pylops
import pyproximal
import scipy.sparse as sp
from pyproximal.optimization.primal import ProximalGradient
from pyproximal.optimization.primaldual import PrimalDual
from scipy.ndimage import correlate1d
from sklearn.linear_model import Lasso

import largeopt as lo
from benchmarks.harness import Row, duration, in_turn, seconds, speedup

CLOSE, TV_WEIGHT = 1e-6, 2e-3
PRIMAL_STEP, GRADIENT_SCALE = 1.0, 0.35


def blurred(side: int) -> tuple[pylops.LinearOperator, np.ndarray]:
    taps = np.exp(-np.square(np.arange(-4, 5) / 2) / 2)
    taps /= taps.sum()

    def blur(x: np.ndarray) -> np.ndarray:
        rows = correlate1d(x.reshape(side, side), taps, 0, mode="constant")
        return correlate1d(rows, taps, 1, mode="constant").ravel()

    noise = 0.01 * np.random.default_rng(0).normal(size=side * side)
    seen = blur(lo.problems.deblurring(side).truth) + noise
    return pylops.FunctionOperator(blur, blur, side * side), seen


def sparse_design(n: int, share: float) -> tuple[sp.csc_array, np.ndarray, float]:
    rng, m, each = np.random.default_rng(0), n // 5, 10
    rows = rng.integers(m, size=n * each, dtype=np.int32)
    starts = np.arange(0, n * each + 1, each, dtype=np.int32)
    matrix = sp.csc_array((rng.normal(size=n * each), rows, starts), shape=(m, n))
    matrix.sum_duplicates()
    truth = rng.normal(size=n) * (rng.random(n) < 0.01)
    seen = matrix @ truth + 0.05 * rng.normal(size=m)
    return matrix, seen, share * np.abs(matrix.T @ seen).max()


def fitted(operator, seen: np.ndarray, penalty, **given) -> lo.Result:
    start = np.zeros(operator.shape[1])
    result = lo.least_squares(
        lambda x: operator @ x - seen, start, operator, penalty=penalty, **given
    )
    assert result.success
    return result


def time_to(goal: float, solve: Callable[[], lo.Result]) -> float:
    """With all that the call does outside its iterations."""
    started, result = time.perf_counter(), solve()
    whole, history = time.perf_counter() - started, result.history
    return whole - (history.time[-1] - history.time[history.fun <= goal][0])


def peers_time_to(
    goal: float, cost: Callable, solve: Callable, every: int, limit: float = 400
) -> float:
    """The clock stops while the cost is worked out."""
    spent, calls, started = 0.0, 0, time.perf_counter()

    def watch(x: np.ndarray) -> None:
        nonlocal spent, calls, started
        if (calls := calls + 1) % every == 0:
            spent += time.perf_counter() - started
            if cost(x) <= goal or spent > limit:
                raise StopIteration
            started = time.perf_counter()

    with suppress(StopIteration):
        solve(watch)
    return spent


def primal_dual(blur, seen, side, watch, step=PRIMAL_STEP, scale=GRADIENT_SCALE) -> None:
    gradient = pylops.Gradient((side, side), kind="forward")
    terms = [pyproximal.L2(b=seen), pyproximal.L21(2, TV_WEIGHT / scale)]
    PrimalDual(
        pyproximal.Quadratic(),
        pyproximal.VStack(terms, nn=[side * side, 2 * side * side]),
        pylops.VStack([blur, scale * gradient]),
        np.zeros(side * side),
        step,
        0.99 / (step * max(1.0, 8 * scale**2 + 0.01)),
        niter=10**6,
        callback=watch,
    )


def variation_cost(blur, seen: np.ndarray, side: int) -> Callable[[np.ndarray], float]:
    gradient = pylops.Gradient((side, side), kind="forward")
    return lambda x: (
        np.sum((blur @ x - seen) ** 2) / 2
        + TV_WEIGHT * np.hypot(*(gradient @ x).reshape(2, -1)).sum()
    )


def total_variation(side: int = 512) -> Iterator[Row]:
    (blur, seen), penalty = blurred(side), lo.TotalVariation((side, side), TV_WEIGHT)
    cost, best = variation_cost(blur, seen, side), fitted(blur, seen, penalty, gtol=1e-7)
    goal, whole = cost(best.x) * (1 + CLOSE), fitted(blur, seen, penalty)
    ours, peer = in_turn(
        lambda: time_to(goal, lambda: fitted(blur, seen, penalty)),
        lambda: peers_time_to(goal, cost, lambda watch: primal_dual(blur, seen, side, watch), 10),
        rounds=1,
    )
    yield speedup(f"Total variation at {side}², against PyProximal", ours, peer, at_least=5)
    yield Row(
        "The same, to our own end",
        duration(whole.time),
        figure=f"{whole.cost / best.cost - 1:.0e} above the best",
    )


def lasso(n: int = 10**6) -> Iterator[Row]:
    for share in 0.05, 0.005:
        yield from _lasso(*sparse_design(n, share), f"Lasso, 10⁶ unknowns, weight {share:g}")


def _lasso(matrix: sp.csc_array, seen: np.ndarray, weight: float, what: str) -> Iterator[Row]:
    def cost(x: np.ndarray) -> float:
        return np.sum((matrix @ x - seen) ** 2) / 2 + weight * np.abs(x).sum()

    def coordinate_descent(tolerance: float) -> np.ndarray:
        model = Lasso(
            weight / seen.size, fit_intercept=False, tol=tolerance, copy_X=False, max_iter=10**5
        )
        return model.fit(matrix, seen).coef_

    def fista(watch: Callable) -> None:
        operator = pylops.MatrixMult(matrix)
        operator.explicit = False  # Otherwise L2 would form AᵀA.
        terms = pyproximal.L2(operator, seen), pyproximal.L1(weight)
        start = np.zeros(matrix.shape[1])
        ProximalGradient(*terms, start, tau=step, acceleration="fista", niter=10**6, callback=watch)

    step = 1 / sp.linalg.svds(matrix, 1, tol=1e-3, return_singular_vectors=False, rng=0)[0] ** 2
    goal = cost(fitted(matrix, seen, lo.L1(weight)).x) * (1 + CLOSE)
    tolerance = next(t for t in 10.0 ** -np.arange(1, 12) if cost(coordinate_descent(t)) <= goal)
    with warnings.catch_warnings(action="ignore"):
        ours, scikit, proximal = in_turn(
            lambda: time_to(goal, lambda: fitted(matrix, seen, lo.L1(weight))),
            lambda: seconds(lambda: coordinate_descent(tolerance)),
            lambda: peers_time_to(goal, cost, fista, 5),
            rounds=3,
        )
    yield speedup(f"{what}, against PyProximal", ours, proximal, at_least=5)
    yield speedup("The same, against scikit-learn", ours, scikit, at_least=1)


TITLE = "Edges and sparsity"
ALL = [total_variation, lasso]
