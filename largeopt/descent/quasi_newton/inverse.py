"""`hess_inv`: the inverse Hessian with which an L-BFGS run ended."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from largeopt.descent.quasi_newton.pairs import First, Pairs, project
from largeopt.linalg.arrays import Matrix, Vector
from largeopt.linalg.direct.definite import MOST_DENSE, require_small
from largeopt.linalg.operators import DenseOperator, Operator
from largeopt.linalg.spaces.space import Space


class InverseHessian(Operator):
    def __init__(
        self, pairs: Pairs, first: First, gamma: float = 0.0, space: Space | None = None
    ) -> None:
        super().__init__((pairs.S.shape[1], pairs.S.shape[1]))
        self.pairs = replace(pairs, S=pairs.S[: pairs.count], Y=pairs.Y[: pairs.count])
        self.first, self.gamma, self.space = first, gamma, space

    def apply(self, x: Vector, out: Vector) -> None:
        pairs, space = self.pairs, self.space or Space(x.size)
        if pairs.count:
            x = np.require(x, requirements="W")
            minus, _ = pairs.descend(
                space, self.first, x, space.total(project(space, pairs.S, x)), self.gamma
            )
            np.negative(minus, out=out)
        else:
            out[:] = self.first.times(x) if isinstance(self.first, Operator) else x

    def todense(self) -> Matrix:
        return np.column_stack([self.times(unit) for unit in np.eye(self.shape[0])])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        """A script written for SciPy's default method expects an array."""
        require_small(self.shape[0], "As an array, hess_inv would be", "hess_inv @ v")
        return np.asarray(self.todense(), dtype)

    def diagonal(self) -> Vector | None:
        return self.todense().diagonal() if self.shape[0] <= MOST_DENSE else None

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def _adjoint(self) -> Operator:
        return self

    def replaced_by(self, matrix: Matrix) -> "InverseHessian":
        return InverseHessian(replace(self.pairs, count=0), DenseOperator(matrix))

    def as_array_like(self) -> "InverseHessian":
        if self.shape[0] > MOST_DENSE:
            return self
        return ArrayLikeInverse(self.pairs, self.first, self.gamma)


class ArrayLikeInverse(NDArrayOperatorsMixin, InverseHessian):
    """SciPy's default method returns an array. So arithmetic acts on the entries, and the array's
    own methods are there."""

    __hash__ = InverseHessian.__hash__

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **settings: Any) -> Any:
        if any(each is self for each in settings.get("out", ())):  # as in h *= 2
            del settings["out"]
        arrays = [np.asarray(each) if isinstance(each, InverseHessian) else each for each in inputs]
        if any(isinstance(each, LinearOperator) for each in arrays):
            left, right = (aslinearoperator(each) for each in arrays)
            return (
                left + right
                if ufunc is np.add
                else left - right
                if ufunc is np.subtract
                else left.dot(right)
            )
        return getattr(ufunc, method)(*arrays, **settings)

    def __matmul__(self, other: Any) -> Any:
        return self.dot(other)

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def _transpose(self) -> Operator:
        return self
