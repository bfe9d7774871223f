"""The intake for the function that `minimize` is given, and for its derivatives."""

from typing import NamedTuple

import numpy as np

from largeopt.api.intake.functions import Arguments, as_difference_step, with_args
from largeopt.api.intake.options import Options
from largeopt.api.intake.shapes import Shape
from largeopt.api.intake.unknowns import Unknowns
from largeopt.core.distributed import SharedObjective
from largeopt.core.limits import Limits
from largeopt.core.objective import Objective
from largeopt.core.problem import Hessian
from largeopt.derivatives.automatic import LIBRARIES, differentiated, is_automatic
from largeopt.derivatives.automatic.differentiated import MOST_DENSE_COLUMNS
from largeopt.derivatives.differences import SCHEMES, Differences
from largeopt.derivatives.gradients import DifferencedObjective
from largeopt.derivatives.hessians import (
    ColoredHessian,
    DifferencedProducts,
    HessianMatrix,
    HessianProducts,
)
from largeopt.linalg.operators import as_operator, is_operator
from largeopt.linalg.sparse.matrices import as_csr
from largeopt.typing import Unchecked


class Functions(NamedTuple):
    fun: Unchecked
    jac: Unchecked
    hess: Unchecked
    hessp: Unchecked
    sparsity: Unchecked
    args: Arguments

    @property
    def has_hessian(self) -> bool:
        return any(each is not None for each in (self.hess, self.hessp, self.sparsity))

    def is_hessian_optional(self, size: int) -> bool:
        """Whether it comes unasked with automatic derivatives, and only as an operator."""
        return is_automatic(self.jac) and not self.has_hessian and size > MOST_DENSE_COLUMNS

    def flattened(self, shape: Shape) -> "Functions":
        return self._replace(
            fun=shape.function(self.fun, shape.with_flat_gradient),
            jac=shape.function(self.jac, shape.flat),
            hess=shape.function(self.hess, shape.matrix),
            hessp=shape.function(self.hessp, shape.flat, vectors=2),
        )

    def differentiated(self, unknowns: Unknowns, is_constrained: bool = False) -> "Functions":
        """With automatic derivatives, if they were asked for, where the user has none."""
        if not is_automatic(self.jac):
            return self
        fun = with_args(self.fun, "fun", self.args)
        derived = differentiated(self.jac, fun, "fun", box=unknowns.box)
        hess, hessp = (None if is_automatic(given) else given for given in (self.hess, self.hessp))
        if hess is None and hessp is None:
            if not is_constrained or self.sparsity is not None:
                hessp = lambda x, p, *_: derived.hessp(x, p)  # noqa: E731
            else:
                hess = lambda x, *_: derived.hessian(x)  # noqa: E731
        return self._replace(
            fun=lambda x, *_: derived.value_and_gradient(x), jac=True, hess=hess, hessp=hessp
        )

    def objective(self, unknowns: Unknowns, limits: Limits, options: Options) -> Objective:
        space, box, jac = unknowns.space, unknowns.box, self.jac
        value = with_args(self.fun, "fun", self.args)
        steps = [
            as_difference_step(options.raw(key), f'options["{key}"]', space.size)
            for key in ("eps", "finite_diff_rel_step")
        ]
        exact = SharedObjective if space.ranks.is_shared else Objective
        if callable(jac):
            return exact(value, with_args(jac, "jac", self.args), space, limits, box)
        if isinstance(jac, bool | np.bool_ | None):
            if jac:
                return exact(value, None, space, limits, box)
            jac = "2-point"
        if not (isinstance(jac, str) and jac in SCHEMES):
            schemes = ", ".join(f'"{scheme}"' for scheme in (*SCHEMES, *LIBRARIES))
            raise ValueError(f"jac must be a function, True, None or one of {schemes}; got {jac!r}")
        return DifferencedObjective(
            value, Differences(jac, *steps), unknowns.start, space, limits, box
        )

    def hessian(self, objective: Objective) -> Hessian:
        """As in SciPy, `hess` wins over `hessp`."""
        _, _, hess, hessp, sparsity, args = self
        shape = objective.space.size, objective.space.size
        if isinstance(hess, str):
            if hess not in SCHEMES:
                raise ValueError(f'hess must be a function, a matrix or "2-point"; got {hess!r}')
        elif hess is not None:
            if not is_operator(hess):
                return HessianMatrix(with_args(hess, "hess", args), space=objective.space)
            if objective.space.ranks.is_shared:
                return HessianMatrix(lambda _: hess, "hess", objective.space)
            constant = as_operator(hess, "hess", shape)
            return HessianMatrix(lambda _: constant)

        products = None if hessp is None else HessianProducts(with_args(hessp, "hessp", args))
        if sparsity is None:
            return products or DifferencedProducts(objective)
        pattern = as_csr(sparsity, "hess_sparsity")
        if pattern.shape != shape:
            raise ValueError(f"hess_sparsity must have shape {shape}, got shape {pattern.shape}")
        return ColoredHessian(objective, pattern, products)
