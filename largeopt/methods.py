"""The parts from which a method of `minimize` is built."""

from largeopt.descent.blocks import BlockCoordinate
from largeopt.descent.descent import Descent
from largeopt.descent.gradient import ConjugateGradient, GreedyCoordinate, Steepest
from largeopt.descent.newton.factored import Newton
from largeopt.descent.newton.projected import NewtonCg
from largeopt.descent.quasi_newton.dense import Bfgs, Dfp
from largeopt.descent.quasi_newton.lbfgs import Lbfgs
from largeopt.descent.search.classical import Armijo, Exact, FixedStep, Goldstein, WeakWolfe
from largeopt.descent.search.wolfe import StrongWolfe
from largeopt.descent.trust.models import BfgsModel, ExactModel, Sr1Model
from largeopt.descent.trust.region import TrustRegion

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
