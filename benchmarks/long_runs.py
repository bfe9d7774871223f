"""Each rank has one thread, and the peer is one rank. The time of an iteration includes a cheap
function. The checkpoint goes to a temporary folder, and is synced.
"""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import largeopt as lo
from benchmarks.descent import PAIRS, bowl
from benchmarks.harness import Row, duration, in_turn, on_ranks, seconds, speedup

UNKNOWNS, ITERATIONS = 10**7, 15


def _one_rank() -> None:
    """Prints the time of an iteration with a full memory, and of an empty exchange."""
    from mpi4py import MPI

    from largeopt.linalg.spaces.ranks import MpiRanks

    comm = MPI.COMM_WORLD
    curvatures = np.array_split(np.linspace(1.0, 1e4, UNKNOWNS), comm.size)[comm.rank]

    def fun_and_grad(x):
        gradient = curvatures * x
        return comm.allreduce(float(np.einsum("i,i", gradient, x)) / 2), gradient

    options = {"maxcor": PAIRS, "maxiter": PAIRS + ITERATIONS}
    result = lo.minimize(
        fun_and_grad, np.ones(curvatures.size), jac=True, comm=comm, options=options
    )
    ranks, sums = MpiRanks(comm, lo.EvaluationFailed), np.zeros(PAIRS)
    exchange = seconds(lambda: [ranks.merged(sums) for _ in range(1000)]) / 1000
    if comm.rank == 0:
        print((result.history.time[-1] - result.history.time[PAIRS]) / ITERATIONS, exchange)


def two_ranks() -> Iterator[Row]:
    exchanges = {}

    def iteration(count: int) -> float:
        each, exchanges[count] = map(float, on_ranks(count, "benchmarks.long_runs").split())
        return each

    two, one = in_turn(lambda: iteration(2), lambda: iteration(1), rounds=3)
    yield speedup("L-BFGS, n = 10⁷, an iteration on two ranks against one", two, one)
    yield Row("One reduction on two ranks", duration(exchanges[2]))


def saving() -> Iterator[Row]:
    function, x0 = bowl(10**6), np.ones(10**6)
    with tempfile.TemporaryDirectory() as folder:
        path, marks = Path(folder) / "run", []
        lo.minimize(
            function,
            x0,
            jac=True,
            options={"maxiter": 15},
            checkpoint=lo.Checkpoint(path, 1),
            callback=lambda _: marks.append(time.perf_counter()),
        )
        size = f"{path.stat().st_size / x0.nbytes:.1f} vectors"
    yield Row(
        "L-BFGS, n = 10⁶, an iteration and its checkpoint",
        duration(np.median(np.diff(marks))),
        "",
        size,
    )


TITLE = "MPI and checkpoints"
ALL = [two_ranks, saving]

if __name__ == "__main__":
    _one_rank()
