"""What the Krylov methods share: the system, and a solve that can be run in stages."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from largeopt.linalg.arrays import EPS, Mask, Vector
from largeopt.linalg.operators import Operator
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.stopwatch import Work, counts_as


class Stop(IntEnum):
    UNFINISHED = 0
    CONVERGED = 1
    BOUNDARY = 2
    NEGATIVE_CURVATURE = 3
    BAD_PRECONDITIONER = 4  # It is not positive definite, or not finite.
    NOT_FINITE = 5
    EXHAUSTED = 6  # Rounding, or a singular matrix, leaves nothing to gain.


@dataclass(frozen=True)
class System:
    """Solve Ax = b until ‖b − Ax‖₂ ≤ tolerance. CG minimises ½ x·Ax − b·x over ‖x‖ ≤ radius."""

    space: Space
    matrix: Operator
    rhs: Vector
    tolerance: float
    max_steps: int
    radius: float = math.inf
    # Called between iterations. It ends the solve by raising.
    check_time: Callable[[], None] = lambda: None
    # One step can remove a stiff part that was nearly all of the residual and little of the answer.
    at_least_two_steps: bool = False
    free: Mask | None = None  # The other entries are held at zero by the matrix.
    # A further reason to stop, asked between iterations.
    enough: Callable[["Krylov"], bool] | None = None


class Krylov:
    """A solve from x = 0, which can be run in stages with different preconditioners.

    It multiplies by `matrix`, and preconditioners are built from `known`. Both are the system's
    matrix, until that is found to be an operator whose entries can be recovered.
    """

    is_symmetric = True

    def __init__(self, system: System) -> None:
        space = system.space
        self.system, self.matrix, self.known = system, system.matrix, system.matrix
        self.x, self.residual = space.empty(), space.empty()
        self.x[:], self.residual[:] = 0.0, system.rhs
        self.first_norm = self.residual_norm = space.residual_norm(self.residual)
        self.preconditioner: Operator | None = None
        self.steps, self._most_steps = 0, float(system.max_steps)
        self.stop = Stop.CONVERGED if self.first_norm <= system.tolerance else Stop.UNFINISHED
        self._is_under_way, self._peak = False, 0.0

    @property
    def wants_more(self) -> bool:
        """Whether another stage, perhaps with another preconditioner, could get further."""
        unfinished = self.stop in (Stop.UNFINISHED, Stop.BAD_PRECONDITIONER)
        return unfinished and self.steps < self._most_steps

    @property
    def decades(self) -> float:
        """By how many powers of ten the residual has fallen."""
        first, now = (
            min(max(norm, 1e-300), 1e300) for norm in (self.first_norm, self.residual_norm)
        )
        return math.log10(first) - math.log10(now)

    @property
    def progress(self) -> float:
        """The decades since its peak. On a smooth right side it leaps before it falls."""
        return self.decades - self._peak

    @property
    def decades_to_go(self) -> float:
        """If only `enough` can end the solve, it is taken to want two in all."""
        share = self.system.tolerance / self.first_norm or (1e-2 if self.system.enough else EPS)
        return max(-math.log10(max(share, EPS)) - self.decades, 0.0)

    @counts_as(Work.products)
    def run(self, preconditioner: Operator | None, budget: float = math.inf) -> None:
        """Takes at most `budget` more steps. A new preconditioner restarts from the present x."""
        if not self.wants_more:
            return
        if not self._is_under_way or preconditioner is not self.preconditioner:
            self.preconditioner, self._is_under_way = preconditioner, True
            self.stop = Stop.UNFINISHED
            self._restart()
        system = self.system
        last = int(min(self._most_steps, self.steps + budget))
        while self.stop == Stop.UNFINISHED and self.steps < last:
            system.check_time()
            self._advance(last - self.steps)
            self._peak = min(self._peak, self.decades)
            going = self.stop in (Stop.UNFINISHED, Stop.BAD_PRECONDITIONER)
            if going and system.enough and system.enough(self):
                self.stop = Stop.CONVERGED
                if system.tolerance:  # It has gained as much as was asked, by another measure.
                    self._peak = min(self._peak, -self.decades_to_go)

    @contextmanager
    def limited_to(self, budget: float) -> Iterator[None]:
        """Meanwhile it wants no more than `budget` further steps."""
        most = self._most_steps
        self._most_steps = min(most, np.ceil(self.steps + budget))
        try:
            yield
        finally:
            self._most_steps = most

    def interrupt(self) -> None:
        """The next stage restarts, since the matrix or the preconditioner has changed within."""
        self._is_under_way = False

    def _restart(self) -> None:
        raise NotImplementedError

    def _advance(self, most_steps: int) -> None:
        """Takes at least one step."""
        raise NotImplementedError
