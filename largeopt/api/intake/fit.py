"""The functions of `least_squares`, in the flat and real unknowns that its methods work on."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from largeopt.api.intake.complex_fit import RealForm
from largeopt.api.intake.functions import as_jacobian, as_pattern, unpacked, with_args
from largeopt.api.intake.shapes import Shape, raveled
from largeopt.api.intake.unknowns import Unknowns
from largeopt.core.limits import Limits
from largeopt.core.point import Point
from largeopt.core.result import Result
from largeopt.derivatives.automatic import differentiated, is_automatic
from largeopt.derivatives.differences import DifferencedJacobian
from largeopt.gaussian.posterior import Posterior
from largeopt.gaussian.roots import INVERTIBLE, as_root, inverse_of, on_both_parts
from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.composite.complex_parts import from_parts
from largeopt.linalg.operators import DiagonalOperator, is_operator, row_sizes
from largeopt.linalg.spaces.ranks import Ranks
from largeopt.lsq.losses import Loss, Terms
from largeopt.lsq.objective import SumOfSquares
from largeopt.lsq.prior import Prior
from largeopt.lsq.uncertainty import MOST_ERRORS, FitPosterior
from largeopt.typing import Fields, Unchecked


def as_prior(prior: Unchecked, shape: Shape, x0: object, on_x: dict[str, bool]) -> Prior | None:
    """`on_x` says which of the arguments that speak of x itself were given."""
    if prior is None:
        return None
    if shape.parts == 2 and (hasattr(prior, "matvec") or np.shape(prior) not in ((), shape.shape)):
        root = on_both_parts(as_root(prior, "prior", shape.size // 2))
    else:
        root = as_root(
            prior if hasattr(prior, "matvec") else shape.flat(prior), "prior", shape.size
        )
    given = [name for name, is_given in on_x.items() if is_given]
    whitening = inverse_of(root) if given or isinstance(root, DiagonalOperator) else None
    if given and whitening is None:
        raise ValueError(
            f"with {given[0]}, prior must have an inverse: {INVERTIBLE}. "
            "fourdvar takes any prior with bounds"
        )
    return Prior(shape.start(x0), root, whitening)


def as_error_indices(wanted: Unchecked, shape: Shape, has_prior: bool) -> Indices | None:
    size = shape.size
    if isinstance(wanted, bool | np.bool_ | None):
        if wanted and size > MOST_ERRORS and not has_prior:
            raise ValueError(
                f"past {MOST_ERRORS:,} unknowns each standard error costs a solve. Pass the "
                "indices of those that you want as standard_errors"
            )
        return np.arange(size) if wanted else None
    try:
        places = np.arange(size).reshape(shape.parts, -1)
        return np.ravel(places[:, wanted if np.ndim(wanted) == 0 else list(wanted)])
    except IndexError as error:
        raise ValueError(f"standard_errors must be True or indices into x: {error}") from None


class Derivatives(NamedTuple):
    jac: Unchecked
    sparsity: Unchecked
    step: Unchecked


class Fit:
    def __init__(self, shape: Shape, prior: Prior | None, given: Derivatives) -> None:
        self.shape, self.prior, self.given = shape, prior, given
        self.form = RealForm(shape, given.jac)
        self.is_linear = is_operator(given.jac) and not isinstance(given.jac, str | bool | None)

    def unknowns(
        self, x0: object, sides: tuple[Vector, Vector], metric: object, ranks: Ranks
    ) -> Unknowns:
        if self.prior and self.prior.has_control:
            return Unknowns(self.prior.start, Shape(self.prior.start))
        unknowns = Unknowns(x0, self.shape, metric, ranks)
        unknowns.bound(*sides)
        return unknowns

    def objective(
        self,
        fun: Unchecked,
        args: object,
        kwargs: Mapping[str, Unchecked] | None,
        loss: Loss | None,
        unknowns: Unknowns,
        limits: Limits,
    ) -> SumOfSquares:
        shape, form, prior, (jac, sparsity, step) = self.shape, self.form, self.prior, self.given
        bind = partial(with_args, args=unpacked(args), kwargs=kwargs)
        users, pattern = (
            bind(shape.function(fun, raveled), "fun"),
            as_pattern(sparsity, "jac_sparsity"),
        )

        def residuals(x: Vector) -> Unchecked:
            is_first, r = form.is_complex is None, form.residuals(users(x))
            if is_first and pattern is not None:  # Its real form depends on that of r.
                if derived:
                    derived.pattern = form.pattern(pattern)
                elif isinstance(source, DifferencedJacobian):
                    source.pattern = (
                        prior.pattern(form.pattern(pattern)) if prior else form.pattern(pattern)
                    )
            return r

        values: Callable[[Vector], Unchecked] = residuals
        start, box, derived = unknowns.start, unknowns.box, None
        if is_automatic(jac):
            derived = differentiated(jac, residuals, "fun", pattern, box)
            values, jac = derived.values, derived.jacobian
        elif not isinstance(jac, str | bool | None):
            jac = self._jacobian(jac, bind)
        if prior is not None:
            values = partial(prior.residuals, values)
            jac = partial(prior.jacobian, jac) if callable(jac) else jac
        source = as_jacobian(
            jac, pattern, shape.flat(step), partial(with_args, args=()), start, box
        )
        terms = partial(self._terms, loss) if loss else None
        return SumOfSquares(values, source, terms, unknowns.space, limits, box)

    def _jacobian(
        self, jac: Unchecked, bind: Callable[..., Unchecked]
    ) -> Callable[[Vector], Unchecked]:
        if is_operator(jac):
            constant = cache(lambda: self.form.jacobian(jac))
            return lambda _: constant()
        users = bind(self.shape.function(jac, self.shape.matrix), "jac")
        return lambda x: self.form.jacobian(users(x))

    def _terms(self, loss: Loss, r: Vector) -> Terms:
        of_data = partial(self.form.terms, loss)
        return self.prior.terms(of_data, r) if self.prior else of_data(r)

    def position(self, point: Point) -> Vector:
        return self.prior.position(point.x.copy()) if self.prior else point.x.copy()

    def described(self, point: Point) -> Fields:
        r = point.details.residuals.values[: -self.prior.count if self.prior else None]
        return {"fun": self.form.shown_residuals(r.copy()), "cost": point.f, "grad": point.g.copy()}

    def finished(self, result: Result, wants_posterior: bool, errors: Indices | None) -> Result:
        """In the user's terms."""
        if self.prior is not None:
            self._without_prior(result, self.prior)
        if errors is not None:
            result.standard_errors = np.full(errors.size, np.nan)
        if (wants_posterior or errors is not None) and result.jac is not None:
            posterior = self._posterior(result)
            result.update({"posterior": posterior} if wants_posterior else {})
            if errors is not None:
                result.standard_errors = np.sqrt(posterior.variances_at(errors))
        if errors is not None and self.shape.parts == 2 and errors.size < self.shape.size:
            result.standard_errors = from_parts(result.standard_errors)
        result.fun = self.form.shown_residuals(result.fun)
        result.jac = self.form.shown_jacobian(result.jac)
        like_x = "x", "error", "grad", "active_mask", "bound_multipliers", "standard_errors"
        self.shape.fields(result, *like_x)
        result.active_mask = result.active_mask.real.astype(int)
        return result

    def _without_prior(self, result: Result, prior: Prior) -> None:
        if result.fun is not None:
            own = result.fun[-prior.count :]
            result.update(fun=result.fun[: -prior.count], jac=prior.of_data(result.jac))
            result.prior_cost = float(own @ own) / 2
        if prior.has_control:
            result.update(control=result.x, x=prior.position(result.x))
            result.active_mask = np.zeros(result.x.size, int)
            is_known = not np.isnan(result.error).any()
            result.error = row_sizes(prior.root, result.error) if is_known else np.nan * result.x

    def _posterior(self, result: Result) -> Posterior:
        if self.prior is not None:
            return self.prior.posterior(result.x.copy(), result.jac, self.shape)
        jac = self.given.jac
        is_differenced = isinstance(jac, str | None) and not is_automatic(jac)
        return FitPosterior(result, is_differenced, self.shape)
