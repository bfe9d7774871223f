"""Pictures of runs and of functions. Each draws on `ax`, or on a new figure, and returns its axes.

`fun` is as for `minimize`, and may return the value alone or with the gradient.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from largeopt.core.calls import as_scalar
from largeopt.core.extras import optional
from largeopt.core.point import EvaluationFailed
from largeopt.core.settings import require_one_of
from largeopt.derivatives.checks import random_along, sizes_of
from largeopt.gaussian.posterior import Posterior
from largeopt.linalg.arrays import Vector, as_real, as_vector, finite_vector
from largeopt.linalg.operators import as_operator, is_operator
from largeopt.typing import Fields, Foreign, Unchecked

__all__ = ["convergence", "line", "path", "posterior", "taylor"]

_pyplot = optional("matplotlib.pyplot", "plot")

_LABELS = {
    "nit": "iteration",
    "nfev": "evaluations",
    "ncg": "CG steps",
    "time": "seconds",
    "fun": "f",
}
_FEW = 60  # points, which then get markers
_NINETY_FIVE = 1.96  # standard deviations


def convergence(
    runs: Foreign, y: str = "optimality", x: str = "nit", *, ax: Foreign = None
) -> Foreign:
    """Draws how one or several runs converged.

    Parameters
    ----------
    runs : Result, list or dict
        One result, a list of them, or a dict of them by name.
    y, x : str, optional
        Two columns of the `history`. For `y="fun"` it shows how far f is above the lowest value at
        which a run ended. The scale is logarithmic, so zeros are drawn as triangles below the rest.
    ax : matplotlib axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    matplotlib axes
        Those that it drew on.

    Examples
    --------
    >>> import largeopt as lo
    >>> runs = [lo.minimize(lo.rosen, [-1.2, 1], method=name) for name in ("lbfgs", "cg")]
    >>> lo.plot.convergence(runs, x="nfev").figure.savefig("convergence.png")
    """
    histories = {name: result.history for name, result in _named(runs).items()}
    for history in histories.values():
        if column := next((c for c in (x, y) if c not in history.dtype.names), None):
            raise ValueError(f'history has no column "{column}", only {history.dtype.names}')
    ax, level = _axes(ax), 0.0
    if y == "fun":
        level = min(history.fun[-1:].min(initial=np.inf) for history in histories.values())
    heights = [np.abs(history[y] - level) for history in histories.values()]
    everything = np.concatenate(heights)
    bottom = everything[everything > 0].min(initial=1.0) / 100
    for history, own in zip(histories.values(), heights, strict=True):
        marker = "o" if history.size <= _FEW else None
        (drawn,) = ax.semilogy(history[x], np.maximum(own, bottom), marker=marker, markersize=4)
        zeros = history[x][own == 0]
        ax.scatter(zeros, np.full(zeros.size, bottom), marker="v", s=60, color=drawn.get_color())
    if x != "time":
        ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set(xlabel=_LABELS.get(x, x), ylabel="|f − best f|" if y == "fun" else y)
    return _finished(ax, list(histories))


def line(
    fun: Callable[[Vector], Unchecked],
    x: ArrayLike,
    direction: ArrayLike,
    span: tuple[float, float] = (-1.0, 1.0),
    points: int = 101,
    *,
    ax: Foreign = None,
) -> Foreign:
    """Draws the slice f(x + t·direction), which shows noise and kinks.

    There are gaps where f fails. If `fun` gives the gradient, the tangent at x is drawn too.

    Parameters
    ----------
    fun : callable
        It returns the value, or the value and the gradient.
    x, direction : array_like
        The line.
    span : (float, float), optional
        The range of t.
    points : int, optional
        How many values to take.
    ax : matplotlib axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    matplotlib axes
        Those that it drew on.

    Examples
    --------
    >>> import largeopt as lo
    >>> lo.plot.line(lo.rosen, [0, 0], [1, 1], span=(-0.5, 1.5)).figure.savefig("line.png")
    """
    origin = finite_vector(x, "x")
    d, ts = finite_vector(direction, "direction", origin.size), np.linspace(*span, points)
    ax, (f, g) = _axes(ax), _evaluated(fun, origin)
    ax.plot(ts, [_evaluated(fun, origin + t * d)[0] for t in ts])
    names = ["f"]
    if g is not None:
        ax.set_ylim(ax.get_ylim())  # A steep tangent must not flatten the curve.
        ax.plot(span, f + np.array(span) * (g @ d), "--", linewidth=1)
        names.append("tangent")
    if min(span) <= 0 <= max(span):
        ax.scatter(0, f, color="black", s=20, zorder=3)
    ax.set(xlabel="t", ylabel="f(x + t·direction)")
    return _finished(ax, names if g is not None else [])


def path(
    fun: Callable[[Vector], Unchecked],
    runs: Any,
    entries: tuple[int, int] = (0, 1),
    points: int = 80,
    *,
    ax: Foreign = None,
) -> Foreign:
    """Draws the iterates over the contours of f, in the plane of two entries of x.

    Parameters
    ----------
    fun : callable
        It returns the value, or the value and the gradient.
    runs : Result, array_like, list or dict
        Results of `options={"return_all": True}`, or arrays of iterates: one, a list, or a dict by
        name.
    entries : (int, int), optional
        The two entries. The others are held where the first run ended.
    points : int, optional
        The contours take the square of this many evaluations.
    ax : matplotlib axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    matplotlib axes
        Those that it drew on.

    Examples
    --------
    >>> import largeopt as lo
    >>> run = lo.minimize(lo.rosen, [-1.2, 1], options={"return_all": True})
    >>> lo.plot.path(lo.rosen, run, points=40).figure.savefig("path.png")
    """
    tracks = {name: _iterates(run) for name, run in _named(runs).items()}
    base, plane = next(iter(tracks.values()))[-1], list(entries)
    if len(set(plane)) != 2 or not all(-base.size <= k < base.size for k in plane):
        raise ValueError(f"entries must be two of the {base.size} entries of x, got {entries}")
    seen = np.vstack([track[:, plane] for track in tracks.values()])
    margin = 0.15 * np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), np.ptp(seen) or 1.0)
    us, vs = np.linspace(seen.min(axis=0) - margin, seen.max(axis=0) + margin, points).T

    def height(u: float, v: float) -> float:
        x = base.copy()
        x[plane] = u, v
        return _evaluated(fun, x)[0]

    ax, heights = _axes(ax), np.array([[height(u, v) for u in us] for v in vs])
    # Levels by area show a valley's floor as well as its walls.
    known = heights[np.isfinite(heights)]
    levels = (
        np.unique(np.quantile(known, np.linspace(0.07, 0.98, 14) ** 2)) if known.size else known
    )
    if len(levels) > 1:
        ax.contour(us, vs, heights, levels, colors="0.75", linewidths=0.8)
    for track in tracks.values():
        ax.plot(*track[:, plane].T, marker="o", markersize=4 if len(track) <= _FEW else 1.5)
        ax.scatter(*track[-1, plane], marker="*", color="black", s=90, zorder=3)
    ax.set(xlabel=f"x[{plane[0]}]", ylabel=f"x[{plane[1]}]")
    return _finished(ax, list(tracks), grid=False)


def posterior(
    distribution: Posterior,
    show: Literal["std", "mean", "sample", "spectrum"] = "std",
    *,
    points: ArrayLike | None = None,
    triangles: ArrayLike | None = None,
    seed: int | None = None,
    ax: Foreign = None,
) -> Foreign:
    """Draws the uncertainty of an estimate.

    Unknowns of two dimensions make an image. A vector is drawn as its mean with a 95% band, unless
    `points` puts it on a mesh.

    Parameters
    ----------
    distribution : Posterior
        That of a result.
    show : {"std", "mean", "sample", "spectrum"}, optional
        What to draw. The last is how much the data tell in each direction that they inform.
    points : array_like, optional
        The place of each unknown: one number, or two for a mesh.
    triangles : array_like, optional
        The mesh's cells. By default they are Delaunay's.
    seed : int, optional
        For the samples.
    ax : matplotlib axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    matplotlib axes
        Those that it drew on.

    Examples
    --------
    >>> import largeopt as lo
    >>> seen = lo.Observation(0, [1.0], [20], variance=0.01)
    >>> result = lo.fourdvar(None, [0.0] * 50, lo.sqrt_covariance(50, 5), seen, posterior=True)
    >>> lo.plot.posterior(result.posterior, "sample").figure.savefig("posterior.png")
    """
    if not isinstance(distribution, Posterior):
        raise TypeError("pass the posterior of a result, which posterior=True asks for")
    require_one_of("show", show, ("std", "mean", "sample", "spectrum"))
    if show == "spectrum":
        (ax := _axes(ax)).semilogy(1 + np.arange(distribution.rank), distribution.eigenvalues, ".")
        ax.axhline(1, color="0.5", linestyle="--", linewidth=1)
        ax.set(xlabel="direction", ylabel="information from the data, over the prior's")
        return _finished(ax, [])
    mean, places = distribution.mean, None if points is None else as_real(points, "points")
    if isinstance(mean, np.ndarray) and np.iscomplexobj(mean):
        raise ValueError("it draws real unknowns. Draw the parts of std yourself")
    if np.ndim(mean) == 1 and (places is None or places.ndim == 1):
        samples = distribution.samples(3, seed) if show == "sample" else []
        return _band(_axes(ax), places, mean, distribution.std, samples)
    field = distribution.samples(1, seed)[0] if show == "sample" else getattr(distribution, show)
    if places is not None:
        x, y = places if places.shape == (2, np.size(field)) else _columns(places, np.size(field))
        cells = {} if triangles is None else {"triangles": _by_rows(np.asarray(triangles))}
        drawn = (ax := _axes(ax)).tripcolor(x, y, np.ravel(field), shading="gouraud", **cells)
        ax.set_aspect("equal")
    elif np.ndim(field) != 2:
        raise ValueError(
            "it draws one field of one or two dimensions. Draw a slice of std yourself"
        )
    elif hasattr(field, "plot"):  # xarray knows its own axes.
        drawn = field.plot(ax=(ax := _axes(ax)), add_colorbar=False)
    else:
        drawn = (ax := _axes(ax)).imshow(field)
    ax.figure.colorbar(drawn, ax=ax)
    ax.set_title("standard deviation" if show == "std" else show)
    return ax


def _columns(points: Vector, count: int) -> Vector:
    if points.shape != (count, 2):
        raise ValueError(f"points must have shape {(count, 2)}, got shape {points.shape}")
    return points.T


def _by_rows(triangles: Unchecked) -> Unchecked:
    return triangles if triangles.shape[-1] == 3 else triangles.T


def _band(ax: Foreign, places: Vector | None, mean: Vector, std: Vector, samples: Any) -> Foreign:
    x = np.arange(mean.size) if places is None else as_vector(places, "points", mean.size)
    order, reach = np.argsort(x), _NINETY_FIVE * np.asarray(std)
    lower, upper = (np.asarray(mean + side * reach)[order] for side in (-1, 1))
    ax.fill_between(x[order], lower, upper, alpha=0.25, label="95% interval")
    for sample in samples:
        ax.plot(x[order], np.asarray(sample)[order], color="0.5", linewidth=0.6)
    ax.plot(x[order], np.asarray(mean)[order], color="C0")
    return _finished(ax, ["mean"])


def taylor(
    fun: Callable[[Vector], Unchecked],
    x: ArrayLike,
    jac: Any = True,
    hess: Callable[[Vector], Unchecked] | None = None,
    direction: ArrayLike | None = None,
    *,
    ax: Foreign = None,
) -> Foreign:
    """Draws what is left of f(x + hd) − f(x) after each term of its Taylor series.

    Until rounding takes over, a right gradient leaves a slope of 2, and a right Hessian one of 3.

    Parameters
    ----------
    fun : callable
        It returns the value, or the value and the gradient.
    x : array_like
        The point.
    jac : callable or True, optional
        The gradient, or True if `fun` returns it too.
    hess : callable, matrix or LinearOperator, optional
        The Hessian.
    direction : array_like, optional
        d, which is random by default.
    ax : matplotlib axes, optional
        Where to draw. By default it makes a new figure.

    Returns
    -------
    matplotlib axes
        Those that it drew on.

    Examples
    --------
    >>> import largeopt as lo
    >>> axes = lo.plot.taylor(lo.rosen, [0.3, -0.8], lo.rosen_der, lo.rosen_hess)
    >>> axes.figure.savefig("taylor.png")
    """
    at, hs = finite_vector(x, "x"), np.logspace(-9, -1, 33)
    d = (
        random_along(sizes_of(at), 0)
        if direction is None
        else finite_vector(direction, "direction", at.size)
    )
    f, g = _evaluated(fun, at)
    g = as_vector(jac(at.copy()), "the gradient", at.size) if callable(jac) else g
    if g is None:
        raise ValueError("there is no gradient at x. Pass jac, or a fun that returns it as well")
    left = np.array([_evaluated(fun, at + h * d)[0] for h in hs]) - f
    remainders = {"no term": left, "the gradient": left - hs * (g @ d)}
    if hess is not None:
        matrix = as_operator(hess if is_operator(hess) else hess(at.copy()), "hess", (at.size,) * 2)
        remainders["the Hessian"] = left - hs * (g @ d) - hs**2 / 2 * (d @ matrix.times(d))

    ax, names, noise = _axes(ax), [], 1e-13 * abs(f) + 1e-14 * np.abs(left) / hs
    for order, (name, remainder) in enumerate(remainders.items(), 1):
        sizes = np.where(remainder != 0, np.abs(remainder), np.nan)
        ax.loglog(hs, sizes, marker="o", markersize=3)
        slope = _first_steady_slope(hs, np.where(sizes > noise, sizes, np.nan))
        found = "only rounding" if slope is None else f"slope {slope:.1f} ({order} expected)"
        names.append(f"after {name}: {found}")
    ax.set(xlabel="h", ylabel="remainder")
    return _finished(ax, names)


def _first_steady_slope(hs: Vector, sizes: Vector) -> float | None:
    """On logarithmic scales, over a decade. Rounding gives none, since its slope jumps about."""
    decades = np.lib.stride_tricks.sliding_window_view(
        np.diff(np.log(sizes)) / np.diff(np.log(hs)), 4
    )
    steady = decades[np.ptp(decades, axis=1) < 0.05]
    return float(steady[0].mean()) if steady.size else None


def _evaluated(fun: Callable[[Vector], Unchecked], x: Vector) -> tuple[float, Vector | None]:
    try:
        with np.errstate(all="ignore"):
            answer = fun(x.copy())
    except EvaluationFailed:
        return np.nan, None
    f, g = answer if isinstance(answer, tuple | list) and len(answer) == 2 else (answer, None)
    if not np.isfinite(f := as_scalar(f)):
        return np.nan, None
    return f, None if g is None else as_vector(g, "the gradient", x.size).copy()


def _named(runs: Any) -> Fields:
    """Results are named by their methods."""
    if isinstance(runs, Mapping) and "outcome" not in runs:
        named = {str(name): run for name, run in runs.items()}
    else:
        is_list = isinstance(runs, Sequence) and all(_is_run(run) for run in runs)
        listed = list(runs) if is_list else [runs]
        names = [getattr(run, "method", "path") for run in listed]
        named = {
            name if names.count(name) == 1 else f"{name} {k}": run
            for k, (name, run) in enumerate(zip(names, listed, strict=True), 1)
        }
    if not named:
        raise ValueError("there are no runs to draw")
    return named


def _is_run(value: Any) -> bool:
    return isinstance(value, Mapping) or np.ndim(value) == 2


def _iterates(run: Foreign) -> Foreign:
    if isinstance(run, Mapping) and "allvecs" not in run:
        raise ValueError('the result has no iterates. Solve with options={"return_all": True}')
    return np.atleast_2d(as_real(run["allvecs"] if isinstance(run, Mapping) else run, "a path"))


def _axes(ax: Foreign) -> Foreign:
    return _pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _finished(ax: Foreign, names: list[str], grid: bool = True) -> Foreign:
    """The last lines get these names, which are shown as they are."""
    if names:
        for drawn, name in zip(ax.lines[-len(names) :], names, strict=True):
            drawn.set_label(name.replace("$", r"\$").replace("_", "\u200b_", name.startswith("_")))
        ax.legend()
    if grid:
        ax.grid(alpha=0.3)
    return ax
