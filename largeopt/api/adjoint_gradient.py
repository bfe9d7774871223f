"""`adjoint_gradient`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from largeopt.adjoint.model import Model, Stepper, Trajectory, sweep_back
from largeopt.api.intake.assimilation import as_slots
from largeopt.core.settings import as_whole
from largeopt.linalg.arrays import Vector, as_real, as_vector, finite_vector
from largeopt.typing import Unchecked


class AdjointGradient(NamedTuple):
    cost: float
    gradient: Vector  # by x0
    by_parameters: Vector | None  # or by the controls, in their shape
    model_steps: int


def adjoint_gradient(
    model: Model,
    x0: ArrayLike,
    cost: Callable[[int, Vector], Unchecked],
    steps: int,
    *,
    parameters: ArrayLike | None = None,
    controls: ArrayLike | None = None,
    max_states: int | None = None,
) -> AdjointGradient:
    """The sum of a cost over states 0 to `steps`, and its gradients by the discrete adjoint.

    `cost(t, x)` returns that state's term and its gradient, or None. It is called from the last
    state to the first. Each step's p is `parameters`, or else its own row of `controls`. At most
    `max_states` states are stored, and the rest are recomputed by binomial checkpointing.
    """
    start, steps, terms = finite_vector(x0, "x0"), as_whole(steps, "steps", 0), list[float]()
    if parameters is not None and controls is not None:
        raise ValueError("give parameters or controls, not both")
    table = None if parameters is None else finite_vector(parameters, "parameters")[None]
    if controls is not None:
        if (table := as_real(controls, "controls")).shape[:1] != (steps,):
            raise ValueError(
                f"controls must have a row for each of the {steps} steps, got shape {table.shape}"
            )
        table = table.reshape(steps, math.prod(table.shape[1:]))
    rows = np.zeros((1, 0)) if table is None else table
    sums = np.zeros_like(rows)
    stepper = Stepper(model, None if table is None else lambda t: rows[t % len(rows)])

    def forcing(t: int, x: Vector) -> Vector | None:
        if (answer := cost(t, x.copy())) is None:
            return None
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise TypeError("cost must return a pair, the value and the gradient, or None")
        terms.append(float(answer[0]))
        return as_vector(answer[1], "the gradient from cost", x.size)

    def collect(t: int, _: Vector, part: Vector) -> None:
        sums[t % len(sums)] += part

    gradient = sweep_back(
        Trajectory(stepper, start, steps, as_slots(max_states, start)), forcing, collect
    )
    by_p = None if table is None else sums.reshape(-1 if controls is None else np.shape(controls))
    return AdjointGradient(math.fsum(terms), gradient, by_p, stepper.calls["step"])
