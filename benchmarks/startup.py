"""Each figure comes from a fresh interpreter. "Nothing cached" means no compiled kernels and no
bytecode of ours. The small problem is Rosenbrock's chain with its gradient, which takes some 500
iterations."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import largeopt
from benchmarks.harness import Row, duration, in_turn, python, seconds, under

TIMED = "import time; started = time.perf_counter(); {}; print(time.perf_counter() - started)"
FIRST_SOLVE = (
    "import largeopt as lo; p = lo.problems.rosenbrock(1000); "
    "assert lo.minimize(p.fun_and_grad, p.x0, jac=True).success"
)
SMALL_SOLVE = (
    "import largeopt as lo; "
    "assert lo.minimize(lo.rosen, [-1.2, 1.0] * 50, jac=lo.rosen_der).success"
)


def without_cache(*arguments: str) -> float:
    """The time of a whole process, on a copy of the bare source."""
    with tempfile.TemporaryDirectory() as folder:
        source, caches = Path(largeopt.__file__).parent, shutil.ignore_patterns("__pycache__")
        shutil.copytree(source, Path(folder, "largeopt"), ignore=caches)
        env = os.environ | {"PYTHONPATH": folder, "NUMBA_CACHE_DIR": folder}
        return seconds(lambda: python("-P", *arguments, env=env))


def startup() -> Iterator[Row]:
    lines = "import largeopt", "from largeopt import minimize", "import scipy.optimize"
    package, ours, peer = in_turn(
        *(lambda line=line: float(python("-c", TIMED.format(line))) for line in lines), rounds=21
    )
    yield under(f"`{lines[0]}`", package, 1)
    figure, is_met = f"{ours / peer:.2f}× the time", ours <= 1.1 * peer
    what = f"`{lines[1]}`, against `{lines[2]}`"
    yield Row(what, duration(ours), duration(peer), figure, "≤ 1.1×", is_met)
    (small,) = in_turn(lambda: without_cache("-c", SMALL_SOLVE))
    yield under("100 unknowns with nothing cached, whole process", small, 2)
    (first,) = in_turn(lambda: without_cache("-c", FIRST_SOLVE), rounds=3)
    yield under("1,000 unknowns with nothing cached, whole process", first, 5)
    yield under("`largeopt demo` with nothing cached", without_cache("-m", "largeopt", "demo"), 60)


TITLE = "Starting up"
ALL = [startup]
