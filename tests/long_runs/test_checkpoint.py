import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import zipfile
from datetime import timedelta
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint
from scipy.sparse.linalg import aslinearoperator

import largeopt as lo
from benchmarks.tao.minpack2 import built
from largeopt.api.intake.methods import METHODS
from tests.long_runs.calls import BOUNDS, CALLS, LATER_CALLS, NAMES, X0, jacobian, residuals, valley

SAVED = Path(__file__).parent / "saved"
HOLD_FACTORS = "interior-point", "sqp", "sqp-differenced", "default-constrained", "lm-pattern"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.ckpt"


def lbfgs(checkpoint, fun=valley, x0=X0, **options):
    return lo.minimize(fun, x0, jac=True, checkpoint=checkpoint, options=options)


def assert_same_run(ours, whole):
    assert ours.success
    assert_array_equal(ours.x, whole.x)
    for column in "nit", "fun", "optimality", "step", "nfev", "ncg":
        assert_array_equal(ours.history[column], whole.history[column])
    assert (np.diff(ours.history.time) >= 0).all()


def saved_iteration(path):
    with np.load(path, allow_pickle=False) as file:
        name = json.loads(file["largeopt.json"])["content"]["history"]["$array"]
        return file[name]["nit"][-1]


def test_every_method_is_covered():
    assert set(NAMES) == set(METHODS)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.slow
def test_a_run_that_is_stopped_at_every_iteration_ends_on_the_same_bits(name, path):
    whole = CALLS[name](options={})
    for nit in range(min(whole.nit, 40)):
        assert CALLS[name](options={"maxiter": nit}, checkpoint=path).nit == nit
    for _ in "unfinished", "finished":
        resumed = CALLS[name](options={}, checkpoint=path)
        if name in HOLD_FACTORS:
            assert resumed.success
            assert_allclose(resumed.x, whole.x, atol=1e-6)
        else:
            assert_same_run(resumed, whole)
            assert (resumed.nfev, resumed.njev) == (whole.nfev, whole.njev)


@pytest.mark.parametrize("name", ["lbfgs", "lbfgs-singular", "lbfgs-differenced", "trust-ncg"])
def test_a_limit_in_the_middle_of_a_step_loses_only_that_step(name, path):
    whole = CALLS[name](options={})
    for maxfun in range(1, whole.nfev - 1, 1 + whole.nfev // 30):
        CALLS[name](options={"maxfun": maxfun}, checkpoint=path)
    assert_same_run(CALLS[name](options={}, checkpoint=path), whole)


@pytest.mark.parametrize(
    ("name", "version"),
    [
        *((name, version) for name in CALLS for version in "12"),
        *((name, "2") for name in LATER_CALLS),
    ],
)
def test_a_file_of_each_version_still_opens(name, version, path):
    call = (CALLS | LATER_CALLS)[name]
    shutil.copy(SAVED / version / f"{name}.ckpt", path)
    resumed = call(options={}, checkpoint=path)
    with np.load(SAVED / version / f"{name}.ckpt") as file:
        stored = file[json.loads(file["largeopt.json"])["content"]["history"]["$array"]]
    assert resumed.success
    assert len(stored) == 3
    assert resumed.history[:3].tolist() == stored.tolist()
    assert_allclose(resumed.x, call(options={}).x, atol=1e-5)


def test_the_shift_of_an_indefinite_hessian_is_carried_on(path):
    p = built("ginzburg_landau", 1600)
    call = partial(lo.minimize, p.fun_and_grad, p.x0, jac=True, hess=p.hess, precond="jacobi")
    for maxiter in range(1, 9):
        resumed = call(options={"maxiter": maxiter}, checkpoint=path)
    assert resumed.history.fun.tolist() == call(options={"maxiter": 8}).history.fun.tolist()


def test_a_saved_run_keeps_the_method_that_was_the_default(path):
    plane = LinearConstraint(np.ones(5), 1, 1)
    call = partial(lo.minimize, valley, X0, jac=True, hess=np.eye(5), constraints=plane)
    call(method="interior-point", options={"maxiter": 2}, checkpoint=path)
    assert call(options={"maxiter": 4}).method == "sqp"
    assert call(options={"maxiter": 4}, checkpoint=path).method == "interior-point"


def test_stored_rows_outlive_a_machine_that_rounds_differently(path):
    stored = lbfgs(path, maxiter=3).history.tolist()
    for maxiter, factor in (5, 1 + 4e-16), (100, 1 - 4e-16):
        resumed = lbfgs(path, lambda x, c=factor: [c * part for part in valley(x)], maxiter=maxiter)
        assert resumed.history[: len(stored)].tolist() == stored
        stored = resumed.history.tolist()
    assert resumed.success


def test_only_the_saved_point_is_evaluated_twice_and_an_exception_loses_nothing(path):
    seen, crashes = [], [7]

    def recorded(x):
        if len(seen) in crashes:
            raise ZeroDivisionError
        seen.append(x.tobytes())
        return valley(x)

    with pytest.raises(ZeroDivisionError):
        lbfgs(path, recorded)
    crashes.clear()
    resumed = lbfgs(path, recorded)
    assert_same_run(resumed, lbfgs(None))
    assert len(set(seen)) == len(seen) - 1 == resumed.nfev


@pytest.mark.parametrize(
    ("every", "expected"),
    [(3, [0, 0, 3, 3, 3, 6, 6]), ("1h", [0] * 7), (timedelta(0), list(range(1, 8)))],
)
def test_how_often_it_saves(every, expected, path):
    seen = []
    lo.minimize(
        valley,
        X0,
        jac=True,
        checkpoint=lo.Checkpoint(path, every),
        options={"maxiter": 7},
        callback=lambda x: seen.append(saved_iteration(path)),
    )
    assert seen == expected
    assert saved_iteration(path) == 7


def test_the_time_limit_is_for_each_call_and_the_time_is_for_all(path, caplog):
    slow = lbfgs(path, lambda x: time.sleep(0.1) or valley(x), time_limit=0.35)
    assert slow.outcome == "time_limit"
    assert lbfgs(path, time_limit=0).nit == slow.nit
    assert "has not advanced" in caplog.text
    resumed = lbfgs(path)
    assert resumed.time > slow.history.time[-1] >= 0.1


@pytest.mark.parametrize("precond", ["amg", "cholesky", "auto"])
@pytest.mark.parametrize("method", ["newton-cg", "lbfgs"])
def test_a_kept_preconditioner_is_rebuilt(method, precond, path):
    pde = lo.problems.reaction_diffusion(30)
    given = {"jac": True, "hess": pde.hess, "precond": precond, "method": method}
    lo.minimize(pde.fun_and_grad, pde.x0, **given, checkpoint=path, options={"maxiter": 2})
    resumed = lo.minimize(pde.fun_and_grad, pde.x0, **given, checkpoint=path)
    assert resumed.success
    assert_allclose(resumed.x, lo.minimize(pde.fun_and_grad, pde.x0, **given).x, atol=1e-5)


def test_a_jacobian_that_is_an_operator(path):
    given = residuals, X0, lambda x: aslinearoperator(jacobian(x)) * 1.0
    lo.least_squares(*given, checkpoint=path, options={"maxiter": 2})
    assert_same_run(lo.least_squares(*given, checkpoint=path), lo.least_squares(*given))


KILLED = """
import os, signal, sys
import numpy as np
import largeopt as lo

path, method, evaluations, arrays = *sys.argv[1:3], *map(int, sys.argv[3:])

def dying(function, calls):
    left = iter(range(calls, 0, -1))
    def wrapped(*args, **kwargs):
        if next(left, 0) == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*args, **kwargs)
    return wrapped

p = lo.problems.reaction_diffusion(260)
np.save = dying(np.save, arrays)
checkpoint = lo.Checkpoint(path, every=4)
result = lo.minimize(dying(p.fun_and_grad, evaluations), p.x0, method=method, jac=True,
                     checkpoint=checkpoint, options={"maxiter": 40})
result.x.tofile(path + ".x")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="there is no SIGKILL")
@pytest.mark.slow
def test_killed_several_times_and_once_while_writing(path):
    def run(evaluations, arrays):
        command = [sys.executable, "-c", KILLED, path, "lbfgs", str(evaluations), str(arrays)]
        return subprocess.run(command, timeout=300).returncode

    assert run(12, 0) == -signal.SIGKILL
    assert run(0, 18) == -signal.SIGKILL
    assert len(list(path.parent.iterdir())) == 2  # One is half written.
    assert run(11, 0) == -signal.SIGKILL
    assert 8 < saved_iteration(path) < 40
    assert run(0, 0) == 0
    p = lo.problems.reaction_diffusion(260)
    assert_array_equal(np.fromfile(f"{path}.x"), lbfgs(None, p.fun_and_grad, p.x0, maxiter=40).x)
    assert len(list(path.parent.iterdir())) == 2


def test_a_full_disk_leaves_the_last_good_file_and_the_run_goes_on(path, monkeypatch):
    lbfgs(path, maxiter=3)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left"):
        assert lbfgs(lo.Checkpoint(path, 1)).success
    assert [file.read_bytes() for file in path.parent.iterdir()] == [before]


def assert_refused(path, call, cause):
    before = path.read_bytes()
    with pytest.raises(lo.CheckpointError, match=cause) as refusal:
        call(lo.Checkpoint(path, 1))
    assert str(path) in str(refusal.value)
    assert path.read_bytes() == before


def test_damage_anywhere_is_refused_or_harmless(path):
    lbfgs(path, maxiter=3)
    good, whole = path.read_bytes(), lbfgs(None)
    for content in b"", b"notes", good[: len(good) // 2], good[:-1]:
        path.write_bytes(content)
        assert_refused(path, lbfgs, "damaged")
    for k in range(0, len(good), 29):
        path.write_bytes(damaged := good[:k] + bytes([good[k] ^ 0x14]) + good[k + 1 :])
        try:
            assert_same_run(lbfgs(path), whole)
        except lo.CheckpointError:
            assert path.read_bytes() == damaged


OTHERS = {
    "5 unknowns, and not 4": lambda c: lbfgs(c, x0=X0[:4]),
    '"lbfgs", and this run uses "cg"': lambda c: CALLS["cg"](options={}, checkpoint=c),
    "by minimize, and this is least_squares": lambda c: CALLS["lm"](checkpoint=c),
    "other bounds": lambda c: lo.minimize(valley, X0, jac=True, bounds=BOUNDS, checkpoint=c),
    "maxcor": lambda c: lbfgs(c, maxcor=4),
    "jac": lambda c: CALLS["lbfgs-differenced"](options={}, checkpoint=c),
    "another problem": lambda c: lbfgs(c, lambda x: valley(x - 1)),
    "and is now": lambda c: lbfgs(c, lambda x: tuple(1e-6 * part for part in valley(x))),
}


@pytest.mark.parametrize("maxiter", [3, 1000])
@pytest.mark.parametrize("cause", OTHERS)
def test_a_file_from_another_call_is_refused(cause, maxiter, path):
    lbfgs(path, maxiter=maxiter)
    assert_refused(path, OTHERS[cause], cause)


@pytest.mark.parametrize("maxiter", [2, 1000])
@pytest.mark.parametrize("jac", [jacobian, None])
def test_a_fit_to_other_data_is_refused(jac, maxiter, path):
    lo.least_squares(residuals, X0, jac, checkpoint=path, options={"maxiter": maxiter})
    fewer = lambda x: residuals(x)[1:], X0, jac and (lambda x: jac(x)[1:])
    assert_refused(path, lambda c: lo.least_squares(*fewer, checkpoint=c), "another size")
    moved = lambda x: residuals(x) + 1, X0, jac
    assert_refused(path, lambda c: lo.least_squares(*moved, checkpoint=c), "another problem")


@pytest.mark.parametrize("jac", [True, None])
def test_a_slight_change_is_followed_to_its_own_answer(jac, path):
    def solve(centre):
        def bowl(x):
            f = np.sum((x - centre) ** 4 + (x - centre) ** 2)
            return (f, 4 * (x - centre) ** 3 + 2 * (x - centre)) if jac else f

        return lo.minimize(bowl, np.full(3, 1e3), jac=jac, checkpoint=path)

    for centre in 1.0, 3.0:
        assert solve(centre).success
        assert_allclose(solve(centre).x, centre, atol=1e-5)


@pytest.mark.parametrize("name", ["lbfgs-bounded", "lbfgs-differenced", "bfgs", "trust-sr1", "lm"])
def test_a_callback_that_stops_every_step_loses_none(name, path):
    def stop(x):
        raise StopIteration

    whole = CALLS[name](options={})
    for nit in range(1, whole.nit):
        assert CALLS[name](options={}, checkpoint=path, callback=stop).nit == nit
    assert_same_run(CALLS[name](options={}, checkpoint=path), whole)


def test_other_constraints_are_refused(path):
    def within(radius, checkpoint):
        ball = {"type": "ineq", "fun": lambda x: radius - x @ x}
        return lo.minimize(valley, X0, jac=True, constraints=ball, checkpoint=checkpoint)

    within(2, path)
    assert_refused(path, lambda c: within(1, c), "constraints")


def test_another_start_is_ignored_aloud(path, caplog):
    lbfgs(path, maxiter=3)
    assert_same_run(lbfgs(path, x0=0 * X0), lbfgs(None))
    assert "x0 is ignored" in caplog.text


def test_a_later_version_and_another_kind_are_refused(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("largeopt.json", '{"version": 99}')
    assert_refused(path, lbfgs, "version 99.*Upgrade")
    lo.AskTell(X0).save(path)
    assert_refused(path, lbfgs, "ask-tell")


def test_bad_settings_are_named_before_any_evaluation(path):
    for every in 0, 2.5, True, "soon", timedelta(-1):
        with pytest.raises(ValueError, match="every must be"):
            lo.Checkpoint(path, every)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        lbfgs(path / "absent", pytest.fail)
    with pytest.raises(IsADirectoryError):
        lbfgs(path.parent, pytest.fail)
    with pytest.raises(TypeError, match="checkpoint must be"):
        lbfgs(True)


@pytest.mark.parametrize("name", ["default", "default-constrained", "interior-point", "sqp"])
def test_a_tighter_tolerance_carries_a_finished_run_further(name, tmp_path):
    assert CALLS[name](options={"gtol": 0.1}, checkpoint=tmp_path / "run").optimality > 1e-8
    assert CALLS[name](options={"gtol": 1e-8}, checkpoint=tmp_path / "run").optimality <= 1e-8
