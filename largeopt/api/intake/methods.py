"""The methods of `minimize` by name, each put together from its parts and the user's options."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

from largeopt.api.intake.options import Options, known_name
from largeopt.constrained.interior import InteriorPoint
from largeopt.constrained.sqp import Sqp
from largeopt.constrained.switching import SqpThenInteriorPoint
from largeopt.core.problem import AnyMethod
from largeopt.core.settings import require_one_of
from largeopt.descent.blocks import BlockCoordinate
from largeopt.descent.descent import Descent, Direction, LineSearch
from largeopt.descent.gradient import ConjugateGradient, GreedyCoordinate, Steepest
from largeopt.descent.newton.factored import Newton
from largeopt.descent.newton.projected import NewtonCg
from largeopt.descent.newton.small import FactoredIfSmall
from largeopt.descent.newton.switching import LbfgsThenNewton
from largeopt.descent.quasi_newton.dense import Bfgs, Dfp
from largeopt.descent.quasi_newton.lbfgs import Lbfgs
from largeopt.descent.quasi_newton.self_scaling import SelfScaling
from largeopt.descent.search.classical import Armijo, Exact, FixedStep, Goldstein, WeakWolfe
from largeopt.descent.search.wolfe import StrongWolfe, Wolfe
from largeopt.descent.trust.models import BfgsModel, ExactModel, Sr1Model
from largeopt.descent.trust.region import TrustModel, TrustRegion
from largeopt.typing import Unchecked

Builder = Callable[[Options], AnyMethod]
HessianKind = Literal["given", "automatic", "none"]

# Each is built from the options and from the c₂ that suits the direction.
LINE_SEARCHES: dict[str, Callable[[Options, float], LineSearch]] = {
    "fixed": lambda o, _: FixedStep(**o.picked("step")),
    "exact": lambda o, _: Exact(),
    "armijo": lambda o, _: Armijo(**o.picked("c1", "shrink")),
    "armijo-quadratic": lambda o, _: Armijo(**o.picked("c1"), interpolation="quadratic"),
    "armijo-cubic": lambda o, _: Armijo(**o.picked("c1"), interpolation="cubic"),
    "goldstein": lambda o, _: Goldstein(**o.picked("c")),
    "weak-wolfe": lambda o, c2: WeakWolfe(o.number("c1", Wolfe.c1), o.number("c2", c2)),
    "strong-wolfe": lambda o, c2: StrongWolfe(
        o.number("c1", Wolfe.c1), o.number("c2", c2), o.count("maxls", StrongWolfe.max_trials)
    ),
}


def _line_search(options: Options, c2: float) -> LineSearch:
    chosen = options.raw("line_search") or (
        "strong-wolfe" if options.raw("step") is None else "fixed"
    )
    if not isinstance(chosen, str):
        return chosen  # type: ignore[no-any-return]
    require_one_of('options["line_search"]', chosen.lower(), LINE_SEARCHES)
    # SciPy allows a c1 above the c2 that suits some directions.
    is_crossed = options.number("c1", 0.0) >= c2
    return LINE_SEARCHES[chosen.lower()](options, Wolfe.c2 if is_crossed else c2)


def _descent(direction: Callable[[Options], Direction[Any]]) -> Builder:
    def build(options: Options) -> AnyMethod:
        part = direction(options)
        return Descent(part, _line_search(options, part.c2))

    return build


def _trust_region(model: Callable[[Options], TrustModel[Any]]) -> Builder:
    return lambda options: TrustRegion(
        model(options),
        options.optional("initial_trust_radius", least=1e-300, most=1e300),
        options.number("max_trust_radius", math.inf, least=1e-300),
        options.number("eta", TrustRegion.eta, most=0.25),
    )


def _newton_cg(options: Options, kind: type[NewtonCg] = NewtonCg) -> NewtonCg:
    max_steps = options.count("subproblem_maxiter", 0) or None
    if options.flag("inexact", True):
        return kind(max_steps=max_steps)
    return kind(loosest=1e-10, tightest=1e-10, max_steps=max_steps)


def _block_coordinate(options: Options) -> AnyMethod:
    if options.raw("blocks") is None:
        raise ValueError('"block-coordinate" needs options["blocks"]')
    return BlockCoordinate(
        **options.picked("blocks", "updates"), line_search=_line_search(options, 0.1)
    )


METHODS: dict[str, Builder] = {
    "lbfgs": _descent(lambda o: Lbfgs(o.count("maxcor", Lbfgs.pairs))),
    "newton-cg": _descent(_newton_cg),
    "trust-ncg": _trust_region(_newton_cg),
    "steepest": _descent(lambda o: Steepest()),
    "greedy-coordinate": _descent(lambda o: GreedyCoordinate()),
    "cyclic-coordinate": lambda o: BlockCoordinate(line_search=_line_search(o, 0.1)),
    "block-coordinate": _block_coordinate,
    "cg": _descent(lambda o: ConjugateGradient(**o.picked("beta", "restart"))),
    "newton": _descent(lambda o: Newton(**o.picked("modification"))),
    "bfgs": _descent(lambda o: Bfgs(**o.picked("hess_inv0"))),
    "dfp": _descent(lambda o: Dfp(**o.picked("hess_inv0"))),
    "trust-exact": _trust_region(lambda o: ExactModel()),
    "trust-sr1": _trust_region(lambda o: Sr1Model()),
    "trust-bfgs": _trust_region(lambda o: BfgsModel()),
}
ALIASES = {
    "l-bfgs-b": "lbfgs",
    "l-bfgs": "lbfgs",
    "tnc": "newton-cg",
    "trust-krylov": "trust-ncg",
    "dogleg": "trust-exact",
}
CONSTRAINED = {
    "interior-point": "interior-point",
    "trust-constr": "interior-point",
    "sqp": "sqp",
    "slsqp": "sqp",
}
# A trust region hands a bounded problem to the line-search method on the same matrix.
WITH_BOUNDS = {
    "trust-ncg": "newton-cg",
    "trust-exact": "newton",
    "trust-sr1": "bfgs",
    "trust-bfgs": "bfgs",
}


def choose_method(
    method: Unchecked, hessian: HessianKind, has_bounds: bool, options: Options, is_small: bool
) -> AnyMethod:
    """A problem that comes with a preconditioner or a metric does not count as small."""
    method = None if str(method).lower() in CONSTRAINED else method
    if isinstance(method, Descent | TrustRegion | BlockCoordinate):
        if has_bounds and isinstance(method, TrustRegion):
            raise ValueError("a TrustRegion takes no bounds. Use a Descent")
        return method
    if method is None and options.given.get("hess_inv0") is not None:
        method = "bfgs"
    if method is None and hessian != "given" and options.raw("maxcor") is None:
        if is_small:
            return _descent(lambda o: SelfScaling())(options)
        if hessian == "automatic":
            return _descent(lambda o: LbfgsThenNewton())(options)
    if method is None and hessian == "given" and is_small:
        return _descent(partial(_newton_cg, kind=FactoredIfSmall))(options)
    if method is None:
        method = "newton-cg" if hessian == "given" else "lbfgs"
    if not isinstance(method, str):
        raise TypeError(
            "method must be a name, None, or a Descent, TrustRegion or BlockCoordinate of "
            f"largeopt.methods; got {method!r}. For a function of your own, use SciPy"
        )
    name = known_name(method, [*METHODS, *ALIASES, *CONSTRAINED])
    name = ALIASES.get(name, name)
    return METHODS[WITH_BOUNDS.get(name, name) if has_bounds else name](options)


def constrained_method(
    method: Unchecked, options: Options, suits_sqp: bool
) -> InteriorPoint | Sqp | SqpThenInteriorPoint:
    if method is not None and str(method).lower() not in CONSTRAINED:
        raise ValueError(
            f'with constraints, method must be None, "interior-point" or "sqp"; got {method!r}'
        )
    if method is None and suits_sqp:
        return SqpThenInteriorPoint(_sqp(options))
    return _sqp(options) if CONSTRAINED.get(str(method).lower()) == "sqp" else _interior(options)


def _sqp(options: Options) -> Sqp:
    if isinstance(search := options.raw("line_search"), str):
        raise ValueError(
            f'with constraints, options["line_search"] is True or False, not {search!r}'
        )
    flags = options.flag("correction", True), options.flag("line_search", True)
    return Sqp(options.raw("merit") or Sqp.merit, *flags)


def _interior(options: Options) -> InteriorPoint:
    return InteriorPoint(options.count("maxcor", InteriorPoint.pairs))
