"""A basis of one model, with its factors and its point."""

import numpy as np

from largeopt.linalg.arrays import Vector, inner
from largeopt.lp.basis import STATUSES, Basis
from largeopt.lp.model import Model, Solution
from largeopt.lp.simplex import lu, tableau
from largeopt.lp.simplex.factorize import Singular, factorize, most_pivots
from largeopt.lp.simplex.form import ComputationalForm
from largeopt.lp.simplex.ratio_tests import no_breakpoints
from largeopt.lp.simplex.sparse_vector import zeros
from largeopt.lp.simplex.tableau import Tableau, Variables

MOST_REPAIRS = 5
TIME_PER_ENTRY = 3


class BasicSolution:
    def __init__(self, model: Model) -> None:
        self.form = form = ComputationalForm(model)
        self.m, self.n = m, n = model.A.shape
        x, z, is_basic = np.zeros(n + m), np.zeros(n + m), np.zeros(n + m, bool)
        self.variables = Variables(
            form.cost.copy(), form.lower.copy(), form.upper.copy(), x, z, is_basic
        )
        self.breakpoints = no_breakpoints(n + m)
        self._vectors = [zeros(size) for size in (most_pivots(m),) * 2 + (n + m, most_pivots(m))]
        self.tableau: Tableau
        self._pivots_before = self._work_before = 0  # the last factors

    def _count(self, what: int) -> int:
        return int(self.tableau.factors.lu.counts[what]) if hasattr(self, "tableau") else 0

    @property
    def updates(self) -> int:
        return self._count(lu.UPDATES)

    @property
    def pivots(self) -> int:
        return self._pivots_before + self.updates

    @property
    def work(self) -> int:
        """About the time so far, in the units of `Fill`."""
        return self._work_before + TIME_PER_ENTRY * self._count(lu.WORK)

    def start_from(self, basis: Basis | None) -> None:
        """With none, the rows are basic, and each column is at the bound that its cost prefers."""
        v = self.variables
        if basis is None:
            v.is_basic[self.n :], is_upper = True, v.cost < 0
        else:
            statuses = np.concatenate(basis)
            v.is_basic[:], is_upper = statuses == "basic", statuses == "upper"
        v.x[:] = np.where(is_upper, np.inf, -np.inf)
        self.put_on_bounds()
        self.refactor()

    def basis(self) -> Basis:
        """A fixed variable is said to be at the bound that its dual presses on."""
        _, lower, upper, x, z, is_basic = self.variables
        is_upper = (x == upper) & ((x != lower) | (z < 0))
        codes = np.where(is_upper, 2, np.where(x == lower, 1, 3)) * ~is_basic
        statuses = STATUSES[codes]
        return Basis(statuses[: self.n], statuses[self.n :])

    def put_on_bounds(self) -> None:
        """Each nonbasic variable goes to its nearest."""
        _, lower, upper, x, _, is_basic = self.variables
        is_upper = np.where(lower == -np.inf, True, (x >= upper) | (upper - x < x - lower))
        nearest = np.where(is_upper & (upper < np.inf), upper, lower)
        np.copyto(x, np.where(nearest > -np.inf, nearest, 0.0), where=~is_basic)

    def refactor(self) -> None:
        """Rows stand in for any columns that make the basis singular."""
        form, is_basic = self.form, self.variables.is_basic
        for repairs in range(MOST_REPAIRS + 2):
            try:
                factors = factorize(form.rows, form.columns, is_basic)
                break
            except Singular as singular:
                is_basic[singular.columns], is_basic[self.n + singular.rows] = False, True
                if repairs == MOST_REPAIRS or np.count_nonzero(is_basic) != self.m:
                    is_basic[: self.n], is_basic[self.n :] = False, True
        if repairs:
            self.put_on_bounds()
        self._pivots_before, self._work_before = self.pivots, self.work
        self.tableau = Tableau(form.rows, form.columns, factors, *self._vectors)

    def recompute(self) -> tuple[float, float]:
        """Returns the largest primal and dual infeasibility."""
        return tableau.recompute(self.tableau, self.variables, np.empty(self.m))

    def response(self, j: int) -> tuple[Vector, Vector]:
        """The change of x for a unit of a nonbasic x_j, and of z for a unit of a basic cost."""
        cost, x, z = np.zeros((3, self.n + self.m))
        cost[j] = x[j] = 1.0
        change = self.variables._replace(cost=cost, x=x, z=z)
        tableau.recompute(self.tableau, change, np.empty(self.m))
        return x, z

    def remove_shifts(self) -> None:
        form, (cost, lower, upper, x, _, _) = self.form, self.variables
        cost[:], lower[:], upper[:] = form.cost, form.lower, form.upper
        np.minimum(np.maximum(x, lower, out=x), upper, out=x)

    def solution(self) -> Solution:
        return self.form.unscaled(self.variables.x, self.variables.z)

    def objective(self) -> float:
        model, x = self.form.model, self.variables.x[: self.n]
        return inner(model.c, x * self.form.units[: self.n]) + model.offset
