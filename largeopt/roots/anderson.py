"""Anderson acceleration of the iteration x ← x + βF(x) (Anderson 1965; Walker and Ni 2011)."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem, Stall
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.roots.residual import mean_eigenvalue
from largeopt.typing import Fields

DEPENDENT = 1e-13  # eigenvalue of the normalised Gram matrix
BLOW_UP = 1e3  # of the residual, at which a step is refused
MOST_BACKTRACKS = 20


@dataclass
class AndersonState:
    point: Point
    steps: Matrix  # a ring of the changes of x, each over the size of the change of F
    changes: Matrix  # of F, each of size 1
    mixing: float = 0.0  # β, once it is known
    count: int = 0

    saved = {
        "point": "point",
        "steps": "steps",
        "changes": "changes",
        "mixing": "mixing",
        "count": "count",
    }


@dataclass(frozen=True)
class Anderson:
    """Each step starts from the combination of the last `depth` iterates with the least residual.

    Without `mixing`, β is −1 over the mean eigenvalue of the Jacobian. So F may be g(x) − x or
    x − g(x), in any units.
    """

    depth: int = 20
    mixing: float | None = None
    name = "anderson"

    def start(self, problem: Problem, point: Point) -> AndersonState:
        depth = min(self.depth, problem.space.dimension)
        return AndersonState(point, *np.zeros((2, depth, point.x.size)))

    def step(self, problem: Problem, state: AndersonState) -> None:
        old, mixing = state.point, state.mixing or self.mixing or _mixing(problem, state.point)
        steps, changes = state.steps[: state.count], state.changes[: state.count]
        gram, overlaps = problem.space.total((changes @ changes.T, changes @ old.g))
        shares = np.linalg.lstsq(gram, overlaps, DEPENDENT)[0]
        step = mixing * (old.g - shares @ changes) - shares @ steps
        new, is_whole = _damped(problem, old, step, mixing * old.g)
        s, y = new.x - old.x, new.g - old.g
        size = problem.space.residual_norm(y / old.f) * old.f
        state.mixing, state.count = mixing, state.count * is_whole
        if size:
            slot = state.count % len(state.steps)
            state.steps[slot], state.changes[slot] = s / size, y / size
            state.count += 1
        state.point = new

    def escape(self, problem: Problem, state: AndersonState) -> bool:
        return False

    def report(self, problem: Problem, state: AndersonState) -> Fields:
        return {}


def _mixing(problem: Problem, point: Point) -> float:
    p = problem.objective.scales.for_probes(point.x) * np.sign(problem.space.random(0))
    with suppress(EvaluationFailed):
        mean = mean_eigenvalue(problem.space, problem.hessian.at(point), p)
        if 0 < abs(mean) < math.inf:
            return -1 / mean
    return 1.0


def _damped(problem: Problem, old: Point, step: Vector, plain: Vector) -> tuple[Point, bool]:
    """The whole step if it will do, and otherwise some of the plain one."""
    for tries in range(MOST_BACKTRACKS):
        with suppress(EvaluationFailed):
            new = problem.objective.evaluate(old.x + (plain / 3 ** (tries - 1) if tries else step))
            if new.f <= (2 if tries else BLOW_UP) * old.f:
                return new, not tries
    raise Stall(plain)
