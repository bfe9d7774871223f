"""What each kind of preconditioner is likely to cost.

The unit is a step of CG with Jacobi's preconditioner on the same matrix. The figures were measured
on finite elements and differences in two and three dimensions.
"""

from typing import NamedTuple

from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.krylov.solve import Krylov
from largeopt.linalg.multigrid.traits import Traits
from largeopt.linalg.operators import Operator
from largeopt.typing import SparseMatrix

HORIZON = 10.0  # decades of the residual, which is about what a run wants in all
QUICK = 15  # steps for a decade, at which nothing else is worth a look
STEP_TIME = 1.6  # for each nonzero and each of five vectors, in the units of `Fill`
ANALYSIS = 100.0  # of a factor's pattern
SOLVES_BY_FACTOR = 5
TELLING_SHARE = 0.08  # of positive couplings, at which multigrid may take twice the cycles
MOST_DOUBT = 6.0


class MultigridCost(NamedTuple):
    setup: float
    cycle: float
    cycles_per_decade: float

    def total(self, doubt: float = 1.0) -> float:
        return self.setup + doubt * self.cycle * self.cycles_per_decade * HORIZON


CLASSICAL = MultigridCost(150, 8, 1.6)
SCALAR_AGGREGATION = MultigridCost(150, 8, 2.0)
SYSTEM_AGGREGATION = MultigridCost(200, 7, 3.0)


def multigrid_cost(traits: Traits, has_near_null: bool) -> MultigridCost:
    if has_near_null or traits.nodes.size > 1:
        return SYSTEM_AGGREGATION
    return SCALAR_AGGREGATION if traits.suits_aggregation else CLASSICAL


def doubt(traits: Traits) -> float:
    """By what factor the cycles may exceed their forecast. Positive couplings come with
    anisotropy and with high orders, on which coarsening by the entries goes wrong."""
    if traits.nodes.size > 1:
        return 1.0
    if not traits.has_null_constants and traits.positive_share > 0:
        return MOST_DOUBT
    return min(1 + (traits.positive_share / TELLING_SHARE) ** 2, MOST_DOUBT)


def step_time(matrix: SparseMatrix) -> float:
    return float(STEP_TIME * (matrix.nnz + 5 * matrix.shape[0]))


def factor_cost(fill: Fill, matrix: SparseMatrix, factorizations: int) -> float:
    """Without the analysis."""
    solves = 2 * SOLVES_BY_FACTOR * fill.solve_time  # `Fill` has them at half their share.
    return (factorizations * fill.factor_time + solves) / step_time(matrix)


class Pace:
    """How fast a preconditioner gains decades, with most weight on its latest steps."""

    def __init__(self) -> None:
        self.steps = 0
        self._steps = self._decades = 0.0

    def run(self, krylov: Krylov, preconditioner: Operator | None, budget: float) -> None:
        steps, decades = krylov.steps, krylov.progress
        krylov.run(preconditioner, budget)
        self.note(krylov.steps - steps, krylov.progress - decades)

    def note(self, steps: int, decades: float) -> None:
        memory = (self.steps / (self.steps + steps)) ** 2 if steps else 1.0
        self.steps += steps
        self._steps = memory * self._steps + steps
        self._decades = memory * self._decades + decades

    @property
    def steps_per_decade(self) -> float:
        """A residual that has not fallen is given a hundredth of a decade."""
        return self._steps / max(self._decades, 0.01)
