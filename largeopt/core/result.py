"""What every solver returns."""

from enum import StrEnum
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult


class Outcome(StrEnum):
    """How a solve ended. Only `converged` is a success."""

    converged = "converged"
    stalled = "stalled"
    iteration_limit = "iteration_limit"
    evaluation_limit = "evaluation_limit"
    time_limit = "time_limit"
    interrupted = "interrupted"
    infeasible = "infeasible"
    unbounded = "unbounded"
    bad_derivative = "bad_derivative"
    evaluation_failed = "evaluation_failed"
    numerical_error = "numerical_error"


# The codes of SciPy's `minimize`, where it has one.
_STATUS = {
    Outcome.converged: 0,
    Outcome.iteration_limit: 1,
    Outcome.evaluation_limit: 1,
    Outcome.time_limit: 1,
    Outcome.stalled: 2,
    Outcome.bad_derivative: 2,
    Outcome.evaluation_failed: 3,
    Outcome.numerical_error: 3,
    Outcome.unbounded: 4,
    Outcome.infeasible: 5,
    Outcome.interrupted: 99,
}

_COUNTS = {
    "nit": "iterations",
    "ncg": "CG steps",
    "nfev": "values",
    "njev": "gradients",
    "nhev": "Hessians or products",
}


class Halt(Exception):
    """Ends a solve from wherever the reason is found. The driver turns it into the result."""

    def __init__(self, outcome: Outcome, message: str) -> None:
        super().__init__(message)
        self.outcome, self.message = outcome, message

    def fields(self) -> dict[str, Any]:
        return {
            "outcome": self.outcome,
            "success": self.outcome == Outcome.converged,
            "status": _STATUS[self.outcome],
            "message": self.message,
        }


class Result(OptimizeResult):  # type: ignore[misc]
    """SciPy's `OptimizeResult`, plus `outcome`, `optimality`, `method`, `ncg` and `history`.

    `success` means that the optimality conditions were checked at `x`. It prints as a short report.
    """

    def __repr__(self) -> str:
        if "outcome" not in self:  # One that a callback gets.
            return str(super().__repr__())
        method = self.method
        if self.get("precond", "none") != "none":
            method += f" (precond: {self.precond})"
        work = ", ".join(f"{self[key]:,} {what}" for key, what in _COUNTS.items() if self.get(key))
        rows = {
            "outcome": self.outcome,
            "message": self.message,
            "method": method,
            "fun": "None" if self.fun is None else f"{self.fun:.12g}",
            "optimality": f"{self.optimality:.2e}",
            "x": np.array2string(np.asarray(self.x), precision=6, threshold=6, max_line_width=120),
            "work": work or "none",
            "time": f"{self.time:.3g} s",
        }
        return "\n".join(f"{label:>10}: {text}" for label, text in rows.items())
