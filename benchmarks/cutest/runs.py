"""One solver on one problem, in a process of its own, and the test that judges them all."""

import math
import multiprocessing
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.cutest.problems import Problem

TOLERANCE = 1e-5  # SciPy's own gtol
SECONDS = 10


class Run(NamedTuple):
    error: float = math.inf
    claimed: bool = False
    values: int = 0
    gradients: int = 0
    hessians: int = 0
    time: float = SECONDS
    fun: float = math.nan
    message: str = "out of time, or crashed"

    @property
    def solved(self) -> bool:
        return self.error <= TOLERANCE

    @property
    def evaluations(self) -> int:
        return self.values + self.gradients


def kkt_error(p: Problem, x: Any) -> float:
    """The larger of the violation and of what the best multipliers leave, relative to max(1, ‖g‖),
    in stationarity and in complementarity. They are found by non-negative least squares."""
    values, jacobian, g, unit = p.rows(x), p.jacobian(x), p.grad(x), np.eye(p.n)
    if not np.isfinite(np.concatenate([x, values, g, jacobian.ravel()])).all():
        return math.inf
    room = np.concatenate([values - p.row_lower, p.row_upper - values, x - p.lower, p.upper - x])
    normals, finite, left = np.vstack([jacobian, -jacobian, unit, -unit]), np.isfinite(room), g
    if finite.any():
        matrix = np.vstack([normals[finite].T, np.diag(room[finite].clip(0))])
        matrix /= np.linalg.norm(matrix, axis=0).clip(1e-300)
        rhs = np.append(g, np.zeros(finite.sum()))
        left = matrix @ scipy.optimize.nnls(matrix, rhs, maxiter=100_000)[0] - rhs
    return float(max(-room.min(), np.abs(left).max() / max(1.0, np.abs(g).max())))


def run(solver: Callable[[Problem], Any], problem: Problem) -> Run:
    """The child is forked, so it is as warm as this process, and its crash harms nothing."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe(duplex=False)
    child = context.Process(target=lambda: theirs.send(counted(solver, problem)))
    child.start()
    theirs.close()
    try:
        return ours.recv() if ours.poll(SECONDS) else Run()
    except EOFError:
        return Run()
    finally:
        child.kill()
        child.join()


def counted(solver: Callable[[Problem], Any], p: Problem) -> Run:
    calls, names = Counter[str](), ("fun", "grad", "hess")
    for name in names:
        setattr(p, name, lambda x, name=name: calls.update([name]) or getattr(Problem, name)(p, x))
    with warnings.catch_warnings(action="ignore"):
        started = time.perf_counter()
        try:
            x, claimed, message = solver(p)
        except (ValueError, np.linalg.LinAlgError) as error:
            return Run(message=repr(error))
        work = *(calls[name] for name in names), time.perf_counter() - started
        return Run(kkt_error(p, x), claimed, *work, p.fun(x), message)
