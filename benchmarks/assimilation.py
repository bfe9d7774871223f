"""These run the examples. On Lorenz-96 SciPy's L-BFGS-B gets the same cost and adjoint, and both
run on their defaults. They need about as many model runs, which take nearly all the time.
"""

import os
import tempfile
from collections.abc import Iterator

import numpy as np
import scipy.optimize

import largeopt as lo
from benchmarks.harness import Row, duration, in_turn, python, seconds, speedup
from examples import conductivity, lorenz96
from largeopt.api.intake.assimilation import Assimilation
from largeopt.linalg.spaces.ranks import ALONE

WEATHER = """
import contextlib, io, os, runpy, sys, time
from benchmarks.harness import peak_gigabytes
script, started = os.path.abspath("examples/weather.py"), time.perf_counter()
sys.argv.insert(1, "578")
with contextlib.chdir(os.environ["PICTURES"]), contextlib.redirect_stdout(io.StringIO()):
    twin = runpy.run_path(script)
assert twin["result"].success
print(time.perf_counter() - started, peak_gigabytes(), *twin["errors"].values())
"""


def _weather(*arguments: str) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        settings = os.environ | {"PICTURES": folder, "MPLBACKEND": "agg"}
        return list(map(float, python("-c", WEATHER, *arguments, env=settings).split()))


def biased_weather() -> Iterator[Row]:
    time, peak, *errors = _weather("biased")
    what, met = "Weather with a biased model, both constraints", time <= 600 and peak <= 8
    yield Row(what, duration(time), "", f"{peak:.2f} GB", "≤ 600 s, 8 GB", met)
    for when, (_, strong, weak) in ("start", errors[:3]), ("end", errors[3:]):
        what = f"The weak constraint's error at the {when}"
        figure = f"{weak / strong:.2f}× the strong's"
        yield Row(what, f"{weak:.2g}", "", figure, "clearly less", weak < 0.75 * strong)


def weather() -> Iterator[Row]:
    time, peak, *errors = _weather()
    what = "Weather, 10⁶ state variables, 20 steps"
    yield Row(
        what, duration(time), "", f"{peak:.2f} GB", "≤ 600 s, 4 GB", time <= 600 and peak <= 4
    )
    for when, (before, after) in ("analysis", errors[:2]), ("forecast", errors[2:]):
        figure = f"{after / before:.2f}× the background's"
        yield Row(
            f"Weather, error of the {when}",
            f"{after:.2g}",
            "",
            figure,
            "clearly less",
            after < before / 2,
        )


def lorenz() -> Iterator[Row]:
    lo.fourdvar(*lorenz96.twin(70_000)[1], options={"maxiter": 3})
    _, (model, background, root, observations) = lorenz96.twin(100_000)
    given = Assimilation(ALONE, model, background, root, observations, *[None] * 6)
    window, runs = given.window(given.misfits), {}

    def peer() -> float:
        call = window.cost_and_gradient, np.zeros(root.shape[1])
        return seconds(
            lambda: runs.update(peer=scipy.optimize.minimize(*call, jac=True, method="L-BFGS-B"))
        )

    def ours() -> float:
        runs["ours"] = result = lo.fourdvar(model, background, root, observations)
        return result.history.time[result.history.fun <= runs["peer"].fun][0]

    theirs, own = in_turn(peer, ours, rounds=3)
    yield speedup("Lorenz-96, 10⁵ states, to SciPy's cost", own, theirs, at_least=1)
    last, theirs = runs["ours"], runs["peer"].fun
    ended = f"{last.fun:.10g} after {duration(last.time)}"
    yield Row("Lorenz-96, last cost", ended, f"{theirs:.10g}", "", "no higher", last.fun <= theirs)


def conductivity_counts() -> Iterator[Row]:
    results = [conductivity.recover(side)[1] for side in (64, 128, 256, 512)]
    assert all(result.success for result in results)
    for what, key in ("Newton", "nit"), ("CG", "ncg"):
        counts = [result[key] for result in results]
        spread, listed = max(counts) / min(counts), ", ".join(map(str, counts))
        yield Row(
            f"Conductivity, {what} steps at 64² to 512²",
            listed,
            "",
            f"within {spread:.2f}×",
            "nearly flat",
            spread <= 1.5,
        )


TITLE = "Assimilation"
ALL = [weather, biased_weather, lorenz, conductivity_counts]
