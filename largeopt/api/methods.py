"""The methods of `minimize` by name, each put together from its parts and the user's options."""

import math
from collections.abc import Callable
from typing import Any

from largeopt.api.options import Options, known_name
from largeopt.core.problem import Method
from largeopt.descent.descent import Descent
from largeopt.descent.lbfgs import LimitedMemoryBfgs
from largeopt.descent.newton import NewtonCg
from largeopt.descent.projected_newton import ProjectedNewton
from largeopt.descent.trust_region import TrustRegion
from largeopt.descent.wolfe import StrongWolfe


def _wolfe(options: Options) -> StrongWolfe:
    c1, c2 = options.number("c1", StrongWolfe.c1), options.number("c2", StrongWolfe.c2)
    if not 0 < c1 < c2 < 1:
        raise ValueError(f'options "c1" and "c2" must satisfy 0 < c1 < c2 < 1, got {c1} and {c2}')
    return StrongWolfe(c1, c2, options.count("maxls", StrongWolfe.max_trials))


def _newton_model(options: Options, kind: type[NewtonCg] = NewtonCg) -> NewtonCg:
    max_steps = options.count("subproblem_maxiter", 0) or None
    if options.flag("inexact", True):
        return kind(max_steps=max_steps)
    return kind(loosest=1e-10, tightest=1e-10, max_steps=max_steps)


def _lbfgs(options: Options) -> Method[Any]:
    direction = LimitedMemoryBfgs(options.count("maxcor", LimitedMemoryBfgs.pairs))
    return Descent("lbfgs", direction, _wolfe(options))


def _newton_cg(options: Options) -> Method[Any]:
    return Descent("newton-cg", _newton_model(options, ProjectedNewton), _wolfe(options))


def _trust_ncg(options: Options) -> Method[Any]:
    return TrustRegion(
        model=_newton_model(options),
        first_radius=options.optional("initial_trust_radius", least=1e-300, most=1e300),
        max_radius=options.number("max_trust_radius", math.inf, least=1e-300),
        eta=options.number("eta", TrustRegion.eta, most=0.25),
    )


METHODS: dict[str, Callable[[Options], Method[Any]]] = {
    "lbfgs": _lbfgs,
    "newton-cg": _newton_cg,
    "trust-ncg": _trust_ncg,
}
ALIASES = {"l-bfgs-b": "lbfgs", "l-bfgs": "lbfgs", "tnc": "newton-cg", "trust-krylov": "trust-ncg"}


def choose_method(
    method: object, has_hessian: bool, has_bounds: bool, options: Options
) -> Method[Any]:
    if method is None:
        method = "newton-cg" if has_hessian else "lbfgs"
    name = known_name(method, [*METHODS, *ALIASES])
    name = ALIASES.get(name, name)
    return METHODS["newton-cg" if has_bounds and name == "trust-ncg" else name](options)
