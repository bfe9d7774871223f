"""L-BFGS that turns to Newton's method where that pays. It is for automatic derivatives."""

import math
from dataclasses import dataclass

from largeopt.core.point import Point
from largeopt.core.problem import Problem
from largeopt.descent.descent import Proposal
from largeopt.descent.newton.projected import NewtonCg
from largeopt.descent.newton.truncated import NewtonMemory
from largeopt.descent.quasi_newton.lbfgs import Lbfgs
from largeopt.descent.quasi_newton.pairs import Pairs
from largeopt.linalg.operators import OpaqueOperator
from largeopt.linalg.precond.forecast import QUICK
from largeopt.linalg.recovery.sparse import Probed
from largeopt.typing import Fields

_NEWTON = NewtonCg()


@dataclass
class WatchedPairs(Pairs):
    """It is saved as plain pairs, and a run that carries on makes its choice again."""

    gradient_norm: float = 0.0  # when it had last fallen tenfold
    slow_steps: int = 0  # since then
    may_switch: bool = True
    newton: NewtonMemory | None = None


@dataclass(frozen=True)
class LbfgsThenNewton(Lbfgs):
    """It switches if L-BFGS is slow and one product shows the Hessian to be sparse, so that its
    entries can be recovered. The pairs are kept up all the same, for `hess_inv`."""

    def start(self, problem: Problem, point: Point) -> WatchedPairs:
        norm = problem.space.residual_norm(point.projected)
        return WatchedPairs(**vars(super().start(problem, point)), gradient_norm=norm)

    def propose(self, problem: Problem, memory: Pairs, point: Point) -> Proposal | None:
        assert isinstance(memory, WatchedPairs)
        proposal = memory.newton and _NEWTON.propose(problem, memory.newton, point)
        return proposal or super().propose(problem, memory, point)

    def learn(
        self, problem: Problem, memory: Pairs, old: Point, new: Point, taken: Proposal | None
    ) -> None:
        assert isinstance(memory, WatchedPairs)
        if memory.newton:
            _NEWTON.learn(problem, memory.newton, old, new, taken)
            memory.newton.steps_without_model = 0  # Where the Hessian fails, the pairs serve.
        elif memory.may_switch:
            self._watch(problem, memory, new)
        super().learn(problem, memory, old, new, taken)

    def _watch(self, problem: Problem, memory: WatchedPairs, point: Point) -> None:
        memory.slow_steps += 1
        if (norm := problem.space.residual_norm(point.projected)) <= memory.gradient_norm / 10:
            memory.gradient_norm, memory.slow_steps = norm, 0
        if memory.slow_steps >= QUICK:
            hessian, memory.may_switch = problem.hessian.at(point), False
            assert isinstance(hessian, OpaqueOperator)
            probed = Probed(hessian, problem.limits.check_time)
            if probed.entries_per_row() < math.inf and probed.is_local:
                memory.newton = _NEWTON.start(problem, point)

    def report(self, problem: Problem, memory: Pairs) -> Fields:
        assert isinstance(memory, WatchedPairs)
        own = super().report(problem, memory)
        if memory.newton is None:
            return own
        return own | {"method": _NEWTON.name} | _NEWTON.report(problem, memory.newton)
