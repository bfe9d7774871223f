"""The peer is SciPy's `least_squares` on its defaults, with the same Jacobian. On Ladybug it also
runs tuned, with `x_scale="jac"` and `ftol=1e-4`. Untuned, it is stopped after two minutes. Those
are single runs.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import scipy.optimize

import largeopt as lo
from benchmarks import data, nist
from benchmarks.harness import Row, duration, in_turn, seconds, speedup
from largeopt.problems import bundle_adjustment, deblurring, read_bal

SOLVERS = lo.least_squares, scipy.optimize.least_squares
PEER_SECONDS = 120


def regressions() -> Iterator[Row]:
    missed = [[], []]
    for name in nist.MODELS:
        problem = nist.regression(name)
        for k, start in enumerate(problem.starts, 1):
            for solver, names in zip(SOLVERS, missed, strict=True):
                with warnings.catch_warnings(action="ignore"):
                    if problem.digits(solver(problem.residuals, start).x) < 4:
                        names.append(f"{name} from start {k}")
    ours, peer = (2 * len(nist.MODELS) - len(names) for names in missed)
    note = f"not {', '.join(missed[0])}" if missed[0] else ""
    yield Row(
        "NIST, four digits, no Jacobian", f"{ours} of 54", str(peer), note, "≥ 53", ours >= 53
    )


def deblurring_race() -> Iterator[Row]:
    problem, costs = deblurring(500), {}

    def timed(solver) -> float:
        return seconds(
            lambda: costs.update({solver: solver(problem.residuals, problem.x0, problem.jac).cost})
        )

    timed(lo.least_squares)
    ours, peer = in_turn(lambda: timed(SOLVERS[0]), lambda: timed(SOLVERS[1]))
    yield speedup("Deblurring, n = 250,000", ours, peer, at_least=3)
    ours, peer = (costs[solver] for solver in SOLVERS)
    yield Row("Deblurring, cost", f"{ours:.12g}", f"{peer:.12g}", "", "no higher", ours <= peer)


def ladybug() -> Iterator[Row]:
    """SciPy runs with the settings of its cookbook's example, and then on its defaults."""
    small, problem = bundle_adjustment(3000), read_bal(next((data.FOLDER / "bal").iterdir()))
    lo.least_squares(small.residuals, small.x0, small.jac)
    call = problem.residuals, problem.x0, problem.jac
    for label, settings in ("tuned", {"x_scale": "jac", "ftol": 1e-4}), ("on defaults", {}):
        own, started = lo.least_squares(*call), time.perf_counter()

        def stop_in_time(_, started=started) -> None:
            if time.perf_counter() - started > PEER_SECONDS:
                raise StopIteration

        peer = scipy.optimize.least_squares(*call, **settings, callback=stop_in_time)
        taken, level = time.perf_counter() - started, own.history[own.history.fun <= peer.cost]
        label += " and stopped" if peer.status == -2 else ""
        yield speedup(f"Ladybug, to the cost of SciPy {label}", level.time[0], taken, at_least=3)
        ours = f"{own.cost:.1f} after {duration(own.time)}"
        yield Row("Ladybug, last cost", ours, f"{peer.cost:.1f}", "", "lower", own.cost < peer.cost)


def discrepancy() -> Iterator[Row]:
    problem = deblurring(64, smoothing=0)

    def error(noise_level: float | None) -> float:
        fit = lo.least_squares(problem.residuals, problem.x0, problem.jac, noise_level=noise_level)
        return np.linalg.norm(fit.x - problem.truth) / np.linalg.norm(problem.truth)

    stopped, converged = error(problem.noise_level), error(None)
    what, figure = (
        "Ill-posed deblurring, error at the discrepancy stop",
        f"{converged:.3g} without it",
    )
    yield Row(what, f"{stopped:.3g}", "", figure, "smaller", stopped < converged)


TITLE = "Least squares"
NEED_DATA = [regressions, ladybug]
ALL = [deblurring_race, discrepancy, *NEED_DATA]
