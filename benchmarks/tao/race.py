"""The problems are six of MINPACK-2, at 10⁶ unknowns, from their standard starts. Both solvers get
the same NumPy functions for f, g and the sparse Hessian. Each time is that to bring the 2-norm of
the projected gradient to 10⁻⁸, which is TAO's default, and the two must agree in f to 10⁻⁶. Ours
runs on its defaults and on two threads. It then goes on to check its answer, to "its own end".

TAO is that of Debian's PETSc 3.18, in a process of its own. Its settings were searched at 62,500
and 250,000 unknowns: `nls`, `ntr`, `bnls`, `bntr`, `tron`, `gpcg`, `bqpip`, `lmvm` and `blmvm`;
hypre in four set-ups, GAMG, ICC, SOR, Jacobi and factors; the tolerances of CG and of the line
search; and keeping the preconditioner. The best one or two run here, and the faster counts. On two
ranks each evaluates the functions on its own rows. A run over three minutes is stopped at three
times our time, so that figure is a lower bound. Runs over three seconds are single.
"""

import json
import os
import subprocess
import time
from collections.abc import Callable, Iterator
from functools import partial
from glob import glob
from pathlib import Path
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np

import largeopt as lo
from benchmarks import results
from benchmarks.harness import Row, duration
from benchmarks.tao.minpack2 import built

UNKNOWNS, GRADIENT, PATIENCE, LEAST_PATIENCE = 10**6, 1e-8, 3, 180
SYSTEM_PYTHON, SYSTEM_MPIEXEC = "/usr/bin/python3", "/usr/bin/mpiexec.openmpi"
PETSC4PY = "/usr/lib/petscdir/*/*-real/lib/python3/dist-packages"
TWO_RANKS = "The same, against two ranks"


def _hypre(prefix: str, rtol: float) -> str:
    """With one sweep each way, which is quicker than PETSc's default of two."""
    cycle = "P_max 4", "relax_type_down SOR/Jacobi", "relax_type_up backward-SOR/Jacobi", "no_CF"
    options = ["pc_type hypre", f"ksp_rtol {rtol}", *(f"pc_hypre_boomeramg_{o}" for o in cycle)]
    return " ".join(f"-{prefix}{option}" for option in options)


def _nls(rtol: float, more: str) -> str:
    return f"nls {_hypre('tao_nls_', rtol)} -tao_nls_init_type constant {more}"


KEPT = "-tao_nls_ksp_reuse_preconditioner"
BOUNDED = f"gpcg {_hypre('', 0.1)}", f"tron {_hypre('', 0.03)} -tao_tron_maxgpits 30"
SETTINGS = {
    "torsion": BOUNDED,
    "journal_bearing": BOUNDED,
    "minimal_surface": (_nls(0.03, f"-tao_ls_gtol 0.1 {KEPT}"), _nls(0.1, "-tao_ls_gtol 0.1")),
    "optimal_design": (f"bnls {_hypre('tao_bnk_', 0.1)}",),
    "ginzburg_landau": ("ntr -tao_ntr_pc_type sor -tao_ntr_ksp_rtol 0.3",),
    "combustion": tuple(_nls(rtol, f"{KEPT} -tao_nls_ksp_type cg") for rtol in (1e-3, 1e-4)),
}


class Run(NamedTuple):
    seconds: float  # to the gradient, or until it was stopped
    f: float
    is_finished: bool = True
    note: str = ""


def ours(name: str, unknowns: int) -> Run:
    problem, arrivals = built(name, unknowns), []
    bounds = problem.bounds and lo.Bounds(*problem.bounds)

    def watch(intermediate_result: lo.Result) -> None:
        x, g = intermediate_result.x, intermediate_result.jac
        if not arrivals and intermediate_result.optimality <= GRADIENT:
            now = time.perf_counter()
            is_held = bounds and np.where(g > 0, x <= bounds.lb, x >= bounds.ub)
            if np.sum(np.square(np.where(is_held, 0.0, g))) <= GRADIENT**2:
                arrivals.append(now)

    started = time.perf_counter()
    result = lo.minimize(
        problem.fun_and_grad, problem.x0, jac=True, hess=problem.hess, bounds=bounds, callback=watch
    )
    assert result.success, result
    return Run(arrivals[0] - started, result.fun, note=duration(time.perf_counter() - started))


def tao(name: str, settings: str, ranks: int, limit: float) -> Run:
    paths = [str(Path(__file__).parents[2]), *glob(PETSC4PY)]
    env = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "OMP_NUM_THREADS": "1"}
    as_root = ["--allow-run-as-root"] * (os.geteuid() == 0)
    command = [SYSTEM_MPIEXEC, *as_root, "-n", str(ranks)] * (ranks > 1)
    command += [SYSTEM_PYTHON, "-m", "benchmarks.tao.peer", name, *map(str, (UNKNOWNS, GRADIENT))]
    command += [str(limit), "-tao_type", *settings.split()]
    printed = subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout
    run = json.loads(printed.splitlines()[-1])
    return Run(run["seconds"], run["f"], run["gradient"] <= GRADIENT, settings.split()[0])


def _best(name: str, ranks: int, limit: float) -> Run:
    best = None
    for settings in SETTINGS[name]:
        run = tao(name, settings, ranks, limit)
        if best is None or (run.is_finished and (run < best or not best.is_finished)):
            best, limit = run, run.seconds if run.is_finished else limit
    assert best
    return best


def _against(our: Run, peer: Run) -> tuple[str, str]:
    assert not peer.is_finished or abs(peer.f - our.f) <= 1e-6 * abs(our.f), (our, peer)
    state, over = ("", "") if peer.is_finished else ("unfinished at ", "over ")
    figure = f"{over}{peer.seconds / our.seconds:.2f}× the speed"
    return f"`{peer.note}` {state}{duration(peer.seconds)}", figure


def _race(name: str) -> Iterator[Row]:
    if not glob(PETSC4PY):
        print(f"{name} is skipped: it needs Debian's python3-petsc4py and python3-scipy")
        return
    ours(name, 70_000)
    own = [ours(name, UNKNOWNS)]
    limit = max(PATIENCE * own[0].seconds, LEAST_PATIENCE)
    peers = [_best(name, 1, limit)]
    while own[0].seconds < 3 and len(own) < 5:
        own, peers = [*own, ours(name, UNKNOWNS)], [*peers, _best(name, 1, limit)]
    our, one = (sorted(runs)[len(runs) // 2] for runs in (own, peers))
    what = name.capitalize().replace("_landau", "–Landau").replace("_", " ")
    both = f"{duration(our.seconds)}; its own end {our.note}"
    yield Row(what, both, *_against(our, one), "≥ 1.5×", one.seconds >= 1.5 * our.seconds)
    yield Row(TWO_RANKS, duration(our.seconds), *_against(our, _best(name, 2, limit)))


def _benchmark(name: str) -> Callable[[], Iterator[Row]]:
    race = partial(_race, name)
    race.__name__ = f"tao_{name}"
    return race


def tao_mean() -> Iterator[Row]:
    """Of the stored rows, so that one problem can be raced again alone."""
    races = [each for name, each in results.load().items() if name[len("tao_") :] in SETTINGS]
    ratios = [row.speed for each in races for row in each.rows]
    if len(ratios) == 2 * len(SETTINGS):
        one, two = geometric_mean(ratios[::2]), geometric_mean(ratios[1::2])
        yield Row("Their geometric mean", "", "", f"{one:.2f}× the speed", "≥ 3×", one >= 3)
        yield Row(TWO_RANKS, "", "", f"{two:.2f}× the speed")


TITLE = "Against TAO"
ALL = [*map(_benchmark, SETTINGS), tao_mean]
