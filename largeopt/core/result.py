"""What every solver returns."""

from scipy.optimize import OptimizeResult

from largeopt.core.report import report


class Result(OptimizeResult):  # type: ignore[misc]
    """SciPy's `OptimizeResult`, plus `outcome`, `optimality`, `method`, `ncg` and `history`.

    `success` means that the optimality conditions were checked at `x`. It prints as a short report.
    """

    def __repr__(self) -> str:
        # One that a callback gets has no outcome yet.
        return report(self) if "outcome" in self else str(super().__repr__())
