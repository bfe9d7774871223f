"""Sparse and matrix-free optimisation at a million unknowns, with SciPy's interface."""

from scipy.optimize import OptimizeResult, OptimizeWarning

from largeopt import problems
from largeopt.api.linear import cg
from largeopt.api.minimize import minimize
from largeopt.core.objective import EvaluationFailed
from largeopt.core.result import Outcome, Result

__version__ = "0.1.0"

__all__ = [
    "EvaluationFailed",
    "OptimizeResult",
    "OptimizeWarning",
    "Outcome",
    "Result",
    "cg",
    "minimize",
    "problems",
]
