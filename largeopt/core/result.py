"""What every solver returns."""

import numpy as np
from scipy.optimize import OptimizeResult

_COUNTS = {
    "nit": "iterations",
    "ncg": "CG steps",
    "nfev": "values",
    "njev": "gradients",
    "nhev": "Hessians or products",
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
