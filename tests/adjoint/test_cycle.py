import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import largeopt as lo

SEASONS = lo.Model(
    lambda t, x, p: 0.9 * x + p * np.sin(t),
    lambda t, x, dx, p: 0.9 * dx,
    lambda t, x, a, p: (0.9 * a, [np.sin(t) * a.sum()]),
)
SEEN = [lo.Observation(t, [np.cos(t), 1.0], None, 0.1) for t in (7, 0, 1, 3, 4, 11, 18, 20)]
GIVEN = {"parameters": [0.5], "sqrt_p": 0.2, "model_error": 0.1, "bounds": (None, 0.9)}


def cycled(seen=SEEN, window=4, **more):
    return lo.cycle(SEASONS, [0, 0], 0.5, seen, window, **GIVEN | more)


@pytest.mark.parametrize("method", ["lbfgs", "gauss-newton"])
@pytest.mark.parametrize("shift", [4, 3])
def test_each_window_starts_from_the_last_forecast(method, shift):
    result, state, p = cycled(shift=shift, method=method, diagnostics=True), [0, 0], [0.5]
    assert result.success
    for k, start in enumerate(range(0, 16 + shift, shift)):
        model = lo.Model(
            *(lambda t, *a, f=f, s=start: f(t + s, *a) for f in vars(SEASONS).values())
        )
        new = [o for o in SEEN if (start + 4 - shift if k else -1) < o.time <= start + 4]
        own = [lo.Observation(o.time - start, o.values, None, 0.1) for o in new]
        own.append(lo.Observation(4, [], []))
        one = lo.fourdvar(model, state, 0.5, own, **GIVEN | {"parameters": p}, trajectory=True)
        state, p = one.trajectory[shift], one.parameters
        assert (result.starts[k], result.ends[k]) == (start, start + 4)
        assert_allclose(result.analyses[k], one.x, atol=1e-5)
        assert_allclose(result.forecasts[k], one.trajectory[4], atol=1e-5)
        assert_allclose(result.parameters[k], p, atol=1e-5)
    assert_array_equal(result.x, result.forecasts[k])
    assert_allclose(result.diagnostics.innovations[1], [1, 1])
    assert result.diagnostics.count == 16
    assert "cycled" in repr(result)


def assert_same(result, whole):
    for key in "analyses", "forecasts", "parameters", "history":
        assert_array_equal(result[key], whole[key])
    assert_array_equal(result.diagnostics.residuals, whole.diagnostics.residuals)
    assert result.diagnostics.b_factor == pytest.approx(whole.diagnostics.b_factor)


KILLED = """
import os, sys
import largeopt as lo
from tests.adjoint import test_cycle as t
step, calls = t.SEASONS.step, []
def dying(time, *rest):
    calls.extend([time] * (time == 9))
    return os._exit(9) if len(calls) == 4 else step(time, *rest)
t.SEASONS = lo.Model(dying, t.SEASONS.tangent, t.SEASONS.adjoint)
t.cycled(diagnostics=True, checkpoint=lo.Checkpoint(sys.argv[1], every=1))
"""


def test_it_carries_on_after_a_kill(tmp_path):
    path, starts = tmp_path / "run", []
    assert subprocess.run([sys.executable, "-c", KILLED, path]).returncode == 9
    assert sorted(each.name for each in tmp_path.iterdir()) == ["run", "run.window2"]
    result = cycled(diagnostics=True, checkpoint=path, callback=lambda r: starts.append(r.start))
    assert starts == [8, 12, 16]
    assert_same(result, cycled(diagnostics=True))
    assert list(tmp_path.iterdir()) == [path]


def test_later_observations_extend_it_and_others_are_refused(tmp_path):
    given = {"diagnostics": True, "checkpoint": tmp_path / "run"}
    assert len(cycled(SEEN[:5], **given).analyses) == 2
    assert_same(cycled(**given), cycled(diagnostics=True))
    with pytest.raises(lo.CheckpointError, match="observations"):
        cycled(SEEN[1:], **given)
    with pytest.raises(lo.CheckpointError, match="window"):
        cycled(window=5, **given)
    for other in {"model_error": 0.2}, {"sqrt_p": 0.3}, {"loss": "huber"}, {"bounds": (0, 1)}:
        with pytest.raises(lo.CheckpointError, match="other"):
            cycled(**given | other)


def test_a_saved_cycle_still_opens(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "long_runs/saved/2/cycle.ckpt", tmp_path)
    starts, whole = [], cycled(diagnostics=True)
    result = cycled(diagnostics=True, checkpoint=path, callback=lambda r: starts.append(r.start))
    assert starts == [8, 12, 16]
    assert_allclose(result.forecasts, whole.forecasts, atol=1e-5)
    assert result.diagnostics.count == 16


def test_limits_are_reported():
    def stop(window):
        if window.start:
            raise StopIteration

    assert (len((stopped := cycled(callback=stop)).analyses), stopped.outcome) == (2, "interrupted")
    hurried = cycled(options={"maxiter": 1}, keep=2)
    assert (hurried.outcome, list(hurried.starts)) == ("iteration_limit", [12, 16])
    assert "time_limit" in repr(cycled(options={"time_limit": 0}))


def test_observations_may_arrive_within_the_last_window(tmp_path):
    given = {"diagnostics": True, "checkpoint": tmp_path / "run"}
    cycled(SEEN[:-1], **given)
    assert_same(cycled(**given), cycled(diagnostics=True))
    assert len(cycled(**given, keep=1).analyses) == 1


def test_a_change_in_any_finished_window_is_refused(tmp_path):
    def run(entry=0, std=1.0, error=0.1):
        seen = [lo.Observation(8, [1.0], [entry], 0.1)]
        given = GIVEN | {"model_error": lambda t: error if t > 4 else 0.1}
        return lo.cycle(SEASONS, [0, 0], std, seen, 4, **given, checkpoint=tmp_path / "run")

    assert_array_equal(run().x, run().x)
    for other in {"entry": 1}, {"std": 0.5}, {"error": 0.2}:
        with pytest.raises(lo.CheckpointError, match="another"):
            run(**other)


def test_complex_observations_are_refused():
    with pytest.raises(TypeError, match="complex"):
        cycled([lo.Observation(1, [1j, 0])])
