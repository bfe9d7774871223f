"""The scenarios that `test_mpi.py` runs on three ranks. The arguments are a name and a folder."""

import os
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds

import largeopt as lo

WORLD, N = MPI.COMM_WORLD, 40
RANK = WORLD.rank
SPLITS = (0, 7, 30, N), (0, 25, 25, N), (0, 0, 0, N)
X0, WEIGHTS = np.cos(np.arange(N)), np.linspace(1, 4, N)
LOWER = np.where(np.arange(N) > 30, 0.9, -np.inf)  # Some ranks see no bound.


class Part:
    """A rank's share of a problem. With no cuts it is all of it, on one process."""

    def __init__(self, cuts=None, comm=WORLD):
        self.comm = comm if cuts else None
        self.own = slice(cuts[RANK], cuts[RANK + 1]) if cuts else slice(None)

    def whole(self, x):
        return np.concatenate(WORLD.allgather(x)) if self.comm else x

    def fun(self, x):
        x = self.whole(x)
        jumps = np.diff(x, prepend=0, append=0)
        f = jumps @ jumps / 2 + np.sum(WEIGHTS * x**4 / 4 - x)
        return f, (-np.diff(jumps) + WEIGHTS * x**3 - 1)[self.own]

    def hessp(self, x, p):
        x, p = self.whole(x), self.whole(p)
        return (-np.diff(p, 2, prepend=0, append=0) + 3 * WEIGHTS * x**2 * p)[self.own]

    def minimize(self, fun=None, bounded=False, scaled=(), has_hessp=False, **given):
        given |= {name: sp.diags_array(WEIGHTS[self.own]) for name in scaled}
        given |= {"hessp": self.hessp} if has_hessp else {}
        bounds = Bounds(LOWER[self.own], np.inf) if bounded and LOWER[self.own].size else None
        given = {"jac": True, "bounds": bounds, "comm": self.comm} | given
        return lo.minimize(fun or self.fun, X0[self.own], **given)

    def fourdvar(self, step=lambda t: None, **given):
        def spread(function):
            return lambda t, *vectors: function(t, *map(self.whole, vectors))[self.own]

        forward = spread(lambda t, x: x + 0.2 * np.sin(np.roll(x, 1)))
        model = lo.Model(
            lambda t, x: [forward(t, x), step(t)][0],
            spread(lambda t, x, dx: dx + 0.2 * np.roll(np.cos(x) * dx, 1)),
            spread(lambda t, x, a: a + 0.2 * np.cos(x) * np.roll(a, -1)),
        )
        # Only the last entries are seen at the last time.
        values = {2: np.sin(X0), 5: np.where(LOWER > 0, 1.0, np.nan)}
        seen = [lo.Observation(t, v[self.own], None, 0.1) for t, v in values.items()]
        seen = [each for each in seen if np.isfinite(each.values).any()]
        return lo.fourdvar(model, X0[self.own], 0.7, seen, comm=self.comm, **given)


def assert_follows(solve, cuts):
    part = Part(cuts)
    ours, alone = solve(part), solve(Part())
    assert ours.success
    assert len(set(WORLD.allgather((ours.fun, ours.nit, ours.nfev, ours.message)))) == 1
    assert (ours.nit, ours.nfev, ours.ncg) == (alone.nit, alone.nfev, alone.ncg), (ours, alone)
    assert_allclose(ours.history.fun, alone.history.fun, rtol=1e-7 if ours.ncg else 1e-11)
    assert_allclose(part.whole(ours.x), alone.x, atol=1e-10)


def following(_):
    calls = [
        {},
        {"bounded": True},
        {"method": "lbfgs"},
        {"method": "lbfgs", "bounded": True},
        {"scaled": ["metric"]},
        {"scaled": ["precond"], "bounded": True},
        {"options": {"xtol": 1e-4}},
        {"method": "cg"},
        {"method": "cg", "bounded": True},
        {"method": "steepest", "has_hessp": True, "tol": 0.01, "options": {"line_search": "exact"}},
        {"method": "newton-cg"},
        {"has_hessp": True},
        {"has_hessp": True, "bounded": True},
        {"method": "trust-ncg"},
        {"method": "trust-ncg", "has_hessp": True, "scaled": ["precond", "metric"]},
    ]
    for cuts in SPLITS:
        for given in calls:
            assert_follows(lambda part, given=given: part.minimize(**given), cuts)
        for given in {}, {"method": "gauss-newton"}, {"max_states": 2}:
            assert_follows(lambda part, given=given: part.fourdvar(**given), cuts)
        weak = {"model_error": 0.1, "loss": "huber", "diagnostics": True}
        ours, alone = (each.fourdvar(**weak, bounds=(-0.5, 0.5)) for each in (Part(cuts), Part()))
        assert ours.success
        assert_allclose(Part(cuts).whole(ours.x), alone.x, atol=1e-5)
        assert ours.diagnostics.r_factor == pytest.approx(alone.diagnostics.r_factor, rel=1e-4)
        assert_follows(lambda p: p.minimize(lambda x: p.fun(x)[0], jac=lambda x: p.fun(x)[1]), cuts)


def counting(_):
    class Counted(MPI.Intracomm):
        count = 0

        def allreduce(self, *args, **kwargs):
            Counted.count += 1
            return super().allreduce(*args, **kwargs)

    for given, for_each in ({}, 4), ({"bounded": True}, 5):
        for maxcor in 2, 30:
            marks = []
            for maxiter in 4, 14:
                Counted.count, options = 0, {"maxcor": maxcor, "maxiter": maxiter, "gtol": 0}
                result = Part(SPLITS[0], Counted(WORLD)).minimize(options=options, **given)
                marks.append(np.array([Counted.count, result.nfev]))
            reductions, evaluations = marks[1] - marks[0]
            assert reductions == 3 * evaluations + for_each * 10, (reductions, evaluations)


def troubled(function, trouble, call=4, rank=1):
    """On one rank, after that call's communication, `trouble` has its way with the answer."""
    calls = iter(range(1, 10**6))

    def wrapped(*args, **kwargs):
        answer = function(*args, **kwargs)
        return trouble(answer) if next(calls) == call and rank in (RANK, None) else answer

    return wrapped


def raising(error):
    def trouble(_):
        raise error

    return trouble


def deciding(_):
    part, failure = Part(SPLITS[0]), raising(lo.EvaluationFailed())
    for trouble in failure, lambda a: (np.nan, a[1]), lambda a: (a[0], a[1] + np.inf):
        assert_follows(
            lambda p, t=trouble: p.minimize(troubled(p.fun, t, rank=p.comm and 1)), SPLITS[0]
        )
    assert_follows(
        lambda p: p.minimize(hessp=troubled(p.hessp, failure, rank=p.comm and 1)), SPLITS[0]
    )
    assert_follows(lambda p: p.fourdvar(troubled(abs, failure, 12, rank=p.comm and 1)), SPLITS[0])
    slow = troubled(part.fun, lambda answer: time.sleep(1.0) or answer)
    for outcome, given in (
        ("time_limit", {"fun": slow, "options": {"time_limit": 0.8}}),
        ("interrupted", {"fun": troubled(part.fun, raising(KeyboardInterrupt()))}),
        (
            "interrupted",
            {"callback": troubled(len, raising(StopIteration())) if RANK == 1 else None},
        ),
        ("evaluation_failed", {"fun": troubled(part.fun, failure, call=1)}),
    ):
        result = part.minimize(**given)
        assert set(WORLD.allgather((result.outcome, result.nit))) == {(outcome, result.nit)}

    bug = raising(ZeroDivisionError("of the user's"))
    for call in (
        partial(part.minimize, troubled(part.fun, bug)),
        partial(part.minimize, troubled(troubled(part.fun, bug, rank=2), failure, rank=0)),
        partial(part.minimize, hessp=troubled(part.hessp, bug)),
        partial(part.minimize, callback=troubled(len, bug)),
        partial(part.fourdvar, troubled(abs, bug, 12)),
    ):
        with pytest.raises(ZeroDivisionError, match="of the user's"):
            call()
    for cause, given in (
        ("gradient must have shape", {"fun": troubled(part.fun, lambda a: (a[0], a[1][1:]))}),
        ("global value", {"fun": lambda x: (x @ x, 2 * x)}),
        ("crossed", {"bounds": (1, 2 - 2 * RANK)}),
        ('"bfgs" cannot be distributed', {"method": "bfgs"}),
        ('"sqp" cannot be', {"constraints": {"type": "eq", "fun": np.sum}}),
        ("options must be alike", {"options": {"maxfun": 9 + RANK}}),
        ("checkpoint must be alike", {"checkpoint": None if RANK else "run"}),
        ("precond must be alike", {"precond": None if RANK else np.eye(7)}),
        ("jac=None cannot be", {"jac": None}),
        ('"amg" cannot be', {"precond": "amg"}),
    ):
        with pytest.raises(ValueError, match=cause):
            part.minimize(**given)


def stranding(_):
    """One rank fails before the communication in which the others wait for it."""
    os.environ["LARGEOPT_MPI_PATIENCE"] = "1"
    part, early = Part(SPLITS[0]), troubled(lambda x: x, raising(ZeroDivisionError()))
    part.minimize(lambda x: part.fun(early(x)))


def dying(folder):
    """The last rank is killed when it alone has not written its part."""
    if RANK == 2:
        np.save = troubled(np.save, lambda _: time.sleep(0.5) or os.kill(os.getpid(), 9), 45, 2)
    Part(SPLITS[1]).minimize(checkpoint=lo.Checkpoint(folder / "run", every=2))


def resuming(folder):
    part = Part(SPLITS[1])
    first = part.minimize(checkpoint=folder / "run", options={"maxiter": 0})
    assert first.nit > 0
    assert_array_equal(part.minimize(checkpoint=folder / "run").x, part.minimize().x)
    WORLD.Barrier()
    assert len(list(folder.glob("*run*"))) == 4
    with pytest.raises(lo.CheckpointError, match="slice of another size"):
        Part(SPLITS[0]).minimize(checkpoint=folder / "run")
    part.fourdvar(checkpoint=folder / "window", options={"maxiter": 3})
    assert_array_equal(part.fourdvar(checkpoint=folder / "window").x, part.fourdvar().x)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]))
