import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import largeopt as lo
from largeopt import methods
from tests.long_runs.calls import BLOCKS, BOUNDS, NAMES, X0, entropy, valley


def failing(x):
    return (np.nan, None) if 0.3 < x[1] < 0.36 else valley(x)


def assert_follows_minimize(fun, path, x0=X0, operators=None, **given):
    operators, visited = operators or {}, []
    whole = lo.minimize(lambda x: visited.append(x) or fun(x), x0, jac=True, **given, **operators)

    def reloaded(run):
        run.save(path)
        return lo.AskTell.load(path, **operators)

    run = lo.AskTell(x0, **given, **operators)
    for k, expected in enumerate(visited):
        run = reloaded(run) if k % 2 else run
        assert_array_equal(x := run.ask(), expected)
        run = run if k % 2 else reloaded(run)
        run.tell(*fun(x))
    run = reloaded(run)
    assert run.done
    assert_array_equal(run.result.x, whole.x)
    assert (run.result.outcome, run.result.nfev) == (whole.outcome, whole.nfev)
    return whole


@pytest.mark.parametrize("bounds", [None, BOUNDS], ids=["free", "bounded"])
@pytest.mark.parametrize("method", NAMES)
@pytest.mark.slow
def test_saved_and_loaded_at_every_point_it_visits_the_points_of_minimize(method, bounds, tmp_path):
    options = {"maxfun": 70} | (BLOCKS if "block" in method else {})
    assert_follows_minimize(valley, tmp_path / "s", method=method, bounds=bounds, options=options)


def test_failures_parts_and_operators(tmp_path):
    path, scales = tmp_path / "state", sp.diags_array(np.arange(1.0, 6))
    assert assert_follows_minimize(entropy, path, np.ones(5), bounds=(0, 2)).success
    assert_follows_minimize(failing, path)
    assert assert_follows_minimize(lambda x: (np.inf, None), path).outcome == "evaluation_failed"
    parts = methods.Descent(methods.Bfgs(np.eye(5) / 2), methods.Armijo(shrink=0.3))
    assert assert_follows_minimize(valley, path, method=parts, tol=1e-4).success
    assert assert_follows_minimize(valley, path, operators={"metric": scales}).success
    assert assert_follows_minimize(valley, path, operators={"precond": lambda x: scales}).success
    with pytest.raises(lo.CheckpointError, match="had a precond"):
        lo.AskTell.load(path)


def test_another_process_carries_on(tmp_path):
    job = "import largeopt, sys; run = largeopt.AskTell.load(sys.argv[1]); x = run.ask()\n"
    job += "run.tell(x @ x, 2 * x); run.save(sys.argv[1])"
    run = lo.AskTell(X0)
    run.save(tmp_path / "state")
    subprocess.run([sys.executable, "-c", job, tmp_path / "state"], check=True)
    run.tell(X0 @ X0, 2 * X0)
    assert_array_equal(lo.AskTell.load(tmp_path / "state").ask(), run.ask())


@pytest.mark.parametrize("version", "12")
def test_a_file_of_each_version_still_opens(version):
    run = lo.AskTell.load(Path(__file__).parent / "saved" / version / "ask-tell.state")
    assert run.result.nfev == 6
    while not run.done:
        run.tell(*valley(run.ask()))
    assert run.result.success
    assert_allclose(run.result.x, lo.minimize(valley, X0, jac=True, bounds=BOUNDS).x, atol=1e-6)


def test_a_slip_is_named_and_loses_nothing(tmp_path):
    run = lo.AskTell(X0)
    run.ask()[:] = 0.0
    with pytest.raises(ValueError, match=r"g must have shape \(5,\)"):
        run.tell(1.0, [1, 2])
    with pytest.raises(TypeError, match="needs the gradient"):
        run.tell(1.0)
    run.tell(*valley(run.ask()))
    with pytest.raises(RuntimeError, match="told already"):
        run.tell(*valley(X0))
    assert (run.result.outcome, run.result.fun) == ("interrupted", valley(X0)[0])
    run = pickle.loads(pickle.dumps(run))
    run.ask()
    with pytest.raises(ValueError, match="not the point"):
        run.tell(*valley(X0), x=X0)
    while not run.done:
        run.tell(*valley(run.ask()))
    assert_array_equal(run.result.x, lo.minimize(valley, X0, jac=True).x)
    with pytest.raises(RuntimeError, match="done"):
        run.ask()
    with pytest.raises(ValueError, match="time_limit"):
        lo.AskTell(X0, options={"time_limit": 1})
    run = lo.AskTell(X0, "block-coordinate", options=BLOCKS | {"updates": [None, np.sin]})
    with pytest.raises(TypeError, match="cannot be saved"):
        run.save(tmp_path / "state")


def test_the_evaluations_for_hess_inv_are_asked_for_too():
    run = lo.AskTell([2.0, 3.0], bounds=[(1, None), (None, None)])
    while not run.done:
        x = run.ask()
        run.tell(x @ x, 2 * x)
    assert run.result.success
    assert (run.result.hess_inv @ np.array([0, 1.0]))[1] == pytest.approx(0.5)
