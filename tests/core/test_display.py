import copy
import logging
import pickle
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from tests.long_runs.calls import CALLS, X0, jacobian, residuals

UNIT = LinearOperator((5, 5), lambda v: v, lambda v: v)
SOLVES = {
    "minimize": lambda **k: lo.minimize(rosen, X0, jac=rosen_der, precond=UNIT, **k),
    "constrained": lambda **k: CALLS["interior-point"](options={}, **k),
    "least_squares": lambda **k: lo.least_squares(
        residuals, X0, lambda x: (UNIT @ jacobian(x).T).T, **k
    ),
    "fourdvar": CALLS["fourdvar"],
    "linprog": lambda **k: lo.linprog([-1, -2], [[1, 1], [1, 3]], [4, 6], **k),
    "solve": lambda **k: lo.solve(lo.Program([1.0, 2], [[1, 1]], 1), **k),
}
each_solver = pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)


@each_solver
def test_silent_unless_asked_for_a_bar_or_a_log(solve, capsys, caplog):
    solve()
    assert capsys.readouterr() == ("", "")
    assert not caplog.records
    with caplog.at_level(logging.DEBUG, "largeopt"):
        result = solve(progress=True)
    printed, bar = capsys.readouterr()
    assert not printed
    last = bar.rpartition("\r")[2]
    assert last.startswith("converged 100%")
    assert f"f = {result.get('cost', result.fun):.8g}, optimality {result.optimality:.1e}" in last
    assert len(caplog.records) == len(result.history) + 1


def test_a_bar_that_ends_early_says_why(capsys):
    SOLVES["minimize"](progress=True, callback=lambda x: next(iter([])))
    last = capsys.readouterr().err.rpartition("\r")[2]
    assert "interrupted" in last
    assert "100%" not in last


@each_solver
def test_a_result_pickles_displays_and_makes_a_table(solve):
    result = solve()
    again = pickle.loads(pickle.dumps(result))
    assert (type(again), repr(again), set(again)) == (lo.Result, repr(result), set(result))
    assert_array_equal(result.to_frame().optimality, result.history.optimality)
    result.message = "<script>"
    assert "&lt;script&gt;" in result._repr_html_()
    assert result._repr_html_().count("<tr>") < 35


def test_only_pickling_loses_an_operator_around_a_lambda():
    result = SOLVES["minimize"]()
    assert pickle.loads(pickle.dumps(result)).hess_inv is None
    assert_array_equal(copy.deepcopy(result).hess_inv @ X0, result.hess_inv @ X0)
    assert np.shares_memory(copy.copy(result).x, result.x)


@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plot", lambda: __import__("largeopt.plot")),
        ("cvxpy.reductions.solvers.qp_solvers.qp_solver", "cvxpy", lambda: lo.cvxpy_solver()),
        ("pandas", "table", lambda: lo.linprog([1]).to_frame()),
        ("mpi4py", "mpi", lambda: lo.minimize(rosen, X0, comm="world")),
    ],
)
def test_a_missing_extra_gives_the_line_that_installs_it(module, extra, use, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    monkeypatch.delitem(sys.modules, "largeopt.plot", raising=False)
    with pytest.raises(ImportError, match=rf'pip install ".\[{extra}\]"'):
        use()
