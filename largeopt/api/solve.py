"""`solve`."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from largeopt.api.options import Options, known_name
from largeopt.core.limits import Limits
from largeopt.core.result import Result
from largeopt.lp.log import print_record
from largeopt.lp.program import Program, checked
from largeopt.lp.solver import AIM, ENOUGH, Observer, Settings, solve_program

# SciPy's names all run the interior point.
METHODS = ("interior-point", "highs", "highs-ipm", "highs-ds", "simplex", "revised simplex")
_SCIPY_TOLERANCES = (
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
    "ipm_optimality_tolerance",
)
_WITHOUT_EFFECT = ("simplex_dual_edge_weight_strategy", "mip_rel_gap", "mip_max_nodes", "sparse")


def solve(
    program: Program, method: str | None = None, options: Mapping[str, Any] | None = None
) -> Result:
    """Solves an LP or a convex QP by a primal-dual interior point.

    Parameters
    ----------
    program
        A `Program`, perhaps from `read_mps`. If it is not convex, `ValueError` is raised.
    method
        None or "interior-point".
    options
        `tol`, `maxiter`, `time_limit`, `presolve` and `disp`.

    Returns
    -------
    Result
        `fun` includes the offset, and c + Qx = Aᵀ`row_dual` + `column_dual`. If `outcome` is
        `infeasible` or `unbounded`, `certificate` proves it. Where there are many optima, `x` is
        among them and not at a vertex.
    """
    return run(checked(program), method, Options(options))


def run(
    program: Program, method: object, options: Options, observers: Sequence[Observer] = ()
) -> Result:
    known_name(METHODS[0] if method is None else method, METHODS)
    limits = Limits(
        maxiter=options.number("maxiter", math.inf),
        time_limit=options.number("time_limit", math.inf),
    )
    if disp := options.flag("disp"):
        observers = [lambda record, _: print_record(record), *observers]
    settings = Settings(*_tolerances(options), options.flag("presolve", True), limits, observers)
    options.known.update(_WITHOUT_EFFECT)
    options.warn_of_unused(METHODS[0], stacklevel=4)

    result = Result(solve_program(program, settings))
    if disp:
        print(f"\n{result}")
    return result


def _tolerances(options: Options) -> tuple[float, float]:
    """What to aim for, and what is enough. SciPy's keys cover one error each, and only tighten."""
    enough = options.optional("tol", least=1e-16, most=1e-2)
    strictest = min(options.number(key, math.inf, least=1e-16) for key in _SCIPY_TOLERANCES)
    return min(enough or AIM, strictest), min(enough or ENOUGH, strictest)
