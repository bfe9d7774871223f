"""Our LP and QP solver, for CVXPY."""

import numpy as np
import scipy.sparse as sp

from largeopt.api.solve import solve
from largeopt.core.extras import optional
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.lp.program import Program
from largeopt.typing import Foreign

NAME = "LARGEOPT"
_STATUS = {
    Outcome.converged: "optimal",
    Outcome.infeasible: "infeasible",
    Outcome.unbounded: "unbounded",
    Outcome.iteration_limit: "user_limit",
    Outcome.time_limit: "user_limit",
    Outcome.interrupted: "user_limit",
}
_OF_CVXPY = "use_quad_obj", "canon_backend"


def cvxpy_solver() -> Foreign:
    """Makes a solver for CVXPY's LPs and QPs. It needs the extra `cvxpy`.

    The other keywords of `problem.solve` are then `progress` and the options of `solve`.

    Returns
    -------
    cvxpy solver
        After a solve, our own result is `problem.solver_stats.extra_stats`. A limit or an
        interruption has the status "user_limit", with the best point. An infeasible model has its
        certificate as the duals. A stall or a numerical error raises CVXPY's `SolverError`.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import largeopt as lo
    >>> x = cp.Variable(2)
    >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [cp.sum(x) == 2])
    >>> print(round(problem.solve(solver=lo.cvxpy_solver()), 6))
    2.0
    """
    base = optional("cvxpy.reductions.solvers.qp_solvers.qp_solver", "cvxpy").QpSolver
    return type("LargeOpt", (_Interface, base), {})()


class _Interface:
    """What CVXPY asks of a solver of min ½x·Px + q·x with Ax = b and Fx ≤ g."""

    def __reduce__(self) -> tuple[Foreign, tuple[()]]:
        return cvxpy_solver, ()

    def name(self) -> str:
        return NAME

    def import_solver(self) -> None:
        pass

    def cite(self, data: Foreign) -> str:
        return ""

    def solve_via_data(
        self,
        data: Foreign,
        warm_start: bool,
        verbose: bool,
        solver_opts: Foreign,
        solver_cache: Foreign = None,
    ) -> Result:
        equal, ceilings, quadratic = data["b"], data["G"], data["P"]
        program = Program(
            data["q"],
            sp.vstack([data["A"], data["F"]]),
            np.append(equal, np.full(ceilings.size, -np.inf)),
            np.append(equal, ceilings),
            None,
            Q=(quadratic + quadratic.T) / 2,
        )
        options = {key: value for key, value in solver_opts.items() if key not in _OF_CVXPY}
        progress = options.pop("progress", False)
        return solve(program, options={"disp": verbose} | options, progress=progress)

    def invert(self, result: Result, inverse_data: Foreign) -> Foreign:
        from cvxpy import settings
        from cvxpy.reductions.solution import Solution, failure_solution

        status = _STATUS.get(result.outcome, settings.SOLVER_ERROR)
        stats = {
            settings.SOLVE_TIME: result.time,
            settings.NUM_ITERS: result.nit,
            settings.EXTRA_STATS: result,
        }
        if status not in settings.SOLUTION_PRESENT:
            failure: Foreign = failure_solution(status, stats)
            if status == "infeasible" and result.certificate is not None:
                failure.dual_vars = _by_constraint(-result.certificate, inverse_data)
            return failure
        primal = {inverse_data["var_id"]: result.x}
        value = result.fun + inverse_data[settings.OFFSET]
        return Solution(
            status, value, primal, _by_constraint(-result.row_dual, inverse_data), stats
        )


def _by_constraint(duals: Foreign, inverse_data: Foreign) -> Foreign:
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

    constraints = [*inverse_data["eq_constr"], *inverse_data["other_constr"]]
    return get_dual_values(duals, extract_dual_value, constraints)
