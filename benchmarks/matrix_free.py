"""PDLP is OR-Tools', on two threads and its defaults, in a process of its own. Each has a minute
for a model, which a failure counts as, and geometric means are shifted by 10 ms. Solved means that
a solver's own test passed. PDLP's is on the norms of the residuals, and ours also on each entry.
An iteration's traffic is each entry of A twice, and each vector's reads and writes. Its time is at
the bandwidth of a threaded x + αy, measured in turn with the iteration.
"""

import pickle
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import largeopt as lo
from benchmarks import data, verdicts
from benchmarks.harness import Row, duration, in_turn, python, seconds, speedup
from benchmarks.lp_peers import Run
from benchmarks.programs import SHIFT
from largeopt.core.limits import Limits
from largeopt.linalg.kernels import vectors
from largeopt.linalg.kernels.threads import span
from largeopt.lp.model import as_minimisation
from largeopt.lp.pdhg.iteration import Iteration
from largeopt.lp.pdhg.method import Halpern

TOL, MINUTE = 1e-4, 60.0

PDLP = f"""
import pickle, sys
from benchmarks.lp_peers import pdlp
run = pdlp(pickle.load(open(sys.argv[1], "rb")), {TOL}, {MINUTE})
pickle.dump(run, open(sys.argv[1], "wb"))
"""


def by_pdlp(program: lo.Program) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "exchange").write_bytes(pickle.dumps(program))
        python("-c", PDLP, str(path))
        return pickle.loads(path.read_bytes())


def by_pdhg(program: lo.Program) -> Run:
    result = lo.solve(program, "pdhg", {"tol": TOL, "time_limit": MINUTE})
    return Run(result.time, result.outcome, result.x)


def against_pdlp() -> Iterator[Row]:
    lo.solve(lo.problems.grid_transport(250), "pdhg", {"maxiter": 20})
    by_pdhg(lo.problems.capacity_planning(20))
    times, errors = [], []
    for collection in "netlib", "kennington":
        for name, path in data.files(collection).items():
            optimum = data.optimum(collection, name, program := data.read(path))
            runs = by_pdhg(program), by_pdlp(program)
            times.append([run.seconds if run.outcome == "converged" else MINUTE for run in runs])
            errors.append([abs(verdicts.objective(program, r.x) - optimum) for r in runs])
            errors[-1] = np.divide(errors[-1], 1 + abs(optimum))
            print(name, *np.round(times[-1], 3), file=sys.stderr)
    is_solved, what = np.array(times) < MINUTE, "Netlib and Kennington to 10⁻⁴"
    own, peer = is_solved.sum(axis=0)
    yield Row(f"{what}, solved", f"{own} of {len(times)}", str(peer), "", f"≥ {peer}", own >= peer)
    far = (is_solved & (np.array(errors) > 10 * TOL)).sum(axis=0)
    yield Row("Of those, with the objective wrong by over 10⁻³", *map(str, far))
    means = np.exp(np.log(np.add(times, SHIFT)).mean(axis=0)) - SHIFT
    yield speedup(f"{what}, geometric mean", *means, 1.5)


def set_cover(rows: int, columns: int, per_column: int = 10) -> lo.Program:
    """Each column covers random rows."""
    rng, size = np.random.default_rng(0), columns * per_column
    pattern = rng.integers(rows, size=size), np.arange(0, size + 1, per_column)
    matrix = sp.csc_array((rng.uniform(0.5, 1.5, size), *pattern), (rows, columns))
    return lo.Program(rng.uniform(1, 2, columns), matrix, 0.2 * size / rows, None, 0, 1)


def pdhg_iteration() -> Iterator[Row]:
    x, y, out = np.ones((3, 20_000_000))
    stream = partial(seconds, partial(vectors.add_scaled, span(x.size), x, 2.0, y, out))
    for what, build in (
        ("a grid's flow", partial(lo.problems.grid_transport, 1119)),
        ("a random set cover", partial(set_cover, 100_000, 1_000_000)),
    ):
        program, count = build(), 64
        (m, n), method = program.A.shape, Halpern(Iteration(as_minimisation(program), Limits()))
        state = method.advance(method.start(np.zeros(n), np.zeros(m)), count)
        own, streamed = in_turn(partial(seconds, partial(method.advance, state, count)), stream)
        traffic = 2 * 12 * program.A.nnz + 76 * n + 68 * m
        least = streamed * traffic / (3 * x.nbytes)
        ratio = own / count / least
        times, figure = map(duration, (own / count, least)), f"{ratio:.2f}× the traffic's time"
        yield Row(f"An iteration at 10⁷ nonzeros, {what}", *times, figure, "≤ 1.5×", ratio <= 1.5)


def density_transport(side: int) -> lo.Program:
    """Beckmann's form: the least flow across the faces of a cube's cells, which takes a ball to a
    ring. Each face has a column for either direction."""
    a, b, c = np.meshgrid(*[np.linspace(-1, 1, side)] * 3, indexing="ij", sparse=True)
    ball = np.exp(-((a - 0.2) ** 2 + (b + 0.1) ** 2 + (c + 0.3) ** 2) / 0.08)
    ring = np.exp(-((np.hypot(a, b) - 0.6) ** 2 + (c - 0.3 * a) ** 2) / 0.03)
    excess, faces = (ball / ball.sum() - ring / ring.sum()).ravel(), (3, side - 1, side, side)

    def divergence(x):
        out = np.zeros((side,) * 3)
        for axis, flow in enumerate(np.subtract(*x.reshape(2, *faces))):
            along = np.moveaxis(out, axis, 0)
            flow = np.moveaxis(flow.reshape(np.roll(faces[1:], axis)), axis, 0)
            along[:-1] += flow
            along[1:] -= flow
        return out.ravel()

    def transposed(y):
        out, y = np.empty((2, 3, np.prod(faces[1:]))), y.reshape((side,) * 3)
        for axis in range(3):
            out[1, axis] = np.diff(y, axis=axis).ravel()
        np.negative(out[1], out=out[0])
        return out.ravel()

    n = 2 * np.prod(faces)
    operator = LinearOperator((side**3, n), divergence, transposed, dtype=float)
    return lo.Program(np.full(n, 2 / (side - 1)), operator, excess, excess)


DENSITIES = f"""
import largeopt as lo
from benchmarks.harness import peak_gigabytes
from benchmarks.matrix_free import density_transport
result = lo.solve(density_transport(80), options={{"tol": {TOL}, "time_limit": 900}})
print(result.time if result.success else "inf", peak_gigabytes(), result.nit)
"""


def densities() -> Iterator[Row]:
    time, peak, nit = map(float, python("-c", DENSITIES).split())
    what = "Transport between 3-D densities, 3,033,600 columns, as an operator"
    figure, met = f"{peak:.2f} GB, {nit:,.0f} iterations", time <= 600 and peak <= 2
    yield Row(what, duration(time), "", figure, "≤ 600 s, ≤ 2 GB", met)


ON_RANKS = f"""
import os
os.environ["LARGEOPT_NUM_THREADS"] = "1"
from mpi4py import MPI
import numpy as np, largeopt as lo
from benchmarks.matrix_free import set_cover
comm, p = MPI.COMM_WORLD, %s
own = slice(*(p.c.size * (comm.rank + k) // comm.size for k in (0, 1)))
part = lo.Program(p.c[own], p.A[:, own], p.row_lower, p.row_upper, 0, p.upper[own])
lo.solve(part, options={{"maxiter": 20}}, comm=comm)
shared = comm if comm.size > 1 else None
result = lo.solve(part, "pdhg", {{"tol": {TOL}, "presolve": False}}, comm=shared)
assert result.success
if comm.rank == 0:
    print(result.time, result.fun)
"""


def pdhg_on_ranks() -> Iterator[Row]:
    for what, program in (
        ("a set cover of 10⁶ columns", "set_cover(20_000, 1_000_000)"),
        ("a grid's flow of 101,760 columns", "lo.problems.grid_transport(160)"),
    ):
        objectives = []

        def time_on(count: int, script: str = ON_RANKS % program, found=objectives) -> float:
            command = [f"{sysconfig.get_path('scripts')}/mpiexec", "-n", str(count), sys.executable]
            time, objective = map(float, subprocess.check_output([*command, "-c", script]).split())
            found.append(objective)
            return time

        times = in_turn(partial(time_on, 2), partial(time_on, 1), rounds=3)
        assert np.ptp(objectives) <= TOL * abs(objectives[0])
        yield speedup(f"Two ranks against one, {what}", *times, 1.5)


TITLE = "PDHG"
NEED_DATA = [against_pdlp]
ALL = [*NEED_DATA, pdhg_iteration, densities, pdhg_on_ranks]
