"""The choice between a factor of the KKT matrix and multigrid, by predicted time and memory."""

import math
from dataclasses import dataclass

import numpy as np

from largeopt.constrained.units import Units
from largeopt.linalg.arrays import Mask
from largeopt.linalg.factor.estimate import estimated_fill
from largeopt.linalg.factor.interface import Fill
from largeopt.linalg.kkt.saddle import Saddle
from largeopt.linalg.kkt.state_equation import StateEquation, state_equation
from largeopt.linalg.memory import fits_in_memory
from largeopt.linalg.operators import SparseOperator
from largeopt.linalg.precond.automatic import BYTES_PER_ENTRY
from largeopt.linalg.precond.forecast import step_time

SMALLEST = 4000  # rows. A smaller factor is quick however it fills in.
STEP = 30.0  # of MINRES, in steps of Jacobi's CG on the state equation
SOLVES, STEPS_A_SOLVE = 3, 25  # for each KKT matrix
HELD, TIGHT = 1e10, 1e-8  # scaled: a σ that holds an unknown still, and the δ of an equation


@dataclass
class Choice:
    """`given` marks the states, if the user has. With `insists`, no factor is weighed."""

    given: Mask | None = None
    insists: bool = False
    state: StateEquation | None = None
    break_even: float = 0.0  # the steps of MINRES that cost as much as a factor
    is_made: bool = False

    def make(self, matrix: Saddle, units: Units) -> None:
        self.is_made = True
        is_large = isinstance(matrix.jacobian, SparseOperator) and matrix.m >= SMALLEST
        if not (is_large or self.insists) or (entries := matrix.jacobian.entries()) is None:
            return
        candidates = matrix.sigma < HELD * units.curvature if self.given is None else self.given
        equations = matrix.delta <= TIGHT * units.compliance
        self.state = state_equation(entries, equations, candidates, self.given is not None)
        if self.state is None:
            return
        block = entries[self.state.rows][:, self.state.columns]
        # A separator of the mesh holds a multiplier as well as a state at each of its nodes.
        alone = estimated_fill(abs(block) + abs(block.T))
        fill = Fill(alone.columns, 4 * alone.nonzeros, 8 * alone.flops)
        time = fill.factor_time + 2 * SOLVES * fill.solve_time
        fits = not self.insists and fits_in_memory(BYTES_PER_ENTRY * fill.nonzeros)
        self.break_even = time / (STEP * step_time(block)) if fits else math.inf

    @property
    def is_iterative(self) -> bool:
        return self.state is not None and self.break_even > SOLVES * STEPS_A_SOLVE

    def turn_to_factor(self) -> bool:
        """Returns whether one would fit."""
        if self.break_even < np.inf:
            self.break_even = 0.0
        return not self.break_even
