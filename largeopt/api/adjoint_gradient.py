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
    """Gives the sum of a cost along a trajectory, and its gradient by the model's adjoint.

    Parameters
    ----------
    model : Model
        It takes the steps.
    x0 : array_like
        State 0.
    cost : callable
        `cost(t, x)` returns that state's term and its gradient, or None. It is called from the last
        state to the first.
    steps : int
        The number of the last state.
    parameters : array_like, optional
        The p that every step takes.
    controls : array_like, optional
        In place of that, a row p for each step.
    max_states : int, optional
        The most states to store. The rest are recomputed by binomial checkpointing, which takes the
        fewest steps possible: 2,750 for 1,000 steps with 20 states.

    Returns
    -------
    AdjointGradient
        It has the `cost`, its `gradient` by x0, its gradient `by_parameters` in their shape or that
        of the controls, and the count of `model_steps`.

    Examples
    --------
    >>> import largeopt as lo
    >>> double = lo.Model(lambda t, x: 2 * x, adjoint=lambda t, x, a: 2 * a)
    >>> found = lo.adjoint_gradient(double, [1.0], lambda t, x: (x[0], [1.0]), steps=2)
    >>> print(found.cost, found.gradient)
    7.0 [7.]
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
