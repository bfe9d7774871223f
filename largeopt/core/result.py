"""What every solver returns."""

import copy
import pickle
from types import SimpleNamespace
from typing import Any

from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from largeopt.core.extras import optional
from largeopt.typing import Fields

# Fields that SciPy has for some methods.
_INSTEAD = {
    "hess": ". Call your own hess at result.x",
    "hess_inv": '. Use method="bfgs" or "lbfgs" for one',
    "allvecs": '. Pass options={"return_all": True}',
    **dict.fromkeys(("constr_nfev", "constr_njev", "constr_nhev"), ". See nfev, njev and nhev"),
    **dict.fromkeys(
        ("tr_radius", "constr_penalty", "barrier_tolerance", "cg_stop_cond"),
        ", which is from the inside of SciPy's algorithm. See optimality and history",
    ),
}


class Result(OptimizeResult):  # type: ignore[misc]
    """What every solver returns. It prints as a short report.

    It is SciPy's `OptimizeResult`, a dict whose keys are also attributes. Each solver lists the
    fields that it adds to these. A result can be pickled, though an operator in it that cannot be
    comes back as None.

    Attributes
    ----------
    x : ndarray
        The best point that was found, whatever the outcome.
    fun : float
        The value there. For `least_squares` and `root` it is the residuals.
    outcome : Outcome
        How the run ended.
    success : bool
        Whether the outcome is `converged`, which means that the optimality conditions were checked
        at `x`.
    message : str
        What happened, and what to try next.
    status : int
        The outcome as a number, for programs that were written for SciPy.
    optimality : float
        How far the optimality conditions are from holding.
    error : ndarray
        For the nonlinear solvers, the estimated distance of each entry of x from the solution.
        Where solutions are many, it is the distance to the nearest, or else large. It is NaN if no
        estimate was made, as with `gtol`.
    method, precond, precond_reason : str
        What ran, the preconditioner that it ended with, and for Newton's methods why.
    nit, nfev, njev, nhev, ncg : int
        The counts of iterations, values, gradients, calls of `hess` or `hessp`, and steps of the
        inner linear solver.
    time : float
        The seconds that the solver took.
    timings : dict
        This call's seconds, on this rank, by where they went: `function`, `hessian`, `products`,
        `setup`, `factors`, `uncertainty`, `compiling` and `rest`.
    is_differenced : bool
        Whether derivatives came from differences.
    history : record array
        A row for each iterate, with `nit`, `fun`, `optimality`, `step`, `nfev`, `ncg` and `time`.
        `step` is the largest relative change of an entry of x.

    Examples
    --------
    >>> import largeopt as lo
    >>> result = lo.minimize(lambda x: (x[0] - 3) ** 2, [0.0], options={"maxiter": 0})
    >>> print(result.success, result.outcome)
    False iteration_limit
    """

    def to_frame(self) -> Any:
        """Gives the history as a table. It needs the extra `table`.

        Returns
        -------
        pandas.DataFrame
            It has a row for each iterate.

        Examples
        --------
        >>> import largeopt as lo
        >>> float(lo.minimize(lo.rosen, [0, 0]).to_frame().fun[0])
        1.0
        """
        return optional("pandas", "table").DataFrame(self["history"]).set_index("nit")

    def explain(self) -> str:
        """Says where the time went, and the one change that is most likely to help.

        Returns
        -------
        str
            A few lines to print.

        Examples
        --------
        >>> import largeopt as lo
        >>> print(lo.minimize(lo.rosen, [-1.2, 1]).explain())
        lbfgs: converged after ...
        """
        from largeopt.core.advice import explanation

        return explanation(self)

    def __getattr__(self, name: str) -> Any:
        if name in self:
            return self[name]
        raise AttributeError(f"this result has no {name}" + _INSTEAD.get(name, ""))

    def __repr__(self) -> str:
        from largeopt.core.report import report

        # One that a callback gets has no outcome yet.
        return report(self) if "outcome" in self else str(super().__repr__())

    def _repr_html_(self) -> str | None:
        from largeopt.core.report import report_html

        return report_html(self) if "outcome" in self else None

    def __reduce__(self) -> tuple[type, tuple[Fields]]:
        """An operator that cannot be pickled, as one around a lambda, becomes None."""
        return Result, ({key: _if_picklable(value) for key, value in self.items()},)

    def __copy__(self) -> "Result":
        return Result(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Result":
        """Operators are shared: nothing writes to them, and a factor cannot be copied."""
        memo |= {id(value): value for value in self.values() if isinstance(value, LinearOperator)}
        return Result(copy.deepcopy(dict(self), memo))


def _if_picklable(value: Any) -> Any:
    if isinstance(value, LinearOperator):
        try:
            pickle.dump(value, SimpleNamespace(write=lambda _: None), pickle.HIGHEST_PROTOCOL)
        except (pickle.PicklingError, AttributeError, TypeError):
            return None
    return value
