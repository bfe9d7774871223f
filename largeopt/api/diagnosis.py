"""`convergence_order` and `classify_point`."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from largeopt.api.intake.functions import as_args
from largeopt.api.intake.objective import Functions
from largeopt.api.intake.options import Options, as_number
from largeopt.api.intake.shapes import Shape
from largeopt.api.intake.unknowns import Unknowns
from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.probes import gradient_change
from largeopt.derivatives.hessians import centrally
from largeopt.linalg.arrays import EPS, finite_vector
from largeopt.linalg.krylov.lanczos import Spectrum, lanczos
from largeopt.linalg.operators import row_sizes
from largeopt.typing import OperatorSource, Unchecked, UserFunction

ROUNDED = 100 * EPS  # errors, relative to the largest
NEARLY_LINEAR = 0.2  # An order this near to 1 has the rate of a linear sequence.
FLAT = 1e-10  # eigenvalues, relative to the largest
STATIONARY = 1e-6  # gradients, relative to their change when x changes by its own size


class Order(NamedTuple):
    """eₖ₊₁ ≈ `q_rate`·eₖ^`q_order`, and eₖ ≈ C·`r_rate`ᵏ."""

    q_order: float
    q_rate: float
    r_rate: float


def convergence_order(errors: ArrayLike) -> Order:
    """Estimates how fast a sequence of errors tends to zero.

    It fits lines to the logarithms of the later half, leaving out an end that is lost in rounding.

    Parameters
    ----------
    errors : array_like
        The error of each iterate.

    Returns
    -------
    Order
        It has the `q_order` p and the `q_rate` c of eₖ₊₁ ≈ c·eₖᵖ, and the `r_rate` r of eₖ ≈ C·rᵏ.

    Examples
    --------
    >>> import largeopt as lo
    >>> print(round(lo.convergence_order([1e-1, 1e-2, 1e-4, 1e-8]).q_order, 2))
    2.0
    """
    sizes = np.abs(finite_vector(errors, "errors"))
    sizes = sizes[: np.append(sizes, 0.0).argmin()]
    if sizes.size < 3:
        raise ValueError(
            f"errors must start with at least three that are not zero, got {sizes.size}"
        )
    clear = np.flatnonzero(sizes > ROUNDED * sizes.max())[-1] + 1
    is_low = sizes <= 10 * sizes.min()
    if sizes.min() < ROUNDED and is_low[-3:].all() and (np.diff(sizes[is_low]) >= 0).any():
        clear = min(clear, int(is_low.argmax()))  # They have levelled off.
    logs = np.log(sizes[: max(min(clear, int(sizes.argmin()) + 1), 3)])
    logs = logs[-max(logs.size // 2, 3) :]
    before, after = logs[:-1], logs[1:]
    order = _slope(before, after) if np.ptp(before) else 1.0
    power = 1.0 if abs(order - 1) < NEARLY_LINEAR else order
    q_rate = float(np.exp(np.mean(after - power * before)))
    return Order(order, q_rate, math.exp(_slope(np.arange(logs.size), logs)))


def _slope(x: Unchecked, y: Unchecked) -> float:
    return float(np.cov(x, y)[0, 1] / np.var(x, ddof=1))


class Classification(NamedTuple):
    """`kind` is "minimum", "maximum", "saddle", "degenerate", "not stationary" or "undecided".

    The Hessian has an eigenvalue at or below `lowest`, and one at or above `highest`.
    """

    kind: str
    lowest: float
    highest: float
    gradient_norm: float
    products: int


def classify_point(
    fun: UserFunction,
    x: ArrayLike,
    args: object = (),
    jac: Unchecked = None,
    hess: OperatorSource = None,
    hessp: UserFunction | None = None,
    *,
    gtol: float | None = None,
    maxiter: int = 10_000,
) -> Classification:
    """Tells whether x is a minimum, a maximum or a saddle.

    It takes Lanczos steps, which need only products with the Hessian and a few vectors.

    Parameters
    ----------
    fun, args, jac, hess, hessp
        As for `minimize`.
    x : array_like
        The point.
    gtol : float, optional
        The largest entry of the gradient with which x counts as stationary. By default it does if a
        relative change of 10⁻⁶ in x could explain each entry.
    maxiter : int, optional
        The most products.

    Returns
    -------
    Classification
        Its `kind` is one of these.

        - "minimum" or "maximum": all eigenvalues have one sign. The chance of having missed one is
          about 10⁻⁴.
        - "saddle": both signs were found.
        - "degenerate": no two signs differ, but an eigenvalue cannot be told from zero.
        - "not stationary": the gradient is too large.
        - "undecided": `maxiter` products were too few.

    Examples
    --------
    >>> import largeopt as lo
    >>> lo.classify_point(lambda x: x[0] ** 2 - x[1] ** 2, [0, 0]).kind
    'saddle'
    """
    at, args = finite_vector(x, "x"), as_args(args)
    if at.size == 0:
        raise ValueError("x must have at least one entry")
    unknowns, jac = Unknowns(at, Shape(at)), "3-point" if jac is None else jac
    functions = Functions(fun, jac, hess, hessp, None, args).differentiated(unknowns)
    fixed_steps = Options({"finite_diff_rel_step": EPS ** (1 / 3)} if jac == "3-point" else None)
    space, objective = unknowns.space, functions.objective(unknowns, Limits(), fixed_steps)
    hessian = functions.hessian(objective)
    try:
        point = objective.evaluate(at)
        noise = 0.0 if hessian.is_given else _difference_error(objective, point)
        matrix = hessian.at(point) if hessian.is_given else centrally(hessian.at(point))
        explained = STATIONARY * row_sizes(matrix, np.maximum(np.abs(at), 1.0))
        for spectrum in lanczos(space, matrix, int(as_number(maxiter, "maxiter", 1))):
            if (kind := _kind(spectrum, noise)) != "undecided":
                break
    except EvaluationFailed as failure:
        raise ValueError(f"the function fails at or beside x: {failure}") from None
    (lowest, highest), gradient = spectrum.ritz_values[[0, -1]].tolist(), space.largest(point.g)
    allowed = (
        explained + max(STATIONARY * noise, FLAT * max(-lowest, highest))
        if gtol is None
        else as_number(gtol, "gtol")
    )
    errors = objective.gradient_error(point)
    if (np.abs(point.g) > allowed + (0.0 if errors is None else errors.max())).any():
        kind = "not stationary"
    return Classification(kind, lowest, highest, gradient, spectrum.betas.size)


def _difference_error(objective: Objective, point: Point) -> float:
    """In a product, judged from two lengths of step."""
    space = objective.space
    step = np.sign(space.random(1)) * objective.hessian_steps(point)
    changes = (gradient_change(objective, point, t, step) for t in (1.0, -1.0, 3.0, -3.0))
    a, b, c, d = (change / h for h, change in changes)
    return 5 * space.residual_norm(a + b - c - d) / space.residual_norm(step)


def _kind(spectrum: Spectrum, noise: float) -> str:
    lowest, highest = spectrum.ritz_values[[0, -1]]
    zero = max(FLAT * max(-lowest, highest), noise, math.ulp(0.0))
    if lowest < -zero and highest > zero:
        return "saddle"
    for sign, least, kind in ((1, lowest, "minimum"), (-1, -highest, "maximum")):
        if least > zero and spectrum.lies_to_one_side_of(sign * zero):
            return kind
        if abs(least) <= zero and spectrum.lies_to_one_side_of(-sign * zero):
            return "degenerate"
    return "undecided"
