"""What the LP methods share: their settings, and the making of a result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from largeopt.core.limits import Limits, interruption, notify
from largeopt.core.outcome import Halt, Outcome
from largeopt.linalg.arrays import Vector
from largeopt.linalg.factor.waiting import checking
from largeopt.linalg.spaces.ranks import ALONE, Ranks
from largeopt.lp.verdicts.checks import Candidate, Checker
from largeopt.typing import Fields

if TYPE_CHECKING:
    from largeopt.core.saving.checkpoint import Checkpoint

AIM, ENOUGH = 1e-8, 1e-6

# The codes of SciPy's `linprog`.
_STATUS = {
    Outcome.converged: 0,
    Outcome.infeasible: 2,
    Outcome.unbounded: 3,
    Outcome.stalled: 4,
    Outcome.numerical_error: 4,
}
_STOPPED_EARLY = 1

# Sees the record of each iterate, and a function that gives its x. It may raise StopIteration.
Observer = Callable[[Any, Callable[[], Vector]], None]


class Route(Enum):
    """All but the first end at a vertex."""

    interior = auto()
    crossover = auto()
    simplex = auto()
    quickest = auto()


class Pdhg(Enum):
    """When the matrix-free method runs."""

    never = auto()
    if_needed = auto()
    always = auto()


@dataclass(frozen=True)
class Settings:
    """Errors go down to `aim`. If rounding stops them short of it, `enough` is accepted."""

    aim: float = AIM
    enough: float = ENOUGH
    presolve: bool = True
    limits: Limits = field(default_factory=Limits)
    observers: Sequence[Observer] = ()
    route: Route = Route.interior
    shows_each_pivot: bool = False
    pdhg: Pdhg = Pdhg.never
    checkpoint: "Checkpoint | None" = None
    ranks: Ranks = ALONE

    def notify(self, record: Any, point: Callable[[], Vector]) -> None:
        notify(self.observers, record, point)


def until_halted(
    solve: Callable[[], NoReturn], fields: Callable[[Halt], Fields], limits: Limits
) -> Fields:
    # Whatever overflows fails the checks.
    with np.errstate(all="ignore"), checking(limits.check_time):
        try:
            solve()
        except Halt as halt:
            return fields(halt)
        except KeyboardInterrupt:
            return fields(interruption())


def answer(halt: Halt, checker: Checker, sign: float, best: Candidate, limits: Limits) -> Fields:
    """`sign` is −1 if the program was a maximisation."""
    (x, y, z), errors = best
    return halt.fields() | {
        "status": _STATUS.get(halt.outcome, _STOPPED_EARLY),
        "x": x,
        "fun": sign * checker.model.objective(x),
        "row_dual": sign * y + 0.0,
        "column_dual": sign * z + 0.0,
        "optimality": errors.worst,
        "violation": errors.primal,
        "ncg": 0,
        "time": limits.elapsed(),
    }
