"""Each figure comes from a fresh interpreter."""

import os
import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, in_turn, python, seconds, under

TIMED = "import time; started = time.perf_counter(); {}; print(time.perf_counter() - started)"
FIRST_SOLVE = (
    "import largeopt as lo; p = lo.problems.rosenbrock(1000); "
    "assert lo.minimize(p.fun_and_grad, p.x0, jac=True).success"
)


def without_cache(*arguments: str) -> float:
    """The time of a whole process that has to compile every kernel."""
    with tempfile.TemporaryDirectory() as empty:
        return seconds(lambda: python(*arguments, env=os.environ | {"NUMBA_CACHE_DIR": empty}))


def startup() -> Iterator[Row]:
    for line in ("import largeopt", "from largeopt import minimize"):
        (importing,) = in_turn(lambda line=line: float(python("-c", TIMED.format(line))))
        yield under(f"`{line}`", importing, 1)
    (first,) = in_turn(lambda: without_cache("-c", FIRST_SOLVE), rounds=3)
    yield under("The first L-BFGS solve ever, whole process", first, 5)
    yield under(
        "`largeopt demo`, compilation included", without_cache("-m", "largeopt", "demo"), 60
    )


TITLE = "Starting up"
ALL = [startup]
