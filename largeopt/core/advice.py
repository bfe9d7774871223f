"""Where the time of a run went, and the one change that is most likely to shorten it."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from largeopt.linalg.factor.cholmod import is_available
from largeopt.linalg.stopwatch import Work

Run: TypeAlias = Mapping[str, Any]

MANY_ITERATIONS, MANY_PRODUCTS = 100, 30  # the second for each iteration
SHOWN = 0.005  # share of the time

_LABELS = {
    Work.function: "your function",
    Work.hessian: "your Hessian",
    Work.products: "products and preconditioning",
    Work.setup: "setting up preconditioners",
    Work.factors: "factorisations",
    Work.uncertainty: "the posterior and the diagnostics",
    Work.compiling: "compiling, or loading kernels",
    Work.rest: "the solver's other work",
}


def explanation(run: Run) -> str:
    if "timings" not in run:
        raise ValueError("this result has no timings to explain")
    timings = sorted(run["timings"].items(), key=lambda item: -item[1])
    total = sum(seconds for _, seconds in timings)
    lines = [f"{run['method']}: {run['outcome']} after {run['nit']:,} iterations, in {total:.3g} s"]
    lines += [
        f"{seconds / total:6.0%} {seconds:9.3g} s  {_LABELS[work]}"
        for work, seconds in timings
        if seconds > SHOWN * total
    ]
    advice = _ADVICE[timings[0][0]](run) if run["success"] else run["message"]
    return "\n".join([*lines, advice])


def _is_minimum(run: Run) -> bool:
    """Of `minimize`, with no penalty."""
    return "nhev" in run and not {"control", "residual", "penalty", "factorization"} & run.keys()


def _is_program(run: Run) -> bool:
    return "certificate" in run


def _for_many_iterations(run: Run) -> str | None:
    if run["nit"] < MANY_ITERATIONS or run.get("ncg") or not _is_minimum(run):
        return None
    return (
        "Pass hess, or its pattern as hess_sparsity. Newton's method would take far fewer "
        "iterations. Failing that, pass an approximate inverse Hessian as precond."
    )


def _for_function(run: Run) -> str:
    if run.get("is_differenced"):
        pattern = " Failing that, pass its pattern as jac_sparsity." if "cost" in run else ""
        return f'Pass jac, or jac="jax". Differences take many calls for each derivative.{pattern}'
    if _is_minimum(run) and run["ncg"] and not run["nhev"]:
        return "Pass hess or hessp. Each CG step now takes a gradient."
    return _for_many_iterations(run) or _FASTER.format("function")


def _for_hessian(run: Run) -> str:
    if run["nhev"] > run["nit"] + 1:
        return "Pass the Hessian as a sparse matrix, or a closer inverse of it as precond."
    return _FASTER.format("Hessian's assembly")


def _for_products(run: Run) -> str:
    if _is_program(run):
        return _for_program(run)
    is_one_solve = "nfev" not in run
    precond, steps = (
        run.get("precond", "none"),
        run["ncg"] / (1 if is_one_solve else max(run["nit"], 1)),
    )
    if "subproblems" in run:
        return "Pass gtol=1e-4, if that is accurate enough. The last digits take the longest."
    if steps < MANY_PRODUCTS:
        return (
            "The solves are short already. Only a cheaper product or a better x0 would help much."
        )
    many = f"Each solve takes about {steps:.0f} products."
    if "control" in run or "forecasts" in run:
        return f'{many} Try the other method, or options={{"ftol": 1e-6}}.'
    if precond == "amg":
        return f"{many} For a system of fields, pass near_null. Or try a factor as precond."
    if precond in ("none", "metric", "user"):
        return (
            f"{many} Pass the derivative as a sparse matrix, or a closer inverse of it as precond."
        )
    return f'{many} Try precond="auto", or an approximate inverse of your own.'


def _for_setup(run: Run) -> str:
    if "came from products" in run.get("precond_reason", ""):
        return "Pass the derivative as a sparse matrix. Its entries now come from products."
    return "Try a factor as precond, or pass a preconditioner of your own that is built once."


def _for_factors(run: Run) -> str:
    if not is_available() and run.get("precond") != "lu":
        return 'Install CHOLMOD, which factors most matrices faster: pip install ".[cholmod]".'
    if _is_program(run):
        return _for_program(run)
    return 'If the matrix is from a mesh, try precond="amg".'


def _for_program(run: Run) -> str:
    if "pdhg" in run["method"]:
        return 'If its factor fits in memory, try method="interior-point". Or ask for fewer digits.'
    return (
        'If the model is large and four digits will do, try method="pdhg", which takes no factor.'
    )


def _for_rest(run: Run) -> str:
    if _is_program(run):
        return _for_program(run)
    return _for_many_iterations(run) or "Nothing stands out. A better start would help most."


_FASTER = "Make your {} faster. The solver has little of the time to give back."
_ADVICE: dict[str, Callable[[Run], str]] = {
    Work.function: _for_function,
    Work.hessian: _for_hessian,
    Work.products: _for_products,
    Work.setup: _for_setup,
    Work.factors: _for_factors,
    Work.uncertainty: lambda _: (
        "Leave out posterior and diagnostics until you need them. Each runs the model many times."
    ),
    Work.compiling: lambda _: (
        "Solve again in the same process. Kernels are compiled and loaded once."
    ),
    Work.rest: _for_rest,
}
