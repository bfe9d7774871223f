"""L-BFGS that does more work of its own to save evaluations. It is for small problems."""

import math
from dataclasses import dataclass

import numpy as np

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.descent.descent import (
    Direction,
    Proposal,
    inverse_diagonal,
    steepest_descent,
)
from largeopt.descent.quasi_newton.lbfgs import Lbfgs, with_inverse
from largeopt.descent.quasi_newton.pairs import Pairs
from largeopt.descent.quasi_newton.secants import FADING, diagonal_power, stretch
from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.threads import Span, in_order_kernel
from largeopt.linalg.kernels.vectors import sums_in_order
from largeopt.typing import Fields

FIRST_REACH = 0.5  # of the first step, relative to x
SHORT = 1e-5  # On such a step, relative to x, the values of f add only their noise.
UNMOVED = 1e-20  # An entry that has had no part in the steps gets the scale of the whole.


@dataclass
class ScaledPairs:
    pairs: Pairs
    squares: Vector  # fading sums of s² and of y², each over s·y, in two rows
    weights: Vector  # the diagonal of H₀
    gamma: float = 1.0
    steps: int = 0

    saved = {
        "pairs": "pairs",
        "squares": "squares",
        "weights": "weights",
        "gamma": "gamma",
        "steps": "steps",
    }


@dataclass(frozen=True)
class SelfScaling(Direction[ScaledPairs]):
    """H₀ is a diagonal that the steps suggest, in place of the identity (compare Gilbert and
    Lemaréchal 1989). γ is √(s·H₀⁻¹s / y·H₀y), and each y is stretched by the values of f."""

    pairs: int = 30

    name = "lbfgs"
    c2 = 0.8

    def start(self, problem: Problem, point: Point) -> ScaledPairs:
        n = problem.space.size
        return ScaledPairs(Lbfgs(self.pairs).start(problem, point), np.zeros((2, n)), np.ones(n))

    def propose(self, problem: Problem, memory: ScaledPairs, point: Point) -> Proposal | None:
        pairs, space = memory.pairs, problem.space
        seen = inverse_diagonal(problem)
        if memory.steps == 0 and seen is None:  # x itself is the only hint of how far to go.
            first = steepest_descent(problem, point, None)
            length = max(1.0, FIRST_REACH * space.norm(point.x))
            return first._replace(first_step=length / (space.norm(first.direction) or 1.0))
        if pairs.count == 0:
            return None
        Sg = pairs.projections(space, point)
        if seen is not None and problem.objective.curvatures is None:  # It is not from this point.
            return Proposal(*pairs.descend(space, seen, point.projected, Sg))
        weights, gamma = (memory.weights, memory.gamma) if seen is None else (seen.weights, 1.0)
        return Proposal(*pairs.descend(space, weights, point.projected, Sg, gamma))

    def learn(
        self, problem: Problem, memory: ScaledPairs, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        pairs, space = memory.pairs, problem.space
        if taken is None:
            pairs.forget()
        if not pairs.add(space, old, new):
            return
        s, y, sy = pairs.S[pairs.newest], pairs.Y[pairs.newest], float(pairs.D[pairs.newest])
        memory.steps += 1
        typical = UNMOVED / space.dimension * np.array([sy / pairs.yy, pairs.yy / sy])
        power = diagonal_power(memory.steps)
        own = _weigh(
            space.span, s, y, new.x, new.g, sy, typical, power, memory.squares, memory.weights
        )
        (slope, ss, yy, surplus), factor = space.total(own), 1.0
        if surplus > 0 and not problem.objective.is_differenced:
            factor = stretch(new.f - old.f, slope - sy, slope, problem.objective.rounding(new.f))
        pairs.stretch_newest(factor)
        memory.gamma = math.sqrt(ss / yy) / factor if yy else 0.0

    def report(self, problem: Problem, memory: ScaledPairs) -> Fields:
        return {"precond": "none"} | with_inverse(
            problem, memory.pairs, memory.weights, memory.gamma
        )


@in_order_kernel
def _weigh(
    span: Span,
    s: Vector,
    y: Vector,
    x: Vector,
    g: Vector,
    sy: float,
    typical: Vector,
    power: float,
    squares: Vector,
    weights: Vector,
) -> tuple[float, float, float, float]:
    """Takes the pair into `squares` and `weights`.

    Returns g·s, s·H₀⁻¹s, y·H₀y, and a sum that is positive unless the step is short.
    """
    slope = ss = yy = surplus = 0.0
    for i in range(*span):
        squares[0, i] = FADING * squares[0, i] + s[i] * s[i] / sy
        squares[1, i] = FADING * squares[1, i] + y[i] * y[i] / sy
        weights[i] = ((squares[0, i] + typical[0]) / (squares[1, i] + typical[1])) ** power
        slope += g[i] * s[i]
        ss += s[i] * s[i] / weights[i]
        yy += y[i] * y[i] * weights[i]
        surplus += s[i] * s[i] - (SHORT * x[i]) ** 2
    return slope, ss, yy, surplus


@_weigh.in_numpy
def _weigh_in_numpy(
    span: Span,
    s: Vector,
    y: Vector,
    x: Vector,
    g: Vector,
    sy: float,
    typical: Vector,
    power: float,
    squares: Vector,
    weights: Vector,
) -> tuple[float, float, float, float]:
    squares[:] = FADING * squares + np.square([s, y]) / sy
    ratios = (squares[0] + typical[0]) / (squares[1] + typical[1])
    weights[:] = [ratio**power for ratio in ratios.tolist()]  # NumPy's power may round otherwise.
    terms = g * s, s * s / weights, y * y * weights, s * s - np.square(SHORT * x)
    slope, ss, yy, surplus = sums_in_order(np.array(terms)).tolist()
    return slope, ss, yy, surplus
