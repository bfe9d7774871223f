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
    """SciPy's `OptimizeResult`, plus `outcome`, `optimality`, `method`, `ncg` and `history`.

    `success` means that the optimality conditions were checked at `x`. It prints as a short report.
    """

    def to_frame(self) -> Any:
        """The history as a pandas `DataFrame`, with a row for each iterate."""
        return optional("pandas", "table").DataFrame(self["history"]).set_index("nit")

    def explain(self) -> str:
        """Where the time went, and the one change that is most likely to help."""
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
