"""Sparse and matrix-free optimisation at a million unknowns, with SciPy's interface."""

import importlib
from typing import TYPE_CHECKING, Any

from largeopt.bridges import pyomo_plugin as _pyomo_plugin  # noqa: F401

if TYPE_CHECKING:
    from scipy.optimize import BFGS as BFGS
    from scipy.optimize import SR1 as SR1
    from scipy.optimize import Bounds as Bounds
    from scipy.optimize import LinearConstraint as LinearConstraint
    from scipy.optimize import NonlinearConstraint as NonlinearConstraint
    from scipy.optimize import OptimizeResult as OptimizeResult
    from scipy.optimize import OptimizeWarning as OptimizeWarning
    from scipy.optimize import rosen as rosen
    from scipy.optimize import rosen_der as rosen_der
    from scipy.optimize import rosen_hess as rosen_hess
    from scipy.optimize import rosen_hess_prod as rosen_hess_prod

    from largeopt import ipopt as ipopt
    from largeopt import methods as methods
    from largeopt import plot as plot
    from largeopt import problems as problems
    from largeopt.adjoint.model import Model as Model
    from largeopt.adjoint.observations import Observation as Observation
    from largeopt.adjoint.reduced import ReducedProblem as ReducedProblem
    from largeopt.api.adjoint_gradient import adjoint_gradient as adjoint_gradient
    from largeopt.api.assimilation import fourdvar as fourdvar
    from largeopt.api.checks import check_derivatives as check_derivatives
    from largeopt.api.cycling import cycle as cycle
    from largeopt.api.diagnosis import classify_point as classify_point
    from largeopt.api.diagnosis import convergence_order as convergence_order
    from largeopt.api.least_squares import least_squares as least_squares
    from largeopt.api.linear import cg as cg
    from largeopt.api.linear import minres as minres
    from largeopt.api.linprog import linprog as linprog
    from largeopt.api.minimize import minimize as minimize
    from largeopt.api.modes import rigid_body_modes as rigid_body_modes
    from largeopt.api.reasons import conflict as conflict
    from largeopt.api.reasons import ranging as ranging
    from largeopt.api.root import root as root
    from largeopt.api.scalar import minimize_scalar as minimize_scalar
    from largeopt.api.solve import analytic_center as analytic_center
    from largeopt.api.solve import solve as solve
    from largeopt.ask_tell import AskTell as AskTell
    from largeopt.bridges.for_casadi import casadi_solver as casadi_solver
    from largeopt.bridges.for_cvxpy import cvxpy_solver as cvxpy_solver
    from largeopt.bridges.for_linopy import solve_linopy as solve_linopy
    from largeopt.bridges.for_pulp import pulp_solver as pulp_solver
    from largeopt.bridges.for_scipy import scipy_method as scipy_method
    from largeopt.core.outcome import Outcome as Outcome
    from largeopt.core.point import EvaluationFailed as EvaluationFailed
    from largeopt.core.result import Result as Result
    from largeopt.core.saving.archive import CheckpointError as CheckpointError
    from largeopt.core.saving.checkpoint import Checkpoint as Checkpoint
    from largeopt.gaussian.grids import sqrt_covariance as sqrt_covariance
    from largeopt.gaussian.matern import matern_prior as matern_prior
    from largeopt.gaussian.posterior import Posterior as Posterior
    from largeopt.lp.basis import Basis as Basis
    from largeopt.lp.cplex.grammar import LpError as LpError
    from largeopt.lp.cplex.read import read_lp as read_lp
    from largeopt.lp.cplex.write import write_lp as write_lp
    from largeopt.lp.mps.errors import MpsError as MpsError
    from largeopt.lp.mps.read import read_mps as read_mps
    from largeopt.lp.mps.write import write_mps as write_mps
    from largeopt.lp.program import Program as Program
    from largeopt.nonsmooth.penalties import L1 as L1
    from largeopt.nonsmooth.penalties import TotalVariation as TotalVariation

__version__ = "0.1.0"

# Each name is imported on first use, so a program pays only for the solvers that it calls.
_HOMES = {
    "AskTell": "largeopt.ask_tell",
    "Basis": "largeopt.lp.basis",
    "Checkpoint": "largeopt.core.saving.checkpoint",
    "CheckpointError": "largeopt.core.saving.archive",
    "EvaluationFailed": "largeopt.core.point",
    "L1": "largeopt.nonsmooth.penalties",
    "LpError": "largeopt.lp.cplex.grammar",
    "Model": "largeopt.adjoint.model",
    "MpsError": "largeopt.lp.mps.errors",
    "Observation": "largeopt.adjoint.observations",
    "Outcome": "largeopt.core.outcome",
    "Posterior": "largeopt.gaussian.posterior",
    "Program": "largeopt.lp.program",
    "ReducedProblem": "largeopt.adjoint.reduced",
    "Result": "largeopt.core.result",
    "TotalVariation": "largeopt.nonsmooth.penalties",
    "adjoint_gradient": "largeopt.api.adjoint_gradient",
    "analytic_center": "largeopt.api.solve",
    "casadi_solver": "largeopt.bridges.for_casadi",
    "cg": "largeopt.api.linear",
    "check_derivatives": "largeopt.api.checks",
    "classify_point": "largeopt.api.diagnosis",
    "conflict": "largeopt.api.reasons",
    "convergence_order": "largeopt.api.diagnosis",
    "cvxpy_solver": "largeopt.bridges.for_cvxpy",
    "cycle": "largeopt.api.cycling",
    "fourdvar": "largeopt.api.assimilation",
    "ipopt": "largeopt.ipopt",
    "least_squares": "largeopt.api.least_squares",
    "linprog": "largeopt.api.linprog",
    "matern_prior": "largeopt.gaussian.matern",
    "methods": "largeopt.methods",
    "minimize": "largeopt.api.minimize",
    "minimize_scalar": "largeopt.api.scalar",
    "minres": "largeopt.api.linear",
    "plot": "largeopt.plot",
    "problems": "largeopt.problems",
    "pulp_solver": "largeopt.bridges.for_pulp",
    "ranging": "largeopt.api.reasons",
    "read_lp": "largeopt.lp.cplex.read",
    "read_mps": "largeopt.lp.mps.read",
    "rigid_body_modes": "largeopt.api.modes",
    "root": "largeopt.api.root",
    "scipy_method": "largeopt.bridges.for_scipy",
    "solve": "largeopt.api.solve",
    "solve_linopy": "largeopt.bridges.for_linopy",
    "sqrt_covariance": "largeopt.gaussian.grids",
    "write_lp": "largeopt.lp.cplex.write",
    "write_mps": "largeopt.lp.mps.write",
}
# SciPy's own, so that a script needs only its import line changed.
_HOMES |= dict.fromkeys(
    (
        *("BFGS", "Bounds", "LinearConstraint", "NonlinearConstraint", "OptimizeResult", "SR1"),
        *("OptimizeWarning", "rosen", "rosen_der", "rosen_hess", "rosen_hess_prod"),
    ),
    "scipy.optimize",
)

if not TYPE_CHECKING:
    __all__ = [name for name in _HOMES if name != "plot"]  # That one needs its extra.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'largeopt' has no attribute {name!r}")
        module = importlib.import_module(_HOMES[name])
        globals()[name] = value = (
            module if module.__name__ == f"largeopt.{name}" else getattr(module, name)
        )
        return value

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
