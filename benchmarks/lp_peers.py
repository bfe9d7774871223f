"""Our solver and its peers behind one signature. Handing over the model is not timed for them."""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import largeopt as lo

TIME_LIMIT = 300.0


class Run(NamedTuple):
    seconds: float
    outcome: str
    x: np.ndarray
    certificate: np.ndarray | None = None


def ours(program: lo.Program) -> Run:
    solve, started = lo.solve, time.perf_counter()
    result = solve(program, options={"time_limit": TIME_LIMIT})
    return Run(time.perf_counter() - started, result.outcome, result.x, result.certificate)


def quiet_highs():
    import highspy

    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    return solver


def highs_with(program: lo.Program, **settings):
    import highspy

    lp, matrix, solver = highspy.HighsLp(), program.A.tocsc(), quiet_highs()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_ = program.c, program.offset
    lp.col_lower_, lp.col_upper_ = program.lower, program.upper
    lp.row_lower_, lp.row_upper_ = program.row_lower, program.row_upper
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    lp.sense_ = highspy.ObjSense.kMinimize if program.sense == "min" else highspy.ObjSense.kMaximize
    for key, value in (settings | {"time_limit": TIME_LIMIT}).items():
        if solver.setOptionValue(key, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS refused {key} = {value}")
    solver.passModel(lp)
    return solver


def _highs(program: lo.Program, name: str, crossover: str = "off") -> Run:
    solver = highs_with(program, solver=name, presolve="on", run_crossover=crossover)
    started = time.perf_counter()
    solver.run()
    seconds, status = time.perf_counter() - started, solver.getModelStatus().name
    outcome = {"kOptimal": "converged", "kInfeasible": "infeasible"}.get(status, status)
    return Run(seconds, outcome, np.array(solver.getSolution().col_value))


def ipx(program: lo.Program) -> Run:
    return _highs(program, "ipx")


def ipx_with_crossover(program: lo.Program) -> Run:
    return _highs(program, "ipx", "on")


def hipo(program: lo.Program) -> Run:
    return _highs(program, "hipo")


def piqp(program: lo.Program) -> Run:
    import piqp

    p, solver, equal = program, piqp.SparseSolver(), program.row_lower == program.row_upper
    quadratic, equations, others = (sp.csc_matrix(m) for m in (p.Q, p.A[equal], p.A[~equal]))
    sides = p.row_lower[~equal], p.row_upper[~equal], p.lower, p.upper
    started = time.perf_counter()
    solver.setup(quadratic, p.c, equations, p.row_lower[equal], others, *sides)
    outcome = "converged" if solver.solve() == piqp.PIQP_SOLVED else "failed"
    return Run(time.perf_counter() - started, outcome, np.array(solver.result.x))
