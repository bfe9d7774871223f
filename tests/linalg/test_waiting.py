import subprocess
import sys
import threading

import numpy as np
import pytest
import scipy.sparse as sp

import largeopt as lo
from largeopt.linalg.factor import Breakdown, Feral
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.factor.waiting import Confined, Worker, checking


def interrupt():
    raise KeyboardInterrupt


def test_a_wait_that_is_ended_cancels_the_work():
    cancelled = threading.Event()
    with pytest.raises(KeyboardInterrupt), checking(interrupt):
        Worker().run(cancelled.wait, cancelled.set)
    assert cancelled.is_set()


def test_a_confined_factor_solves_and_raises():
    lower = sp.eye_array(3, format="csc")
    factor = Confined(lambda: Feral(lower, Fill(3, 3, 3)))
    factor.refactor(np.array([2.0, -4.0, 1.0]))
    assert factor.solve(np.ones(3)) == pytest.approx([0.5, -0.25, 1])
    assert factor.inertia.negative == 1
    with pytest.raises(Breakdown):
        factor.refactor(np.zeros(3))


@pytest.fixture
def long_factors(monkeypatch):
    monkeypatch.setattr(Fill, "is_long", True)
    monkeypatch.setattr(Fill, "is_light", False)


@pytest.mark.usefixtures("long_factors")
def test_a_long_factor_gives_the_same_optimum():
    result = lo.solve(program := lo.problems.grid_transport(15))
    assert result.factorization.startswith("rslab")
    assert result.fun == pytest.approx(lo.solve(program, "simplex").fun)


@pytest.mark.usefixtures("long_factors")
def test_the_time_limit_ends_a_factor_that_would_not_end(monkeypatch):
    release, run = threading.Event(), Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, *_: run(self, release.wait, release.set))
    result = lo.solve(lo.problems.grid_transport(15), options={"time_limit": 1})
    assert (result.outcome, result.nit) == ("time_limit", 0)


def test_factors_on_threads_that_come_and_go():
    script = """
import threading, scipy.sparse as sp
from largeopt.linalg.factor import Rslab
from largeopt.problems.grids import laplacian
lower, made = sp.tril(laplacian(20, 3), format="csc"), []
for work in lambda: made.append(Rslab(lower)), lambda: made[0].refactor(lower.data):
    (thread := threading.Thread(target=work)).start()
    thread.join()
assert made[0].inertia.positive == 8000
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
