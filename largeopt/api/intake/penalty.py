"""The intake for `penalty`, which takes a method, a problem and conditions of its own."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from largeopt.api.intake.shapes import Shape
from largeopt.core.point import Point
from largeopt.core.problem import AnyMethod, Problem
from largeopt.core.stopping.conditions import Conditions, Tolerances
from largeopt.core.stopping.progress import Progress
from largeopt.core.warn import warn
from largeopt.nonsmooth.discrepancy import WeightSearch
from largeopt.nonsmooth.norms import Norm
from largeopt.nonsmooth.penalties import Penalty, TotalVariation
from largeopt.nonsmooth.problem import PenalisedProblem
from largeopt.nonsmooth.proximal_newton import ProximalNewton
from largeopt.nonsmooth.stopping import PenalisedConditions
from largeopt.typing import Fields


class Setup(NamedTuple):
    """What the driver runs, and how a callback sees a point."""

    solver: AnyMethod
    problem: Problem
    conditions: Callable[[Progress], Conditions]
    describe: Callable[[Point], Fields]


class GivenPenalty(NamedTuple):
    norm: Norm
    noise: float | None  # τδ, if that is to choose the weight
    has_weight: bool

    def added_to(self, smooth: Setup, tolerances: Tolerances) -> Setup:
        parts = smooth.problem
        problem = PenalisedProblem(
            parts.space,
            parts.objective,
            parts.hessian,
            parts.preconditioning,
            parts.first_matrix,
            parts.limits,
            given=self.norm,
            gtol=tolerances.gtol,
        )
        solver: AnyMethod = ProximalNewton()  # type: ignore[assignment]
        if self.noise is not None:
            solver = WeightSearch(noise=self.noise, has_guess=self.has_weight)  # type: ignore[assignment]
        conditions = partial(PenalisedConditions, tolerances=tolerances, noise=self.noise)
        return Setup(
            solver, problem, conditions, lambda p: smooth.describe(p) | problem.described(p)
        )


def as_penalty(penalty: object, shape: Shape, noise: float | None = None) -> GivenPenalty | None:
    """None if there is none, or if its weight is zero."""
    if penalty is None:
        return None
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be one L1 or TotalVariation, got {type(penalty).__name__}")
    if penalty.weight is None and noise is None:
        raise TypeError("the penalty needs a weight, unless least_squares chooses it from noise")
    if isinstance(penalty, TotalVariation):
        sides = tuple(np.atleast_1d(penalty.shape).tolist())
        if len(sides) == len(shape.shape) and sides != shape.shape:
            raise ValueError(f"TotalVariation has the shape {sides}, but x0 has {shape.shape}")
    norm = penalty.norm(shape.size // shape.parts, shape.parts)
    if noise is not None and not (noise > 0 and norm.weights.any()):
        raise ValueError("noise must be positive, and so must the weight if one is given")
    return GivenPenalty(norm, noise, penalty.weight is not None) if norm.weights.any() else None


def check_beside_penalty(refused: dict[str, bool], ignored: dict[str, bool]) -> None:
    """Each says which arguments were given."""
    for name in (name for name, is_given in refused.items() if is_given):
        raise ValueError(f"{name} cannot be used with a penalty")
    for name in (name for name, is_given in ignored.items() if is_given):
        warn(f"{name} has no effect with a penalty.")
