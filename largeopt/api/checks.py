"""`check_derivatives`."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from largeopt.adjoint.model import Model, Stepper
from largeopt.api.intake.functions import as_args, with_args
from largeopt.api.intake.shapes import Shape
from largeopt.core.point import EvaluationFailed
from largeopt.derivatives.checks import (
    Finding,
    Map,
    dot_product_test,
    evened,
    random_along,
    sizes_of,
    taylor_test,
)
from largeopt.linalg.arrays import Vector, as_real, as_vector, finite_vector
from largeopt.linalg.operators import OpaqueOperator, as_operator, is_operator
from largeopt.typing import OperatorSource, Unchecked, UserFunction


@dataclass(frozen=True, repr=False)
class DerivativeCheck:
    """It is true if every derivative was confirmed, and prints a line for each."""

    findings: tuple[Finding, ...]

    @property
    def success(self) -> bool:
        return all(finding.verdict == "correct" for finding in self.findings)

    @property
    def message(self) -> str:
        return "\n".join(map(str, self.findings))

    def __bool__(self) -> bool:
        return self.success

    def __repr__(self) -> str:
        return self.message


def check_derivatives(
    fun: UserFunction | Model,
    x: ArrayLike,
    jac: Unchecked = None,
    hess: OperatorSource = None,
    hessp: UserFunction | None = None,
    args: object = (),
    *,
    steps: int = 1,
    parameters: ArrayLike | None = None,
) -> DerivativeCheck:
    """Checks hand-written derivatives, and says where a wrong one is wrong.

    Taylor's test compares a derivative with differences along a random direction. The dot-product
    test compares w·Tv with v·Tᵀw. A right derivative takes a few evaluations at any size, and a
    wrong one about 2·log₂n more.

    Parameters
    ----------
    fun : callable or Model
        An objective, a function that returns a vector, or a `Model`, whose tangent and adjoint are
        then checked.
    x : array_like
        A typical point. Each entry is moved in proportion to its size, so avoid tiny entries, and
        points where a term vanishes.
    jac, hess, hessp, args : optional
        As for the solvers. The `rmatvec` of a Jacobian that is an operator is checked too.
    steps : int, optional
        Over how many steps from x a model is checked.
    parameters : array_like, optional
        The model's parameters, if it has any.

    Returns
    -------
    DerivativeCheck
        It is true if all were confirmed, and prints a line for each of its `findings`. A finding
        has a `name`, a relative `error` and a `verdict`. That is "correct", "wrong", or "unsure" if
        noise drowns the differences. A wrong one has the `row` and `column` of an entry that is to
        blame, and its `factor`.

    Examples
    --------
    >>> import largeopt as lo
    >>> import numpy as np
    >>> check = lo.check_derivatives(lambda x: np.sum(x**3), [1.0, 2.0], jac=lambda x: x**2)
    >>> bool(check), check.findings[0].verdict
    (False, 'wrong')
    """
    shape = Shape(x, "x")
    at, args = finite_vector(shape.flat(x), "x"), as_args(args)
    if not isinstance(fun, Model):
        fun, jac = shape.function(fun, shape.with_flat_gradient), shape.function(jac, shape.matrix)
        hess, hessp = shape.function(hess, shape.matrix), shape.function(hessp, shape.flat, 2)
    try:
        with np.errstate(all="ignore"):
            if isinstance(fun, Model):
                p = None if parameters is None else finite_vector(parameters, "parameters")
                return DerivativeCheck(_of_model(fun, at, steps, p))
            return DerivativeCheck(
                tuple(_of_function(with_args(fun, "fun", args), at, jac, hess, hessp, args))
            )
    except EvaluationFailed as failure:
        raise ValueError(f"the function fails at or beside x: {failure}") from None


def _safe(function: Callable[[Vector], Unchecked], name: str) -> Map:
    def call(x: Vector) -> Vector:
        values = np.array(as_real(function(x.copy()), name)).ravel()
        if not np.isfinite(values).all():
            raise EvaluationFailed(f"{name} is not finite")
        return values

    return call


def _of_gradient(name: str, value: Map, gradient: Vector, x: Vector) -> Finding:
    sizes = sizes_of(x)
    directions = [random_along(sizes, 0), random_along(evened(sizes, gradient), 1)]
    return taylor_test(
        name, value, lambda v: np.atleast_1d(v @ np.where(v != 0, gradient, 0)), x, directions
    )


def _evened_for(transposed: Map, rows: int, x: Vector) -> Vector:
    """A direction in which the columns count alike, if the transpose is there to tell."""
    try:
        slopes = transposed(random_along(np.ones(rows), 2))
    except TypeError:
        slopes = np.zeros(x.size)
    return random_along(evened(sizes_of(x), slopes), 1)


def _of_function(
    fun: UserFunction,
    x: Vector,
    jac: Unchecked,
    hess: Unchecked,
    hessp: Unchecked,
    args: tuple[Unchecked, ...],
) -> Iterator[Finding]:
    if jac is None or isinstance(jac, str) or jac is False:
        raise TypeError("jac must be a function, a matrix or True, or there is nothing to check")
    value = _safe((lambda x: fun(x)[0]) if jac is True else fun, "the value of fun")
    first: Callable[[Vector], Unchecked] = (
        (lambda x: fun(x)[1])
        if jac is True
        else (lambda _: jac)
        if is_operator(jac)
        else with_args(jac, "jac", args)
    )
    m, given, directions = value(x).size, first(x.copy()), [random_along(sizes_of(x), 0)]
    if m > 1 or hasattr(given, "matvec") or hasattr(given, "tocsr"):
        given = np.reshape(given, (m, 1)) if x.size == 1 and np.ndim(given) == 1 else given
        jacobian = as_operator(
            given.copy() if hasattr(given, "copy") else given, "jac(x)", (m, x.size)
        )
        if hess is not None or hessp is not None:
            raise ValueError("hess and hessp can be checked only if fun returns one number")
        directions.append(_evened_for(jacobian.transposed_times, m, x))
        yield (forward := taylor_test("Jacobian", value, jacobian.times, x, directions))
        if isinstance(jacobian, OpaqueOperator) and forward.verdict != "wrong":
            yield dot_product_test(
                "Jacobian's rmatvec", jacobian.times, jacobian.transposed_times, sizes_of(x)
            )
        return
    yield (
        slope := _of_gradient("gradient", value, as_vector(given, "the gradient", x.size).copy(), x)
    )
    products: dict[str, Map] = {}
    if hess is not None:
        matrix = hess if is_operator(hess) else with_args(hess, "hess", args)(x.copy())
        products["Hessian"] = as_operator(matrix, "hess(x)", (x.size, x.size)).times
    if hessp is not None:
        times = with_args(hessp, "hessp", args)
        products["Hessian product"] = OpaqueOperator(
            (x.size, x.size), "hessp", lambda p: times(x.copy(), p)
        ).times
    for name, product in products.items():
        if slope.verdict != "wrong":  # It could only be compared with a wrong gradient.
            both = [*directions, _evened_for(product, x.size, x)]
            yield taylor_test(name, _safe(first, "the gradient"), product, x, both)


def _of_model(model: Model, x: Vector, steps: int, p: Vector | None) -> tuple[Finding, ...]:
    """For each derivative, the first finding that is not "correct", or else the last."""
    kept: dict[int, Finding] = {}
    for t in range(max(steps, 1)):
        for k, finding in enumerate(_of_step(model, t, x, p)):
            if k not in kept or kept[k].verdict == "correct":
                suffix = "" if finding.verdict == "correct" else f" at step {t}"
                kept[k] = finding._replace(name=finding.name + suffix)
        x = _stepper(model, p).step(t, x)
    return tuple(kept.values())


def _stepper(model: Model, p: Vector | None) -> Stepper:
    return Stepper(model, None if p is None else lambda _: p)


def _of_step(model: Model, t: int, x: Vector, p: Vector | None) -> Iterator[Finding]:
    stepper, sizes, is_sound = _stepper(model, p), sizes_of(x), False
    step, tangent = partial(stepper.step, t), partial(stepper.tangent, t, x)
    if model.tangent is not None:
        yield (forward := taylor_test("tangent", step, tangent, x, [random_along(sizes, 0)]))
        is_sound = forward.verdict == "correct"
    after = step(x)
    w = random_along(1 / np.maximum(np.abs(after), np.median(sizes_of(after))), 4)
    by_x, by_p = stepper.adjoint(t, x, w)
    if is_sound:
        yield dot_product_test("adjoint", tangent, lambda a: stepper.adjoint(t, x, a)[0], sizes)
    else:
        yield _of_gradient("adjoint", lambda x: np.atleast_1d(w @ step(x)), by_x, x)
    if p is not None and model.tangent is not None and stepper.takes_dp:
        yield taylor_test(
            "tangent's part for p",
            lambda p: _stepper(model, p).step(t, x),
            partial(stepper.tangent, t, x, 0 * x),
            p,
            [random_along(sizes_of(p), 0)],
        )
    if p is not None:
        yield _of_gradient(
            "adjoint's part for p",
            lambda p: np.atleast_1d(w @ _stepper(model, p).step(t, x)),
            by_p,
            p,
        )
