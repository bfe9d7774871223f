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


def pdlp(program: lo.Program, tol: float, time_limit: float) -> Run:
    """On two threads. It brings a HiGHS of its own, so it cannot share a process with highspy."""
    from ortools.pdlp import solve_log_pb2, solvers_pb2
    from ortools.pdlp.python import pdlp

    p, model, settings = (
        program,
        pdlp.QuadraticProgram(),
        solvers_pb2.PrimalDualHybridGradientParams(),
    )
    model.objective_vector, model.objective_offset = p.c, p.offset
    model.constraint_matrix = sp.csc_matrix(p.A)
    model.constraint_lower_bounds, model.constraint_upper_bounds = p.row_lower, p.row_upper
    model.variable_lower_bounds, model.variable_upper_bounds = p.lower, p.upper
    settings.num_threads, ending = 2, settings.termination_criteria
    ending.time_sec_limit, errors = time_limit, ending.simple_optimality_criteria
    errors.eps_optimal_absolute = errors.eps_optimal_relative = tol
    started = time.perf_counter()
    result = pdlp.primal_dual_hybrid_gradient(model, settings)
    is_optimal = result.solve_log.termination_reason == solve_log_pb2.TERMINATION_REASON_OPTIMAL
    outcome = "converged" if is_optimal else "failed"
    return Run(time.perf_counter() - started, outcome, result.primal_solution)
