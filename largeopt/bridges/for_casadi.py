"""Our solver for a problem of CasADi, on CasADi's own sparse derivatives."""

from collections.abc import Mapping

import numpy as np

from largeopt.bridges.ipopt_form import STATUSES, IpoptForm, Pattern, Settings
from largeopt.core.extras import optional
from largeopt.core.result import Result
from largeopt.linalg.arrays import Vector
from largeopt.typing import Fields, Foreign, OptionsLike, Unchecked

_DEFAULTS = {
    **dict.fromkeys(("x0", "p", "lam_x0", "lam_g0"), 0.0),
    **dict.fromkeys(("lbx", "lbg"), -np.inf),
    **dict.fromkeys(("ubx", "ubg"), np.inf),
}


def casadi_solver(nlp: Mapping[str, Foreign], options: OptionsLike = None) -> "CasadiSolver":
    """Stands for `casadi.nlpsol(name, "ipopt", nlp, options)`. It needs the extra `casadi`.

    Parameters
    ----------
    nlp : dict
        The symbols "x" and "p", and the expressions "f" and "g".
    options : dict, optional
        Ipopt's options stand under "ipopt", or start with "ipopt.". Of CasADi's own, `expand` and
        `error_on_fail` count.

    Returns
    -------
    callable
        It takes `x0`, `p`, `lbx`, `ubx`, `lbg`, `ubg`, and for a warm start `lam_x0` and `lam_g0`.
        It returns a dict of `x`, `f`, `g`, `lam_x`, `lam_g` and `lam_p`. It has CasADi's `stats()`,
        and our own `result`. It takes numbers, so it cannot be part of an expression or be given to
        `Opti`.

    Examples
    --------
    >>> import casadi as ca
    >>> import largeopt as lo
    >>> x = ca.SX.sym("x", 2)
    >>> solver = lo.casadi_solver({"x": x, "f": ca.sum1(x), "g": ca.sumsqr(x)})
    >>> round(float(solver(x0=[1, 0], ubg=2)["f"]), 5)
    -2.0
    """
    return CasadiSolver(nlp, dict(options or {}))


class _Compiled:
    """A function with one output. It reads and writes NumPy's memory, and gives the nonzeros."""

    def __init__(self, inputs: list[Foreign], output: Foreign, expands: bool) -> None:
        function = optional("casadi", "casadi").Function("f", inputs, [output])
        self.function = function.expand() if expands and function.is_a("MXFunction") else function
        self.places, self._count = output.sparsity().get_triplet(), output.nnz()
        self._buffer, self._evaluate = self.function.buffer()

    def __call__(self, *arguments: Vector | float) -> Vector:
        held, values = [np.array(each, float, ndmin=1) for each in arguments], np.empty(self._count)
        for k, argument in enumerate(held):
            self._buffer.set_arg(k, argument.data)
        self._buffer.set_res(0, values.data)
        self._evaluate()
        return values if self._buffer.ret() == 0 else np.full(self._count, np.nan)


class CasadiSolver:
    """Call it with `x0`, `p`, `lbx`, `ubx`, `lbg`, `ubg`, `lam_x0` and `lam_g0`."""

    def __init__(self, nlp: Mapping[str, Foreign], options: Fields) -> None:
        ca = self._casadi = optional("casadi", "casadi")
        if not isinstance(nlp, Mapping) or "x" not in nlp or set(nlp) - set("xpfg"):
            raise ValueError('nlp must be a dict with "x", and any of "p", "f" and "g"')
        expands, self._raises = options.pop("expand", False), options.pop("error_on_fail", False)
        options.pop("print_time", None)
        of_ipopt = options.pop("ipopt", {})
        self._settings = Settings.of(
            {k.removeprefix("ipopt."): v for k, v in options.items()} | of_ipopt
        )
        x = ca.vec(getattr(nlp["x"], "cat", nlp["x"]))
        kind = type(x)
        p, f, g = (
            ca.vec(kind(getattr(value, "cat", value)))
            for value in (nlp.get("p", kind(0, 1)), nlp.get("f", 0), nlp.get("g", kind(0, 1)))
        )
        if f.numel() != 1:
            raise ValueError(f'nlp["f"] must be a scalar, got {f.numel()} values')
        n, m, y = x.numel(), g.numel(), kind.sym("y", g.numel())
        self._sizes = {"x": n, "g": m, "p": p.numel()}

        def compiled(output: Foreign, *more: Foreign) -> _Compiled:
            return _Compiled([x, p, *more], output, expands)

        self._f, self._gradient, self._g = (
            compiled(ca.densify(e)) for e in (f, ca.gradient(f, x), g)
        )
        self._jacobian = compiled(ca.jacobian(g, x))
        self._in_jacobian = Pattern(self._jacobian.places, (m, n), "the Jacobian")
        lagrangian = self._settings.sign * f + ca.dot(y, g)
        self._by_p = compiled(ca.densify(ca.gradient(lagrangian, p)), y)
        self._hessians: list[tuple[_Compiled, Pattern]] = []  # of y·g, and of f
        for term in (ca.dot(y, g), f) if self._settings.uses_hessian else ():
            half = compiled(ca.triu(ca.hessian(term, x)[0]), y)
            self._hessians.append((half, Pattern(half.places, (n, n), "the Hessian", mirrors=True)))
        self.result: Result | None = None  # of the last call

    def __call__(self, **given: Unchecked) -> dict[str, Foreign]:
        if unknown := sorted(set(given) - set(_DEFAULTS)):
            raise TypeError(f"the solver takes {', '.join(_DEFAULTS)}; got {unknown[0]}")
        at = {key: self._vector(key, given.get(key)) for key in _DEFAULTS}
        p = at["p"]

        def hessian(x: Vector, y: Vector, weight: float) -> Unchecked:
            half, pattern = self._hessians[bool(weight)]
            return pattern.matrix((weight or 1.0) * half(x, p, y))

        form = IpoptForm(
            lambda x: self._f(x, p).item(),
            lambda x: self._gradient(x, p),
            lambda x: self._g(x, p),
            lambda x: self._in_jacobian.matrix(self._jacobian(x, p)),
            hessian,
            (at["lbx"], at["ubx"]),
            (at["lbg"], at["ubg"]),
        )
        result, g, y, z = form.solved(at["x0"], (at["lam_g0"], at["lam_x0"]), self._settings)
        self.result = result
        if self._raises and not result.success:
            raise RuntimeError(result.message)
        found = {
            "f": self._settings.sign * result.fun,
            "g": g,
            "lam_g": y,
            "lam_p": -self._by_p(result.x, p, y),
        }
        found |= {"lam_x": z, "x": result.x}
        return {key: self._casadi.DM(value) for key, value in found.items()}

    def stats(self) -> Fields:
        """Of the last call."""
        if (result := self.result) is None:
            raise RuntimeError("there are no stats before the solver has been called")
        return {
            "success": result.success,
            "return_status": STATUSES[result.outcome][1],
            "iter_count": result.nit,
            "n_call_nlp_f": result.nfev,
            "t_wall_total": result.time,
        }

    def _vector(self, key: str, value: Unchecked) -> Vector:
        """A matrix is read by columns, as CasADi does."""
        size = self._sizes["g" if "g" in key else "p" if key == "p" else "x"]
        value = np.zeros(0) if value is None else getattr(value, "cat", value)
        vector = np.ravel(value.full() if hasattr(value, "full") else value, "F").astype(float)
        if vector.size not in (0, 1, size):
            raise ValueError(f"{key} must have {size} entries, got {vector.size}")
        return np.full(size, vector if vector.size else _DEFAULTS[key])
