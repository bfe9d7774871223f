"""The S2MPJ problems (Gratton and Toint) of `optiprofiler` from A to L that have an objective: all
with at most 25 unknowns and constraints together, and a third of those with up to 300 that load
quickly. largeopt was tuned on these, so M to Z are left for an independent check.

- Each solver runs once, on its defaults, for at most 10 s. Most of the time is in the functions.
  A few problems take about that long, so each count moves a little with the machine's speed.
- With Hessians SciPy runs `trust-exact`, or `trust-constr` if there are bounds or constraints. With
  gradients only it makes its own choice, and Ipopt uses limited memory.
- One test, made outside the solvers, judges them all. The violation, and the errors of stationarity
  and complementarity relative to max(1, ‖g‖), must be within 10⁻⁵, which is SciPy's own `gtol`. A
  false claim is a reported success that fails it. A right answer can fail, as on `HAHN1LS`, where
  ours reaches NIST's certified cost with a gradient of about 10⁻⁵.
- Evaluations are values plus gradients. Ratios are geometric means over the problems that both
  solve. Ours goes on to a smaller error than SciPy does, and then checks its answer. On a few
  problems SciPy passes the test on a plateau beside the start, and ours goes on to the minimum.
- On Hock and Schittkowski's problems SLSQP gets `ftol=1e-12`, with which it passes more often.

![Performance profiles](pictures/profiles.png)
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np

from benchmarks.cutest.problems import Problem, larger_names, small_names
from benchmarks.cutest.runs import Run, counted, run
from benchmarks.cutest.solvers import SOLVERS, ours, with_scipy
from benchmarks.harness import DOCS, Row

TITLE = "CUTEst"
MODES = {"exact Hessians": True, "gradients only": False}
WARM_UP = "BEALE", "HS1", "HS21", "HS71", "HS106", "GENHS28"
Runs = dict[str, list[Run]]  # by solver


def race(names: list[str], solvers: dict[str, Callable[[Problem], Any]]) -> Runs:
    # Twice, since our first solves are interpreted, and leave each child to load the kernels.
    for name in 2 * WARM_UP:
        for solver in solvers.values():
            counted(solver, Problem(name))
    rows = [[run(solver, p) for solver in solvers.values()] for p in map(Problem, names)]
    return dict(zip(solvers, map(list, zip(*rows, strict=True)), strict=True))


def _on_defaults(names: list[str], exact: bool) -> Runs:
    return race(names, {label: partial(solve, exact=exact) for label, solve in SOLVERS.items()})


def _counts(runs: Runs, test: Callable[[Run], bool]) -> tuple[dict[str, int], str]:
    """By solver, and the peers' as text."""
    counts = {label: sum(map(test, own)) for label, own in runs.items()}
    return counts, ", ".join(f"{label} {count}" for label, count in list(counts.items())[1:])


def _ratio(runs: Runs, peer: str, cost: str, within: float = math.inf) -> float:
    """Over the problems that both solve, with values of f that agree `within` this much."""
    pairs = zip(runs["largeopt"], runs[peer], strict=True)
    return geometric_mean(
        getattr(a, cost) / getattr(b, cost)
        for a, b in pairs
        if a.solved and b.solved and abs(a.fun - b.fun) <= within * max(abs(a.fun), 1e-3)
    )


def _rows(what: str, runs: Runs, rival: str, limits: dict[str, float]) -> Iterator[Row]:
    """`limits` are the targets for our costs, as multiples of the `rival`'s."""
    total, (solved, peers) = len(runs["largeopt"]), _counts(runs, lambda r: r.solved)
    own, met = f"{solved['largeopt']} of {total}", solved["largeopt"] > solved[rival]
    yield Row(f"{what}, solved", own, peers, "", f"more than {rival}", met)

    false, peers = _counts(runs, lambda r: r.claimed and not r.solved)
    count = false["largeopt"]
    yield Row(f"{what}, falsely claimed", str(count), peers, "", "0", count == 0)

    for cost in "evaluations", "time":
        ratios = {peer: _ratio(runs, peer, cost) for peer in ("SciPy", "Ipopt")}
        listed = ", ".join(f"{ratio:.3f}× {peer}'s" for peer, ratio in ratios.items())
        row = Row(f"{what}, {cost}", "", "", listed)
        if most := limits.get(cost):
            row = row._replace(target=f"≤ {most:g}× {rival}'s", met=ratios[rival] <= most)
        yield row
        if most and cost == "evaluations":
            alike = f"{_ratio(runs, rival, cost, within=1e-3):.3f}× {rival}'s"
            yield Row(f"{what}, {cost} where both end at the same f", "", "", alike)


def cutest() -> Iterator[Row]:
    results = {mode: _on_defaults(small_names(), exact) for mode, exact in MODES.items()}
    exact, gradients = results.values()
    yield from _rows("Small, exact Hessians", exact, "Ipopt", {"time": 1})
    yield from _rows("Small, gradients only", gradients, "SciPy", {"evaluations": 1})
    _draw_profiles(results)


def cutest_larger() -> Iterator[Row]:
    exact, gradients = (_on_defaults(larger_names(), exact) for exact in MODES.values())
    yield from _rows("Larger, exact Hessians", exact, "Ipopt", {"time": 1})
    yield from _rows("Larger, gradients only", gradients, "SciPy", {"evaluations": 1, "time": 2})


def hock_schittkowski() -> Iterator[Row]:
    names = [name for name in small_names() if name.startswith("HS")]
    tight = {"method": "SLSQP", "options": {"ftol": 1e-12, "maxiter": 300}}
    solvers = {
        "sqp": partial(ours, exact=True, method="sqp"),
        "SLSQP": partial(with_scipy, exact=False, **tight),
    }
    solved, peers = _counts(race(names, solvers), lambda r: r.solved)
    own = f"{solved['sqp']} of {len(names)}"
    yield Row(
        "Hock–Schittkowski, solved by sqp", own, peers, "", "more", solved["sqp"] > solved["SLSQP"]
    )


def _draw_profiles(results: dict[str, Runs]) -> None:
    """Dolan and Moré's: the share of problems solved within a factor of the least cost."""
    from matplotlib.figure import Figure

    figure, factors = Figure(figsize=(9, 6), layout="constrained"), np.geomspace(1, 64, 200)
    for row, (mode, runs) in zip(figure.subplots(2, 2, sharey=True), results.items(), strict=True):
        for ax, cost in zip(row, ("evaluations", "time"), strict=True):
            costs = np.array(
                [[getattr(r, cost) if r.solved else np.inf for r in own] for own in runs.values()]
            )
            least = costs.min(axis=0).clip(max=1e300)
            for label, own in zip(runs, costs, strict=True):
                ax.plot(factors, (own <= factors[:, None] * least).mean(axis=1), label=label)
            ax.set_xscale("log", base=2)
            ax.set(title=f"{cost}, {mode}", xlabel="factor over the best", ylim=(0, 1))
            ax.grid(alpha=0.3)
        row[0].set_ylabel("share solved")
    figure.axes[0].legend(loc="lower right")
    figure.savefig(DOCS / "pictures" / "profiles.png", dpi=90)


ALL = [cutest, cutest_larger, hock_schittkowski]
