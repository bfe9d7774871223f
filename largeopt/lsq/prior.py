"""A Gaussian prior on a fit's unknowns, as further residuals after those of the data."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from largeopt.gaussian.low_rank import leading_eigenpairs
from largeopt.gaussian.posterior import Layout, Posterior, laplace
from largeopt.linalg.arrays import Vector, as_real
from largeopt.linalg.composite.normal import Normal
from largeopt.linalg.operators import (
    DenseOperator,
    DiagonalOperator,
    OpaqueOperator,
    Operator,
    as_operator,
    has_entries,
)
from largeopt.linalg.precond.kinds import Preconditioning, Unpreconditioned, UserSupplied
from largeopt.lsq.losses import Terms
from largeopt.typing import SparseMatrix, Unchecked

MOST_DENSE_ENTRIES = 1e7


class Prior:
    """With a `whitening` W = L⁻¹, the unknowns are x and the further residuals W(x − mean).

    Without one the unknowns and those residuals are v, where x = mean + Lv. That takes no inverse,
    and the steps that a fit needs do not then grow with the mesh.
    """

    def __init__(self, mean: Vector, root: Operator, whitening: Operator | None) -> None:
        self.mean, self.root, self.has_control = mean, root, whitening is None
        self.rows = DiagonalOperator(np.ones(root.shape[1])) if whitening is None else whitening
        self.count: int = self.rows.shape[0]
        self.start = np.zeros(self.count) if self.has_control else mean.copy()

    def position(self, u: Vector) -> Vector:
        return self.mean + self.root.times(u) if self.has_control else u

    def residuals(self, fun: Callable[[Vector], Unchecked], u: Vector) -> Vector:
        own = self.rows.times(u - self.start)
        data = as_real(fun(self.position(u)), "the value of fun")
        return data if data.ndim == 0 and not np.isfinite(data) else np.append(data, own)

    def jacobian(self, jac: Callable[[Vector], Unchecked], u: Vector) -> Unchecked:
        data, root = as_operator(jac(self.position(u)), "jac(x)"), self.root
        if data.shape[1] != self.mean.size:
            raise ValueError(f"jac(x) must have {self.mean.size} columns, got shape {data.shape}")
        m, shape = data.shape[0], (data.shape[0] + self.count, u.size)
        if isinstance(data, DenseOperator) and shape[0] * shape[1] <= MOST_DENSE_ENTRIES:
            top = (
                [root.transposed_times(row) for row in data.matrix]
                if self.has_control
                else data.matrix
            )
            return np.vstack([top, self.rows @ np.eye(u.size)])
        if has_entries(data) and not self.has_control and self.rows.entries() is not None:
            return sp.vstack([data.entries(), self.rows.entries()], format="csr")

        def product(p: Vector) -> Vector:
            return np.append(
                data.times(root.times(p) if self.has_control else p), self.rows.times(p)
            )

        def transposed(y: Vector) -> Vector:
            pull = data.transposed_times(y[:m])
            pull = root.transposed_times(pull) if self.has_control else pull
            return pull + self.rows.transposed_times(y[m:])

        return OpaqueOperator(shape, "jac(x)", product, transposed)

    def preconditioning(self) -> Preconditioning:
        """For an operator. With the covariance, CG sees only what the data add."""
        if self.has_control:
            return Unpreconditioned()
        root, shape = self.root, (self.mean.size, self.mean.size)
        covariance = OpaqueOperator(shape, "prior", lambda g: root.times(root.transposed_times(g)))
        return UserSupplied(lambda _: covariance)

    def pattern(self, data: SparseMatrix) -> SparseMatrix:
        if (entries := self.rows.entries()) is None:
            raise ValueError("jac_sparsity needs a prior whose inverse is sparse")
        return sp.vstack([data, entries], format="csr")

    def terms(self, of_data: Callable[[Vector], Terms], r: Vector) -> Terms:
        """A robust loss is for the data alone."""
        (cost, *weights), own = of_data(r[: -self.count]), r[-self.count :]
        return Terms(
            cost + float(own @ own) / 2, *(np.append(w, np.ones(own.size)) for w in weights)
        )

    def of_data(self, jacobian: Unchecked) -> Unchecked:
        if not hasattr(jacobian, "matvec"):
            return jacobian[: -self.count]
        return OpaqueOperator(
            (jacobian.shape[0] - self.count, jacobian.shape[1]),
            "jac(x)",
            lambda p: jacobian.matvec(p)[: -self.count],
            lambda y: jacobian.rmatvec(np.append(y, np.zeros(self.count))),
        )

    def posterior(self, x: Vector, jacobian: Unchecked, layout: Layout) -> Posterior:
        """From the Jacobian of the data by the unknowns."""
        hessian = Normal(as_operator(jacobian, "jac"), None)
        if self.has_control:
            return Posterior(x, self.root, leading_eigenpairs(hessian), layout)
        return laplace(x, self.root, hessian.times, layout)
