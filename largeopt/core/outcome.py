"""How a solve can end."""

from enum import StrEnum
from typing import Any

from largeopt.typing import Fields


class Outcome(StrEnum):
    """How a solve ended. Only `converged` is a success.

    Each member equals its name as a string. The number in brackets is the `status` from `minimize`.

    Attributes
    ----------
    converged
        The optimality conditions hold at x (0).
    iteration_limit, evaluation_limit, time_limit
        A limit was reached (1).
    stalled
        No step makes progress, and the error is not small enough (2).
    bad_derivative
        Differences of the function contradict its derivative (2).
    evaluation_failed
        The function fails at the start or wherever it would be lower, or the Hessian keeps failing
        (3).
    numerical_error
        The solver's own arithmetic broke down (3).
    unbounded
        The function falls without end, far out or at a pole on a bound (4).
    infeasible
        No point near x meets the constraints. For an LP or a QP, no point at all does (5).
    interrupted
        You pressed Ctrl-C, or the callback raised `StopIteration` (99).

    Examples
    --------
    >>> import largeopt as lo
    >>> lo.minimize(lambda x: x[0], [0.0]).outcome == lo.Outcome.unbounded == "unbounded"
    True
    """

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


class Halt(Exception):
    """Ends a solve from wherever the reason is found. The driver turns it into the result."""

    def __init__(self, outcome: Outcome, message: str, point: Any = None) -> None:
        """`point` is the one to return, if the reason was found away from the iterates."""
        super().__init__(message)
        self.outcome, self.message, self.point = outcome, message, point

    def __reduce__(self) -> tuple[type, tuple[Outcome, str]]:
        return Halt, (self.outcome, self.message)

    def fields(self) -> Fields:
        return {
            "outcome": self.outcome,
            "success": self.outcome == Outcome.converged,
            "status": _STATUS[self.outcome],
            "message": self.message,
        }
