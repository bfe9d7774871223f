"""What a method is given, and what it must offer the driver."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, TypeAlias, TypeVar

from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.point import Point
from largeopt.linalg.arrays import Vector
from largeopt.linalg.direct.definite import Factorer
from largeopt.linalg.operators import Operator
from largeopt.linalg.precond.kinds import Preconditioning
from largeopt.linalg.spaces.space import Space
from largeopt.typing import Fields

FEW = 1000  # unknowns, up to which evaluations are worth more than the solver's own work


class Hessian(Protocol):
    is_given: bool  # by the user, so that a product costs no gradient

    @property
    def evaluations(self) -> int: ...

    def at(self, point: Point) -> Operator:
        """This and the operator's products may raise `EvaluationFailed`."""


class FirstMatrix(Protocol):
    """The inverse Hessian on which a quasi-Newton method builds. None is the identity."""

    name: str
    latest: Operator | None

    def at(self, point: Point, iteration: int) -> Operator | None: ...


@dataclass
class Problem:
    space: Space
    objective: Objective
    hessian: Hessian
    preconditioning: Preconditioning
    first_matrix: FirstMatrix
    limits: Limits
    ncg: int = 0
    factorer: Factorer = field(default_factory=Factorer)
    # x, f and g of the last iterates, if the unknowns are few. The last checks learn from them.
    trail: list[tuple[Vector, float, Vector]] = field(default_factory=list)
    _earlier_nhev: int = 0  # of the calls that this one carries on
    _earlier_time: float = 0.0

    saved = {
        "objective": "objective",
        "trail": "trail",
        "ncg": "ncg",
        "nhev": "nhev",
        "time": "time",
    }
    # Those of the saved parts on which f depends, such as multipliers.
    part_of_objective: ClassVar[tuple[str, ...]] = ()

    @property
    def nhev(self) -> int:
        return self._earlier_nhev + self.hessian.evaluations

    @nhev.setter
    def nhev(self, total: int) -> None:
        self._earlier_nhev = total - self.hessian.evaluations

    @property
    def time(self) -> float:
        return self._earlier_time + self.limits.elapsed()

    @time.setter
    def time(self, so_far: float) -> None:
        self._earlier_time = so_far


class Stall(Exception):
    """A method found no acceptable step along `direction`. The driver works out why."""

    def __init__(self, direction: Vector) -> None:
        self.direction = direction


class State(Protocol):
    """Plain arrays and numbers. The driver may put a better `point` in between two steps."""

    point: Point


S = TypeVar("S", bound=State)


class Method(Protocol[S]):
    """A frozen dataclass of settings."""

    @property
    def name(self) -> str: ...

    def start(self, problem: Problem, point: Point) -> S: ...

    def step(self, problem: Problem, state: S) -> None:
        """Moves `state.point` or raises `Stall`. The state changes after the last evaluation."""

    def escape(self, problem: Problem, state: S) -> bool:
        """Called at a stationary point. Moves on, and says so, if it is not a minimum."""

    def report(self, problem: Problem, state: S) -> Fields:
        """Further fields of the result."""


AnyMethod: TypeAlias = Method[Any]
