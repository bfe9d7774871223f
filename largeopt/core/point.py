"""What an evaluation gives, and how it can fail."""

import math
from typing import Any, NamedTuple

from largeopt.linalg.arrays import Vector


class EvaluationFailed(Exception):
    """Raise this from your function where it has no value. The solver then takes a shorter step.

    Examples
    --------
    >>> import math
    >>> import largeopt as lo
    >>> def cost(x):
    ...     if x[0] <= 0:
    ...         raise lo.EvaluationFailed
    ...     return x[0] - math.log(x[0])
    >>> print(lo.minimize(cost, [30.0]).x.round(4))
    [1.]
    """


class Revisited(EvaluationFailed):
    """The point has been evaluated before, as when a step is lost in rounding or clipped."""

    def __init__(self, f: float = math.nan) -> None:
        super().__init__()
        self.f = f  # what it gave then, if that is known


class Point(NamedTuple):
    """x with its value and gradient. Nobody writes to these arrays."""

    x: Vector
    f: float
    g: Vector
    serial: int  # Tells this gradient from every other of the run.
    projected: Vector  # g, with zero where a bound holds x
    details: Any = None  # whatever else the objective has worked out here


class Trial(NamedTuple):
    """x with its value. The gradient is there only if it came with the value."""

    x: Vector
    f: float
    g: Vector | None
    details: Any = None
