"""Each rank has one thread, and gives its own rows of the Hessian or the Jacobian. The problems are
MINPACK-2's steady combustion, as an energy and as equations, and torsion, which has bounds, at
250,000 unknowns. Four ranks share two cores, so only steps are counted. The difference is the
largest from one rank's answer, relative to its largest entry. The runs with PETSc use the Python
that `LARGEOPT_PETSC_PYTHON` names, or else this one.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import largeopt as lo
from benchmarks.harness import Row, on_ranks
from benchmarks.tao.minpack2 import built

UNKNOWNS, COUNTS = 250_000, (1, 2, 4)
CASES = "Combustion by `minimize`", "Combustion by `root`", "Torsion"


def _solved(case: str, unknowns: int) -> tuple[np.ndarray, int, str]:
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    problem = built(case.split()[0].lower(), unknowns, comm.rank, comm.size)

    def whole(x: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(x))

    def energy(x: np.ndarray) -> tuple[float, np.ndarray]:
        own, gradient = problem.fun_and_grad(whole(x))
        return comm.allreduce(own), gradient

    def rows(x: np.ndarray) -> object:
        return problem.hess(whole(x))

    if "root" in case:
        result = lo.root(lambda x: energy(x)[1], problem.x0, jac=rows, comm=comm)
    else:
        bounds = problem.bounds and lo.Bounds(*problem.bounds)
        result = lo.minimize(energy, problem.x0, jac=True, hess=rows, bounds=bounds, comm=comm)
    assert result.success, result
    return whole(result.x), result.ncg, result.precond_reason


def _runs(python: str, count: int, *flags: str) -> list[tuple[np.ndarray, int, str]]:
    with tempfile.NamedTemporaryFile() as file:
        on_ranks(count, "benchmarks.ranks", file.name, *flags, python=python)
        return pickle.load(file)


def rows_on_ranks() -> Iterator[Row]:
    python = os.environ.get("LARGEOPT_PETSC_PYTHON", sys.executable)
    set_ups = {"without PETSc": (sys.executable, "--without-petsc")}
    if subprocess.run([python, "-c", "import petsc4py"], capture_output=True).returncode == 0:
        set_ups = {"with PETSc": (python,)} | set_ups
    for label, (own, *flags) in set_ups.items():
        by_count = [_runs(own, count, *flags) for count in COUNTS]
        for case, runs in zip(CASES, zip(*by_count, strict=True), strict=True):
            answers, steps, reasons = zip(*runs, strict=True)
            assert all(("PETSc" in reason) != bool(flags) for reason in reasons), reasons
            apart = max(np.abs(x - answers[0]).max() for x in answers) / np.abs(answers[0]).max()
            growth, target = max(steps) / steps[0], "the same" + ("" if flags else ", ≤ 1.5×")
            yield Row(
                f"{case} {label}, steps on 1, 2 and 4 ranks",
                ", ".join(map(str, steps)),
                "",
                f"{growth:.2f}×; difference {apart:.0e}",
                target,
                apart <= 1e-6 and (bool(flags) or growth <= 1.5),
            )


TITLE = "Rows on many ranks"
ALL = [rows_on_ranks]

if __name__ == "__main__":
    if "--without-petsc" in sys.argv:
        sys.modules["petsc4py"] = None
    found = [[_solved(case, size) for size in (10_000, UNKNOWNS)][-1] for case in CASES]
    if sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_bytes(pickle.dumps(found))
