"""Our LP and QP solver, as Pyomo's `SolverFactory("largeopt")` makes it."""

import re
from importlib import metadata

from pyomo.common.gc_manager import PauseGC
from pyomo.core import Suffix, SymbolMap
from pyomo.core.base.PyomoModel import ModelSolution
from pyomo.core.staleflag import StaleFlagManager
from pyomo.opt import OptSolver, Solution, SolverResults, SolverStatus, TerminationCondition

from largeopt.bridges.modelling import STOPPED, name_culprits, solve_with
from largeopt.bridges.pyomo_form import Form, form_of
from largeopt.bridges.pyomo_plugin import NAME
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.typing import Fields, Foreign, Unchecked

_STATUS = {
    Outcome.converged: (SolverStatus.ok, TerminationCondition.optimal),
    Outcome.infeasible: (SolverStatus.warning, TerminationCondition.infeasible),
    Outcome.unbounded: (SolverStatus.warning, TerminationCondition.unbounded),
    Outcome.time_limit: (SolverStatus.aborted, TerminationCondition.maxTimeLimit),
    Outcome.iteration_limit: (SolverStatus.aborted, TerminationCondition.maxIterations),
    Outcome.interrupted: (SolverStatus.aborted, TerminationCondition.userInterrupt),
}
_FAILED = SolverStatus.error, TerminationCondition.solverFailure
# They are about the files by which Pyomo talks to other solvers.
_WITHOUT_EFFECT = (
    *("keepfiles", "symbolic_solver_labels", "file_determinism", "logfile", "solnfile"),
    *("suffixes", "report_timing", "solver_io", "warmstart", "io_options"),
)


class Solver(OptSolver):  # type: ignore[misc]
    """`options` holds `method`, `relax`, `progress` and the options of our `solve`."""

    result: Result | None = None  # of the last solve

    def __init__(self, **keywords: Unchecked) -> None:
        super().__init__(type=NAME, options=keywords.get("options") or {})
        self._capabilities.linear = self._capabilities.quadratic_objective = True

    def available(self, exception_flag: bool = True) -> bool:
        return True

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, re.findall(r"\d+", metadata.version(NAME))))

    def solve(
        self,
        model: Foreign,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Fields | str | None = None,
        options_string: str = "",
        **keywords: Unchecked,
    ) -> Foreign:
        given = {"disp": tee, "time_limit": timelimit, **self.options}
        for more in options or {}, options_string:
            given |= self._options_string_to_dict(more) if isinstance(more, str) else more
        given |= {key: value for key, value in keywords.items() if key not in _WITHOUT_EFFECT}
        with PauseGC():  # The collector would walk through the whole model, again and again.
            form = form_of(model, str(given.pop("relax", False)).lower() in ("true", "1"))
        self.result = result = solve_with(form.program, given)
        name_culprits(result, lambda i: form.constraints[i].name, lambda j: form.variables[j].name)
        report = _report(model, form, result)
        if result.success or result.outcome in STOPPED:
            with PauseGC():
                if load_solutions:
                    _load(model, form, result)
                else:
                    _attach(report, form, result)
        report.solver.message = report.solver.termination_message = result.message
        return report


def _report(model: Foreign, form: Form, result: Result) -> Foreign:
    report = SolverResults()
    solver, problem = report.solver, report.problem
    solver.status, solver.termination_condition = _STATUS.get(result.outcome, _FAILED)
    solver.name, solver.wallclock_time = NAME, result.time
    problem.name, problem.sense = model.name, f"{form.program.sense}imize"
    problem.number_of_constraints, problem.number_of_variables = form.program.A.shape
    problem.number_of_nonzeros, problem.number_of_objectives = form.program.A.nnz, 1
    if result.success:
        problem.lower_bound = problem.upper_bound = result.fun
    report._smap = report._smap_id = None
    return report


def _load(model: Foreign, form: Form, result: Result) -> None:
    StaleFlagManager.mark_all_as_stale()
    for variable, value in zip(form.variables, result.x.tolist(), strict=True):
        variable.set_value(value, skip_validation=True)
    StaleFlagManager.mark_all_as_stale(delayed=True)
    if hasattr(model, "solutions"):  # Its `store_to` then takes the values from the model.
        model.solutions.solutions = [ModelSolution()]
    for name, owners, duals in (
        ("dual", form.constraints, result.row_dual),
        ("rc", form.variables, result.column_dual),
    ):
        if isinstance(suffix := model.component(name), Suffix) and suffix.import_enabled():
            suffix.clear()
            suffix.update(zip(owners, duals.tolist(), strict=True))


def _attach(report: Foreign, form: Form, result: Result) -> None:
    """For `model.solutions.load_from(report)`."""
    solution, symbols = Solution(), SymbolMap()
    solution.status = "optimal" if result.success else "stoppedByLimit"
    columns = zip(form.variables, result.x.tolist(), result.column_dual.tolist(), strict=True)
    for j, (variable, value, cost) in enumerate(columns):
        symbols.addSymbol(variable, f"x{j}")
        solution.variable[f"x{j}"] = {"Value": value, "Rc": cost}
    for i, (constraint, dual) in enumerate(
        zip(form.constraints, result.row_dual.tolist(), strict=True)
    ):
        symbols.addSymbol(constraint, f"c{i}")
        solution.constraint[f"c{i}"] = {"Dual": dual}
    report.solution.insert(solution)
    report._smap = symbols
