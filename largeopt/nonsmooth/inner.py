"""The solve of one subproblem: on which unknowns, and by which of the two methods."""

from dataclasses import dataclass

from largeopt.linalg.stopwatch import Work, counts_as
from largeopt.nonsmooth.accelerated import Accelerated
from largeopt.nonsmooth.newton_system import MOST_DENSE, NewtonSystem
from largeopt.nonsmooth.norms import Separable
from largeopt.nonsmooth.optimality import Iterate
from largeopt.nonsmooth.semismooth import GROWTH, semismooth_newton
from largeopt.nonsmooth.subproblem import Subproblem

FORCING = 0.1
PATIENCE = 200  # accelerated steps, before Newton's are weighed
PATIENCE_IF_OPAQUE = 1000  # Newton's steps then take many products too.
LONGEST = 10_000  # accelerated steps on one subproblem
NEWTON_STEPS = 10  # that one is expected to take
# Times in the units of `Fill`: a fixed part, and one for each unknown.
STEP_TIME, DUAL_STEP_TIME = (5e4, 30.0), (1e4, 3.0)


@dataclass
class InnerSolver:
    """It remembers what the last subproblem showed."""

    lipschitz: float = 1.0
    stiffness: float = 0.0  # of the augmented Lagrangian, once that has taken over
    products: int = 0

    saved = {"lipschitz": "lipschitz", "stiffness": "stiffness", "products": "products"}

    @counts_as(Work.products)
    def minimum(self, whole: Subproblem, goal: float) -> tuple[Iterate, float]:
        """And the change of the smooth part that the model foresees."""
        if (groups := whole.working_set()) is None:
            end = self._solved(whole, goal)
            return end, whole.smooth_change(end)
        part, x = whole.restricted(groups), whole.start.x.copy()
        end = self._solved(part, FORCING * goal)  # Its steps cost little beside one on the whole.
        x[whole.entries_of(groups)] = end.x
        return whole.start._replace(x=x), part.smooth_change(end)

    def _solved(self, subproblem: Subproblem, goal: float) -> Iterate:
        first = Accelerated(subproblem, subproblem.start, self.lipschitz)
        system = NewtonSystem(subproblem)
        is_done = not self.stiffness and _is_quick(first, system, goal)
        self.lipschitz, self.products = first.lipschitz, self.products + first.steps
        if is_done:
            return first.completed()
        end, stiffness = semismooth_newton(system, first.completed(), self.stiffness or 1.0, goal)
        self.stiffness = max(stiffness / GROWTH, 1.0)
        self.products = self.products + system.products
        if not isinstance(subproblem.norm, Separable):
            return end
        (last := Accelerated(subproblem, end, self.lipschitz)).step()  # It gives exact zeros.
        return last.completed()


def _is_quick(first: Accelerated, system: NewtonSystem, goal: float) -> bool:
    """Takes accelerated steps until they have cost as much as Newton's would."""
    size = first.now.x.size
    if first.run(goal, min(PATIENCE, 20 + size)):
        return True
    dual_steps = first.dual_steps / first.steps
    step_time = _time(STEP_TIME, size) + dual_steps * _time(DUAL_STEP_TIME, size)
    budget = size if size <= MOST_DENSE else NEWTON_STEPS * system.factor_time() / step_time
    if not (size <= MOST_DENSE or system.has_entries):
        budget += PATIENCE_IF_OPAQUE
    return first.run(goal, min(budget, LONGEST) - first.steps) or budget > LONGEST


def _time(parts: tuple[float, float], size: int) -> float:
    return parts[0] + parts[1] * size
