"""The iterates of a run so far, and what their trend shows at no cost."""

import math
from itertools import accumulate

from largeopt.core.history import Record
from largeopt.core.point import Point
from largeopt.core.problem import FEW, Problem
from largeopt.linalg.spaces.space import Survey

TRAIL = 12  # iterates that are kept, if the unknowns are few
FALL = 1e3  # A trend is read from the iterations in which the gradient fell this much.
PATIENCE = 20  # iterations that lower neither f nor the gradient
FROZEN, CREEPING = 1e-13, 1e-4  # relative movements: within rounding, and too slight to lead on


class Progress:
    saved = {
        "point": "point",
        "survey": "survey",
        "largest_size": "largest_size",
        "first_gradient_norm": "first_gradient_norm",
        "lowest_f": "_lowest_f",
        "lowest_optimality": "_lowest_optimality",
        "last_gain": "_last_gain",
    }

    def __init__(self, problem: Problem, start: Point) -> None:
        self.problem, self.point = problem, start
        self.history: list[Record] = []
        self.survey = problem.space.survey(start.x, start.x, start.projected, 0.0)
        self.largest_size = self.survey.largest  # of an entry of x, so far
        self.first_gradient_norm = problem.space.residual_norm(start.g)
        self._as_stored: dict[int, Record] = {}  # rows of a saved run that were measured again
        self._travelled: list[float] = []
        self._lowest_f = self._lowest_optimality = math.inf
        self._last_gain = 0

    @property
    def last(self) -> Record:
        return self.history[-1]

    def records(self, count: int | None = None) -> list[Record]:
        """The history, or its first rows, as it is reported and saved."""
        return [self._as_stored.get(record.nit, record) for record in self.history[:count]]

    def surveyed(self, point: Point) -> Survey:
        """The step from the present point to this one."""
        return self.problem.space.survey(
            self.point.x, point.x, point.projected, self.survey.largest
        )

    def append(self, point: Point, survey: Survey, f: float, optimality: float) -> None:
        problem, nit, step = self.problem, len(self.history), survey.change
        self.point, self.survey = point, survey
        work = problem.objective.calls.nfev, problem.ncg, problem.time
        self.history.append(Record(nit, f, optimality, step, *work))
        self._travelled.append(step + (self._travelled[-1] if nit else 0.0))
        if problem.space.dimension <= FEW:
            problem.trail = [*problem.trail[-TRAIL:], point[:3]]
        self.largest_size = max(self.largest_size, survey.largest)
        is_lower = f < self._lowest_f - problem.objective.rounding(f)
        if is_lower or optimality < 0.9 * self._lowest_optimality:
            self._last_gain, self._lowest_f = nit, min(f, self._lowest_f)
            self._lowest_optimality = min(optimality, self._lowest_optimality)

    def revise(self, point: Point, survey: Survey, optimality: float) -> None:
        """Takes a more accurate gradient at the same x."""
        self.point, self.survey = point, survey
        self.history[-1] = self.last._replace(optimality=optimality)
        self._lowest_optimality, self._last_gain = optimality, self.last.nit

    def revalue(self, f: float) -> None:
        """Takes another value at the same x. It is judged, but the past is not rewritten."""
        self._as_stored[self.last.nit] = self.last
        self.history[-1], self._lowest_f = self.last._replace(fun=f), f
        self.problem.trail = []

    def carry_on(self, history: list[Record]) -> None:
        self.history = history
        self._travelled = list(accumulate(record.step for record in history))

    def distance_since(self, nit: int) -> float:
        return self._travelled[-1] - self._travelled[nit]

    def extrapolated_error(self, tolerance: float) -> float:
        """If x moved by L while the gradient fell from G to g, about L·g/G is left to go. The
        search back through the history ends once that is over the tolerance."""
        gradient, error = self.last.optimality, math.inf
        for earlier in reversed(self.history):
            if earlier.optimality > gradient:
                error = self.distance_since(earlier.nit) * gradient / earlier.optimality
                if error > tolerance or earlier.optimality >= FALL * gradient:
                    break
            elif self.distance_since(earlier.nit) > tolerance:
                return math.inf
        return error

    def is_idle(self) -> bool:
        """Whether steps are being taken, but to no purpose."""
        nit, idle = self.last.nit, self.last.nit - self._last_gain
        # An f near zero can go on falling, by its own standard, while x changes in its last place.
        frozen_for = 3 if idle >= 3 else PATIENCE
        if nit >= frozen_for and self.distance_since(nit - frozen_for) <= FROZEN:
            return True
        return idle >= PATIENCE + nit // 4 and self.distance_since(nit - idle) <= CREEPING
