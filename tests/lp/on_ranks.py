"""Each rank solves its slice of the columns, and compares with the whole program solved alone."""

import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from scipy.sparse.linalg import LinearOperator

import largeopt as lo

sys.path.insert(0, str(Path(__file__).parents[2]))
from benchmarks import verdicts
from tests.lp.generators import random_program

comm = MPI.COMM_WORLD


def own_part(p, **parts):
    own = np.array_split(np.arange(p.c.size), comm.size)[comm.rank]
    sliced = {key: getattr(p, key)[own] for key in ("c", "lower", "upper")}
    quadratic = None if p.Q is None else p.Q[own][:, own]
    return lo.Program(**vars(p) | sliced | {"A": p.A[:, own], "Q": quadratic} | parts)


def joined(part):
    return np.concatenate(comm.allgather(part))


for seed in range(24):  # Some have fewer columns than there are ranks.
    program = random_program(seed)
    if seed % 3 == 0:
        curvature = np.arange(program.c.size) < 2
        program.Q = sp.diags_array(curvature * (1.0 if program.sense == "min" else -1.0)).tocsr()
    known, result = lo.solve(program), lo.solve(own_part(program), comm=comm)
    assert result.outcome == known.outcome, seed
    assert len(set(comm.allgather((result.fun, result.nit, result.message)))) == 1
    if known.success:
        assert result.fun == pytest.approx(known.fun, rel=1e-4, abs=1e-4)
    elif known.outcome == "infeasible":
        assert verdicts.proves_infeasible(program, result.certificate)
    else:
        assert verdicts.proves_unbounded(program, joined(result.x), joined(result.certificate))

program, path = lo.problems.grid_transport(12), Path(sys.argv[1]) / "run"
part = own_part(program)
whole = lo.solve(part, comm=comm)
assert lo.solve(part, options={"maxiter": 70}, comm=comm, checkpoint=path).nit == 70
assert np.array_equal(lo.solve(part, comm=comm, checkpoint=path).x, whole.x)
bounds = np.column_stack([part.lower, part.upper])
as_in_scipy = lo.linprog(part.c, A_eq=part.A, b_eq=part.row_lower, bounds=bounds, comm=comm)
assert np.abs(as_in_scipy.con).max() < 1e-5

calls = list(range(200 if comm.rank == 1 else 10**6))
fragile = LinearOperator(part.A.shape, lambda x: part.A @ x * (calls.pop() >= 0), part.A.T.dot)
with pytest.raises(IndexError):
    lo.solve(own_part(program, A=fragile), comm=comm)
hidden = LinearOperator(part.A.shape, part.A.dot, part.A.T.dot)
assert lo.solve(own_part(program, A=hidden), comm=comm).fun == pytest.approx(whole.fun, rel=1e-5)
with pytest.raises(ValueError, match="rows' bounds must be alike"):
    lo.solve(own_part(program, row_upper=program.row_upper + comm.rank), comm=comm)
crossed = own_part(program, lower=10.0 * (comm.rank == 2))
assert lo.solve(crossed, comm=comm).outcome == "infeasible"
print("done", flush=True)
