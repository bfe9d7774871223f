"""Solves one problem by TAO, on any number of ranks, and prints the run as JSON.

The arguments are the problem's name, its unknowns, the gradient to reach, the most seconds to take,
and then PETSc's options.
"""

import json
import sys
import time

import numpy as np
import petsc4py

from benchmarks.tao.minpack2 import built

name, unknowns, gradient, limit, *options = sys.argv[1:]
petsc4py.init(["tao", *options])
from petsc4py import PETSc  # noqa: E402

world = PETSc.COMM_WORLD
problem = built(name, int(unknowns), world.rank, world.size)
x = PETSc.Vec().createWithArray(problem.x0.copy(), bsize=problem.fields)
scatter, gathered = PETSc.Scatter.toAll(x)


def whole(vector):
    if world.size == 1:
        return vector.array_r
    scatter(vector, gathered)
    return gathered.array_r


def objective(tao, vector, g):
    own, g.array[:] = problem.fun_and_grad(whole(vector))
    return own if world.size == 1 else shares_summed(own)


def shares_summed(own):
    return PETSc.Vec().createWithArray(np.array([own])).sum()


def hessian(tao, vector, matrix, _):
    rows = problem.hess(whole(vector))
    if rows is first:  # It is constant, and the preconditioner need not be built again.
        return
    if world.size == 1:
        entries[:] = rows.data
    else:
        matrix.setValuesCSR(rows.indptr, rows.indices, rows.data)
    matrix.assemble()


def monitor(tao):
    late = time.perf_counter() - started > float(limit)
    if shares_summed(float(late)):
        tao.setConvergedReason(tao.Reason.DIVERGED_USER)


first = problem.hess(whole(x))
sizes, entries = (x.getSizes(),) * 2, first.data.copy()
if world.size == 1:  # It shares the entries, so a new Hessian is one copy.
    matrix = PETSc.Mat().createAIJWithArrays(
        sizes, (first.indptr, first.indices, entries), problem.fields
    )
else:
    matrix = PETSc.Mat().createAIJ(
        sizes, problem.fields, csr=(first.indptr, first.indices, entries)
    )
matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
tao = PETSc.TAO().create()
tao.setObjectiveGradient(objective, x.duplicate())
tao.setHessian(hessian, matrix)
if problem.bounds:
    sides = (np.clip(side, PETSc.NINFINITY, PETSc.INFINITY) for side in problem.bounds)
    tao.setVariableBounds(*(PETSc.Vec().createWithArray(side) for side in sides))
tao.setTolerances(float(gradient), 0.0, 0.0)
tao.setMaximumIterations(10**6)
tao.setMaximumFunctionEvaluations(10**6)
tao.setMonitor(monitor)
tao.setFromOptions()
world.barrier()
started = time.perf_counter()
tao.solve(x)
seconds = time.perf_counter() - started
steps, f, norm, *_, reason = tao.getSolutionStatus()
run = {"seconds": seconds, "steps": steps, "f": f, "gradient": norm, "reason": reason}
PETSc.Sys.Print(json.dumps(run))
