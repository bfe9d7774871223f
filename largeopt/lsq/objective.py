"""A sum of squares as an objective, with the promises that `Objective` makes about the function."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.saving.snapshot import Unsuited
from largeopt.derivatives.differences import DifferencedJacobian
from largeopt.linalg.arrays import EPS, Vector, as_real, as_vector, inner
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.distributed.matrix import as_distributed
from largeopt.linalg.operators import (
    DenseOperator,
    OpaqueOperator,
    Operator,
    SparseOperator,
    as_operator,
)
from largeopt.linalg.spaces.box import Box
from largeopt.linalg.spaces.space import Space
from largeopt.linalg.sparse.jacobian import ColumnJacobian, Layout, SparseJacobian
from largeopt.lsq.losses import Terms
from largeopt.typing import Fields, Unchecked

LONGEST_STEP = 1e-4  # of a difference of gradients: what it may change of the residuals' terms


class Residuals(NamedTuple):
    """The details of a trial."""

    values: Vector
    terms: Terms | None  # with a robust loss


class Linearization(NamedTuple):
    """The details of a point."""

    residuals: Residuals
    normal: Normal  # Gauss and Newton's Hessian
    # The length of each column of J. Of an operator only a typical one is known.
    lengths: Vector
    size: float  # ‖r‖. A robust loss weights both this and the lengths.
    terms_size: float  # of the terms whose differences are the residuals


def nonzero(lengths: Vector) -> Vector:
    return np.where(lengths > 0, lengths, lengths.max(initial=0.0) or 1.0)


def scaled_norm(space: Space, gradient: Vector, lengths: Vector) -> float:
    """The norm that the gradient would have if each column of J had length 1."""
    return math.sqrt(space.squares(gradient / nonzero(lengths)))


class SumOfSquares(Objective):
    """f = ½ Σ ρ(r²). As in SciPy, `nfev` leaves out the calls that are made for differences."""

    gradient_is_dear = True
    picks_columns = False  # Whether the method does, so that a Jacobian by columns stays so.
    is_linear = False  # If it is, the Jacobian is taken in only once.
    saved = Objective.saved | {"differences": "source", "terms_size": "_terms_size"}
    is_given, evaluations = True, 0  # It is its own `Hessian`, which takes no call of the user's.

    def __init__(
        self,
        fun: Callable[[Any], Unchecked],
        jac: Callable[[Vector], Unchecked] | DifferencedJacobian,
        loss: Callable[[Vector], Terms] | None,
        space: Space,
        limits: Limits,
        box: Box | None,
    ) -> None:
        super().__init__(fun, None, space, limits, box)
        self.source, self.loss = jac, loss
        self._layout: Layout | None = None
        self.suspect = "the Jacobian for a wrong sign, factor or term"
        if isinstance(jac, DifferencedJacobian):
            self.is_differenced = jac.must_feel_each = True
            self.precision = EPS if jac.scheme == "cs" else EPS ** (2 / 3)
            self.suspect = None if jac.pattern is None else "jac_sparsity for missing entries"
        self._count: int | None = None  # of the residuals
        self._terms_size = 0.0
        self._constant: Operator | None = None

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        with self.calls.failing_as_one():
            r = self._finite(self.calls.counted(self.fun, copy))
            terms = self.loss(r) if self.loss else None
            f, count = self.space.total((terms.cost if terms else inner(r, r) / 2, r.size))
        if count == 0:
            raise ValueError("fun must return at least one residual")
        if not math.isfinite(f):
            raise self.calls.failure("the cost is not finite")
        return Trial(x, f, None, Residuals(r, terms))

    def differentiate(self, trial: Trial) -> Point:
        r, terms = residuals = trial.details
        with self.calls.failing_as_one():
            normal = Normal(self._jacobian(trial.x, r), terms and terms.weights)
            pull = normal.weighted(r)
            g = self.calls.finite_gradient(normal.jacobian.transposed_times(pull), "Jᵀr")
            lengths, size = self._lengths(normal, g), math.sqrt(self.space.total(inner(r, pull)))
        if terms:
            projected = g if self.box is None else self.box.projected(trial.x, g)
            slope = scaled_norm(self.space, projected, lengths) / (size or 1.0)
            normal = Normal(normal.jacobian, _curvatures(terms, slope))
        self._terms_size = math.sqrt(self.space.squares(lengths * trial.x))
        details = Linearization(residuals, normal, lengths, size, self._terms_size)
        return super().differentiate(Trial(trial.x, trial.f, g, details))

    def at(self, point: Point) -> Normal:
        normal: Normal = point.details.normal
        return normal

    def slope_at(self, near: Trial, point: Point, direction: Vector) -> float:
        """It comes from the model, which saves a Jacobian."""
        return self.space.dot(point.g + self.at(point).times(near.x - point.x), direction)

    def rounding(self, f: float) -> float:
        """A residual is a difference of terms that may be far larger than itself."""
        return super().rounding(f) + 2 * EPS * self._terms_size * math.sqrt(2 * abs(f))

    def hessian_steps(self, point: Point) -> Vector:
        if isinstance(self.source, DifferencedJacobian):
            # Along a linear unknown J allows any step, but its products with the others do not.
            sizes = np.maximum(point.details.terms_size, point.details.size) / nonzero(
                point.details.lengths
            )
            steps = self.source.steps(point.x, "3-point")
            return np.minimum(steps, LONGEST_STEP * sizes) if sizes.all() else steps
        return super().hessian_steps(point)

    def sharpen(self, point: Point) -> Point | None:
        if not (isinstance(self.source, DifferencedJacobian) and self.source.sharpen(point.x)):
            return None
        try:
            return self.differentiate(Trial(point.x, point.f, None, point.details.residuals))
        except EvaluationFailed:
            return None

    def report(self, point: Point) -> Fields:
        fields = super().report(point)
        fields |= {"cost": point.f, "grad": fields["jac"], "fun": None, "jac": None}
        if point.details is not None:
            r, terms = point.details.residuals
            fields |= {"fun": r.copy(), "jac": _as_reported(self.at(point).jacobian, terms)}
        active = np.zeros(point.x.size, int)
        if self.box is not None:
            active[point.x >= self.box.upper], active[point.x <= self.box.lower] = 1, -1
        return fields | {"active_mask": active}

    def saved_details(self, point: Point) -> Any:
        """A Jacobian by differences is too dear to take again."""
        (r, _), normal, *sizes = point.details
        entries = None
        if self.is_differenced:
            matrix = normal.jacobian.matrix
            entries = (
                [matrix.data, matrix.indices, matrix.indptr] if sp.issparse(matrix) else matrix
            )
        return {"residuals": r, "weights": normal.weights, "sizes": sizes, "jacobian": entries}

    def restored_details(self, point: Point) -> Any:
        r, entries = point.details["residuals"], point.details["jacobian"]
        if r.size != self._count or (point.details["weights"] is None) != (self.loss is None):
            raise Unsuited
        if entries is None:
            jacobian = self._jacobian(point.x, r)
        elif isinstance(entries, list):
            jacobian = self._sparse(sp.csr_array(tuple(entries), (r.size, point.x.size)))
        else:
            jacobian = DenseOperator(entries)
        residuals = Residuals(r, self.loss(r) if self.loss else None)
        return Linearization(
            residuals, Normal(jacobian, point.details["weights"]), *point.details["sizes"]
        )

    def _finite(self, answer: object) -> Vector:
        r = as_real(answer, "the value of fun")
        is_lone_failure = r.ndim == 0 and not np.isfinite(r)
        r = as_vector(r, "the value of fun", None if is_lone_failure else self._count).copy()
        if not (finite := np.isfinite(r)).all():
            raise self.calls.failure(f"residual {finite.argmin()} is {r[finite.argmin()]}")
        self._count = r.size
        return r

    def _nearby(self, x: Any) -> Any:
        """The residuals at a point of a difference."""
        self.calls.limits.check_time()
        if x.dtype.kind != "c":
            return self._finite(self.calls.uncounted(self.fun, self.calls.first_visit(x)))
        answer = np.ravel(self.calls.uncounted(self.fun, x))
        if answer.dtype.kind != "c":
            raise TypeError('with jac="cs", fun must return complex values for a complex x')
        return answer

    def _jacobian(self, x: Vector, r: Vector) -> Operator:
        """Our own copy, since the user may fill the same matrix again."""
        self.calls.njev += 1
        jacobian = self._constant or self._new_jacobian(x, r)
        self._constant = jacobian if self.is_linear else None
        return jacobian

    def _new_jacobian(self, x: Vector, r: Vector) -> Operator:
        if isinstance(self.source, DifferencedJacobian):
            matrix = self.source.at(self._nearby, x, r)
            return self._sparse(matrix) if sp.issparse(matrix) else DenseOperator(matrix)
        answer, shape = self.calls.uncounted(self.source, x.copy()), (r.size, x.size)
        if self.space.ranks.is_shared:
            return as_distributed(answer, "jac(x)", r.size, self.space)
        if isinstance(answer, np.ndarray | list | tuple) and 1 in shape:
            answer = as_vector(answer, "jac(x)", max(shape)).reshape(shape)
        if (
            self.picks_columns
            and getattr(answer, "format", None) == "csc"
            and answer.shape == shape
        ):
            return ColumnJacobian(sp.csc_array(answer, dtype=float, copy=not self.is_linear))
        jacobian = as_operator(answer, "jac(x)", shape)
        if isinstance(jacobian, SparseOperator):
            return self._sparse(jacobian.matrix)
        return (
            DenseOperator(jacobian.matrix.copy())
            if isinstance(jacobian, DenseOperator)
            else jacobian
        )

    def _sparse(self, matrix: Any) -> Operator:
        jacobian = SparseJacobian(matrix, self._layout)
        self._layout = jacobian.layout
        return jacobian

    def _lengths(self, normal: Normal, g: Vector) -> Vector:
        squares = normal.diagonal()
        if squares is None:
            direction = g / (self.space.largest(g) or 1.0)
            curvature = self.space.total(normal.curvature(direction))
            squares = np.full(g.size, curvature / (self.space.squares(direction) or 1.0))
        if not np.isfinite(squares).all():
            raise self.calls.failure("the Jacobian is not finite")
        return np.sqrt(squares)


def _curvatures(terms: Terms, slope: float) -> Vector:
    """Far away, the weights of reweighted least squares are the safer model. Close by, the true
    curvatures are the quicker. `slope` goes from about 1 to 0 between the two."""
    return np.maximum(terms.curvatures, min(max(slope, 1e-6), 1.0) * np.abs(terms.weights))


def _as_reported(jacobian: Operator, terms: Terms | None) -> Any:
    """As in SciPy, the rows are scaled so that JᵀJ approximates the Hessian of the cost."""
    matrix = getattr(jacobian, "matrix", None)
    if terms is None:
        return jacobian if matrix is None else matrix
    scale = np.sqrt(np.maximum(terms.curvatures, EPS))
    if matrix is not None:
        return sp.diags_array(scale) @ matrix
    return OpaqueOperator(
        jacobian.shape,
        "jac(x)",
        lambda x: scale * jacobian.times(x),
        lambda y: jacobian.transposed_times(scale * y),
    )
