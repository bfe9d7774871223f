"""The parts from which a method of `minimize` is built. See docs/methods.md."""

from largeopt.descent.blocks import BlockCoordinate
from largeopt.descent.descent import Descent
from largeopt.descent.factored_newton import Newton
from largeopt.descent.gradient import ConjugateGradient, GreedyCoordinate, Steepest
from largeopt.descent.lbfgs import Lbfgs
from largeopt.descent.projected_newton import NewtonCg
from largeopt.descent.quasi_newton import Bfgs, Dfp
from largeopt.descent.searches import Armijo, Exact, FixedStep, Goldstein, WeakWolfe
from largeopt.descent.trust_models import BfgsModel, ExactModel, Sr1Model
from largeopt.descent.trust_region import TrustRegion
from largeopt.descent.wolfe import StrongWolfe

__all__ = [
    "Armijo",
    "Bfgs",
    "BfgsModel",
    "BlockCoordinate",
    "ConjugateGradient",
    "Descent",
    "Dfp",
    "Exact",
    "ExactModel",
    "FixedStep",
    "Goldstein",
    "GreedyCoordinate",
    "Lbfgs",
    "Newton",
    "NewtonCg",
    "Sr1Model",
    "Steepest",
    "StrongWolfe",
    "TrustRegion",
    "WeakWolfe",
]
