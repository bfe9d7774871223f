"""The cycled Lorenz-96 is the set-up of Bocquet and Sakov (2013) as DAPPER 1.7 has it: 40 states,
all seen with unit noise every 0.2, and a window that moves by one observation. B is DAPPER's `xB`
times the identity: with its default, the climate's covariance, DAPPER itself errs by 0.67 and not
the 0.46 that it publishes. The error is the mean over time of the root mean square at the windows'
ends, after 20 units of time. Chance moves it by about 0.008. The twin experiments draw the truth
from the prior, on Lorenz-96 with model error and an unknown forcing.
"""

from collections.abc import Iterator

import numpy as np
from numba import njit

import largeopt as lo
from benchmarks.harness import Row, duration, python
from examples import lorenz96

STATES, EVERY, WINDOWS, DT = 40, 4, 1000, 0.05
PUBLISHED = (1, 0.2, 0.46), (2, 0.1, 0.39), (4, 0.02, 0.37)  # lag, variance in B, error

rate, rate_adjoint = njit(lorenz96.rate), njit(lorenz96.rate_adjoint)


@njit
def _stages(x: np.ndarray) -> tuple[np.ndarray, ...]:
    second = x + DT / 2 * rate(x)
    third = x + DT / 2 * rate(second)
    return x, second, third, x + DT * rate(third)


@njit
def _runge_kutta(t: int, x: np.ndarray) -> np.ndarray:
    a, b, c, d = _stages(x)
    return x + DT / 6 * (rate(a) + 2 * rate(b) + 2 * rate(c) + rate(d))


@njit
def _runge_kutta_adjoint(t: int, x: np.ndarray, later: np.ndarray) -> np.ndarray:
    a, b, c, d = _stages(x)
    by_d = rate_adjoint(d, DT / 6 * later)
    by_c = rate_adjoint(c, DT / 3 * later + DT * by_d)
    by_b = rate_adjoint(b, DT / 3 * later + DT / 2 * by_c)
    return later + by_d + by_c + by_b + rate_adjoint(a, DT / 6 * later + DT / 2 * by_b)


def cycled_lorenz() -> Iterator[Row]:
    rng, model = np.random.default_rng(0), lo.Model(_runge_kutta, None, _runge_kutta_adjoint)
    background = np.eye(1, STATES)[0]
    truth = [background + rng.normal(0, 0.001**0.5, STATES)]
    for t in range(EVERY * (WINDOWS + 3)):
        truth.append(model.step(t, truth[-1]))
    truth = np.array(truth)
    times = range(EVERY, len(truth), EVERY)
    seen = [lo.Observation(t, truth[t] + rng.normal(size=STATES)) for t in times]
    for lag, variance, published in PUBLISHED:
        root, own = variance**0.5, seen[: WINDOWS + lag - 1]
        result = lo.cycle(model, background, root, own, lag * EVERY, shift=EVERY)
        assert result.success
        errors = np.sqrt(np.mean((result.forecasts - truth[result.ends]) ** 2, axis=1))
        error = errors[result.ends * DT > 20].mean()
        what = f"Lorenz-96, {len(errors):,} windows of {lag * EVERY} steps, error"
        yield Row(
            what,
            f"{error:.3f}",
            f"{published}",
            duration(result.time),
            "no higher",
            error <= published,
        )


def coverage(twins: int = 200) -> Iterator[Row]:
    model = lo.Model(
        lambda t, x, p: x + 0.05 * (rate(x) - 8 + p),
        lambda t, x, dx, p, dp: dx + 0.05 * (lorenz96.rate_tangent(x, dx) + dp),
        lambda t, x, a, p: (a + 0.05 * rate_adjoint(x, a), [0.05 * a.sum()]),
    )
    background, root = lorenz96.twin(STATES)[0], lo.sqrt_covariance(STATES, 1.5, 0.5, periodic=True)
    rng, hits, stations = np.random.default_rng(0), [], np.arange(0, STATES, 2)
    for _ in range(twins):
        start, forcing = background + root @ rng.normal(size=STATES), rng.normal(8, 1, 1)
        x, seen = start, []
        for t in range(1, 6):
            x = model.step(t, x, forcing) + rng.normal(0, 0.05, STATES)
            seen.append(lo.Observation(t, rng.normal(x[stations], 0.5), stations, 0.25))
        given = {"model_error": 0.05, "parameters": [8.0], "sqrt_p": 1.0, "posterior": True}
        found = lo.fourdvar(model, background, root, seen, **given).posterior
        pairs = (found, start), (found.at(5), x), (found.parameters, forcing)
        inside = [np.mean(np.abs(each.mean - true) <= 1.96 * each.std) for each, true in pairs]
        total = abs(np.sum(found.mean - start)) <= 1.96 * found.variance_of(np.ones(STATES)) ** 0.5
        hits.append([*inside, total])
    names = "first state", "last state", "forcing", "sum of the first state"
    for name, share in zip(names, np.mean(hits, axis=0), strict=True):
        what = f"{twins} twins, 95% intervals that hold the {name}"
        yield Row(what, f"{share:.1%}", target="92% to 98%", met=0.92 <= share <= 0.98)


POLLUTANT = """
import sys, time
from benchmarks.harness import peak_gigabytes
from examples.pollutant import locate
started = time.perf_counter()
*_, result, posterior = locate(int(sys.argv[1]))
assert result.success and posterior.std.max() < 1
print(result.nit, result.ncg, posterior.rank, time.perf_counter() - started, peak_gigabytes())
"""


def pollutant() -> Iterator[Row]:
    runs = [
        list(map(float, python("-c", POLLUTANT, str(side)).split())) for side in (100, 316, 1000)
    ]
    *counts, times, peaks = zip(*runs, strict=True)
    for name, own in zip(("Newton steps", "CG steps", "the posterior's rank"), counts, strict=True):
        spread, listed = max(own) / min(own), ", ".join(f"{count:.0f}" for count in own)
        what = f"Pollutant at 10⁴, 10⁵ and 10⁶ nodes, {name}"
        yield Row(what, listed, "", f"within {spread:.2f}×", "nearly flat", spread <= 1.5)
    yield Row(
        "The same, from the mesh to the variances",
        ", ".join(map(duration, times)),
        "",
        f"{peaks[-1]:.1f} GB",
    )


TITLE = "Cycling and uncertainty"
ALL = [cycled_lorenz, coverage, pollutant]
