import pickle
from itertools import count

import numpy as np
import pytest

import largeopt as lo
from largeopt.linalg import stopwatch
from largeopt.linalg.stopwatch import Stopwatch, Work, counts_as


def test_each_moment_counts_for_the_innermost_work(monkeypatch):
    monkeypatch.setattr(stopwatch.time, "perf_counter", count().__next__)

    @counts_as(Work.products)
    def solve():
        counts_as(Work.function)(abs)(1)
        raise ZeroDivisionError

    with Stopwatch() as watch, pytest.raises(ZeroDivisionError):
        solve()
    spent = {work: seconds for work, seconds in watch.seconds().items() if seconds}
    assert (spent, stopwatch.running()) == ({"function": 1, "products": 2, "rest": 2}, None)


def pde(**given):
    p = lo.problems.reaction_diffusion(100)
    return lo.minimize(p.fun_and_grad, p.x0, jac=True, hess=p.hess, **given)


RUNS = {
    "differences": lambda: lo.minimize(lo.rosen, [-1.2, 1]),
    "gradients": lambda: lo.minimize(lo.rosen, np.zeros(40), jac=lo.rosen_der),
    "plain": lambda: pde(precond=None),
    "amg": lambda: pde(precond="amg"),
    "cholesky": lambda: pde(precond="cholesky"),
    "fit": lambda: lo.least_squares(lambda x: np.exp(x) - 2, [0.0, 1.0]),
    "lasso": lambda: lo.least_squares(lambda x: x - 2, [0.0], np.eye(1), penalty=lo.L1(1)),
    "root": lambda: lo.root(lambda x: np.exp(x) - 2, [0.0, 1.0]),
    "sqp": lambda: lo.minimize(lo.rosen, [0, 0], constraints={"type": "eq", "fun": np.sum}),
    "fourdvar": lambda: lo.fourdvar(None, [0.0], 1.0, lo.Observation(0, [1.0])),
    "posterior": lambda: lo.fourdvar(None, [0.0], 1.0, lo.Observation(0, [1.0]), posterior=True),
    "cycle": lambda: lo.cycle(
        lo.Model(lambda t, x: x, None, lambda t, x, a: a), [0.0], 1.0, [lo.Observation(2, [1.0])], 1
    ),
    "cg": lambda: lo.cg(np.diag(np.arange(1.0, 99)), np.ones(98), precond=None),
    "hessp": lambda: lo.minimize(
        lo.rosen, np.ones(40) / 2, jac=lo.rosen_der, hessp=lo.rosen_hess_prod
    ),
    "pdhg": lambda: lo.linprog([1, 2], [[-1, -1]], [-1], method="pdhg"),
    "lp": lambda: lo.linprog([1, 2], [[-1, -1]], [-1]),
}


@pytest.mark.parametrize("name", RUNS)
def test_every_solver_has_advice_wherever_its_time_went(name):
    result = pickle.loads(pickle.dumps(RUNS[name]()))
    assert result.explain().startswith(f"{result.method}: converged")
    for work in (work for work, seconds in result.timings.items() if seconds):
        lines = lo.Result(result, timings={work: 2.0}).explain().splitlines()
        assert (len(lines), lines[1].split()[0], lines[2][-1]) == (3, "100%", ".")


@pytest.mark.parametrize(
    ("name", "work", "advice"),
    [
        ("differences", "function", "Pass jac"),
        ("fit", "function", "jac_sparsity"),
        ("root", "function", "Pass jac"),
        ("hessp", "hessian", "sparse matrix"),
        ("cg", "products", "as precond"),
        ("lp", "rest", "pdhg"),
        ("pdhg", "rest", "interior-point"),
        ("gradients", "function", "Pass hess"),
        ("plain", "products", "as precond"),
        ("amg", "products", "short already"),
        ("posterior", "uncertainty", "Leave out posterior"),
        ("amg", "setup", "a factor"),
        ("cholesky", "hessian", "assembly"),
    ],
)
def test_the_advice_suits_the_run(name, work, advice):
    result = RUNS[name]()
    assert result.timings[work] > 0
    assert advice in lo.Result(result, timings={work: 1.0}).explain()


def test_work_that_was_not_done_takes_no_time():
    assert (
        pde(precond="cholesky").timings["factors"] > 0,
        pde(precond=None).timings["factors"],
    ) == (True, 0)


def test_a_failure_is_its_own_advice():
    stopped = pde(options={"maxiter": 1})
    assert stopped.explain().endswith(stopped.message)
