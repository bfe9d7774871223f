"""HiGHS's interior point is IPX with crossover, and SciPy's `linprog` runs on its defaults. A basis
counts only if solving with it afresh, outside the solver, gives the same point and that is optimal.
In solving again, a random 1% of the costs or of the finite bounds that are not zero go up or down
by 1%, and the cold solve is also asked for a vertex. Rescaled models have each row and column
multiplied by a random power of ten, and their answers are judged in the original units.
"""

import time
from collections.abc import Iterator
from copy import deepcopy
from functools import partial

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import largeopt as lo
from benchmarks import data, verdicts
from benchmarks.harness import Row, duration, in_turn, seconds, speedup
from benchmarks.lp_peers import TIME_LIMIT, Run, highs_with, ipx_with_crossover
from benchmarks.programs import SHIFT, race_over, solved

VERTEX = {"vertex": True}


def geometric_mean(values, axis: int = -1) -> np.ndarray:
    return np.exp(np.log(values).mean(axis))


def at_a_vertex(program: lo.Program) -> Run:
    started = time.perf_counter()
    result = lo.solve(program, options=VERTEX | {"time_limit": TIME_LIMIT})
    elapsed = time.perf_counter() - started
    holds = result.basis is not None and verdicts.is_optimal_basis(program, result)
    return Run(elapsed, result.outcome if holds else "no basis", result.x)


def crossover() -> Iterator[Row]:
    for collection in "netlib", "kennington":
        times, missed = race_over(collection, [at_a_vertex, ipx_with_crossover])
        what, count = f"{collection.capitalize()} at a vertex", times.shape[1]
        yield solved(what, count, missed[0], {"HiGHS": missed[1]}, count)
        yield speedup(f"{what}, geometric mean", *geometric_mean(times + SHIFT) - SHIFT, 1)
        yield speedup(f"{what}, total", *times.sum(axis=1), 1)


def assignment(size: int) -> dict:
    costs = np.random.default_rng(0).integers(1, 11, size * size)
    ones, each = np.ones((1, size)), sp.eye_array(size)
    matrix = sp.vstack([sp.kron(each, ones), sp.kron(ones, each)], format="csr")
    return {"c": costs, "A_eq": matrix, "b_eq": np.ones(2 * size)}


def median_regression(rows: int, terms: int = 10) -> dict:
    rng, each = np.random.default_rng(0), sp.eye_array(rows)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, terms - 1))])
    return {
        "c": np.repeat([0.0, 1.0], [terms, 2 * rows]),
        "A_eq": sp.hstack([sp.csr_array(design), each, -each], format="csr"),
        "b_eq": design @ rng.normal(size=terms) + rng.standard_t(2, rows),
        "bounds": [(None, None)] * terms + [(0, None)] * (2 * rows),
    }


def for_linprog(p: lo.Program) -> dict:
    """Of a program whose rows are equations or ceilings."""
    equal = p.row_lower == p.row_upper
    rows = {"A_eq": p.A[equal], "b_eq": p.row_upper[equal]}
    rows |= {"A_ub": p.A[~equal], "b_ub": p.row_upper[~equal]}
    return {"c": p.c, "bounds": np.column_stack([p.lower, p.upper]), **rows}


def against_linprog() -> Iterator[Row]:
    problems = {
        "Assignment 300 × 300 with ties": assignment(300),
        "Median regression, 10,000 rows": median_regression(10_000),
        "Transport, 101,760 columns": for_linprog(lo.problems.grid_transport(160)),
        "Planning, 100,820 columns": for_linprog(lo.problems.capacity_planning(4800)),
    }
    ratios = []
    for what, arguments in problems.items():
        calls = [partial(solver, **arguments) for solver in (lo.linprog, scipy.optimize.linprog)]
        own, peer = (call() for call in calls)
        assert own.basis is not None
        assert abs(own.fun - peer.fun) <= 1e-9 * abs(peer.fun)
        assert not what.startswith("Assignment") or set(own.x) == {0, 1}
        times = in_turn(*(partial(seconds, call) for call in calls), rounds=3)
        ratios.append(times[1] / times[0])
        yield speedup(f"{what}, against `linprog`", *times, 1)
    mean = geometric_mean(ratios)
    yield Row("Their geometric mean", "", "", f"{mean:.2f}× the speed", "≥ 3×", mean >= 3)


def diets() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    models = [
        (rng.uniform(1, 5, 30), -rng.random((12, 30)), -rng.uniform(1, 5, 12)) for _ in range(200)
    ]

    def loop(solver) -> list[float]:
        return [solver(*model).fun for model in models]

    loops = [partial(loop, solver) for solver in (lo.linprog, scipy.optimize.linprog)]
    assert np.allclose(*(run() for run in loops), rtol=1e-9)
    times = in_turn(*(partial(seconds, run) for run in loops))
    yield speedup("200 dense LPs of 12 × 30, against `linprog`", *times, 1)


def changed(program: lo.Program, what: str, seed: int = 0) -> lo.Program:
    p, rng = deepcopy(program), np.random.default_rng(seed)
    lower, upper = (p.c, p.c) if what == "costs" else verdicts.stacked_bounds(p)
    sizes = np.abs([lower, upper])
    eligible = np.flatnonzero(((sizes > 0) & (sizes < np.inf)).any(axis=0))
    chosen = rng.choice(eligible, -(-eligible.size // 100), replace=False)
    factors, m = np.ones(lower.size), p.A.shape[0]
    factors[chosen] = rng.choice([0.99, 1.01], chosen.size)
    if what == "costs":
        p.c = p.c * factors
    else:
        p.row_lower, p.lower = np.split(lower * factors, [m])
        p.row_upper, p.upper = np.split(upper * factors, [m])
    return p


def solving_again() -> Iterator[Row]:
    times = {"costs": [], "bounds": []}
    for path in data.files("netlib").values():
        first = lo.solve(program := data.read(path), options=VERTEX)
        for what, pairs in times.items():
            solve = partial(lo.solve, changed(program, what), options=VERTEX)
            warm, cold = solve(start=first), solve()
            assert warm.outcome == cold.outcome, path.name
            assert not cold.success or abs(warm.fun - cold.fun) <= 1e-7 * (1 + abs(cold.fun))
            calls = partial(solve, start=first), solve
            if cold.time < 1:
                pairs.append(in_turn(*(partial(seconds, call) for call in calls), rounds=3))
            else:
                pairs.append([warm.time, cold.time])
    for what, pairs in times.items():
        yield speedup(f"Netlib again with other {what}, against cold", *geometric_mean(pairs, 0), 5)


def nondegenerate(seed: int) -> lo.Program:
    """With every kind of row and bound, and no ties."""
    rng, m, n = np.random.default_rng(seed), 20 + 10 * seed, 30 + 20 * seed
    matrix = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.3)
    values, kind = matrix @ rng.random(n), rng.integers(4, size=m)
    below, above = rng.random((2, m)) * (kind != 0)
    rows = np.where(kind == 1, -np.inf, values - below), np.where(kind == 2, np.inf, values + above)
    sense = "max" if seed % 2 else "min"
    return lo.Program(
        rng.normal(size=n), matrix, *rows, -rng.random(n), 1 + rng.random(n), sense=sense
    )


def cost_and_bound_ranges() -> Iterator[Row]:
    worst = 0.0
    for seed in range(10):
        result = lo.solve(program := nondegenerate(seed), options=VERTEX)
        own, peer = lo.ranging(program, result), highs_with(program)
        peer.run()
        theirs, basis = peer.getRanging()[1], result.basis
        for ranges, name, chosen in (
            (own.c, "col_cost", basis.columns != ""),
            (own.lower, "col_bound", basis.columns == "lower"),
            (own.upper, "col_bound", basis.columns == "upper"),
            (own.row_lower, "row_bound", basis.rows == "lower"),
            (own.row_upper, "row_bound", basis.rows == "upper"),
        ):
            sides = [
                getattr(theirs, f"{name}_{side}").value_[: chosen.size] for side in ("dn", "up")
            ]
            difference = np.arctan(ranges) - np.arctan(sides).T
            worst = max(worst, np.abs(difference[chosen]).max(initial=0))
    what = "Ranges of ten models, largest difference from HiGHS's"
    yield Row(what, f"{worst:.0e}", target="≤ 1e-8", met=worst <= 1e-8)


def is_feasible_for_highs(program: lo.Program) -> bool | None:
    """None if neither its simplex method nor its interior point can tell."""
    for settings in {}, {"presolve": "off"}, {"solver": "ipx"}:
        (peer := highs_with(program, **settings)).run()
        if (status := peer.getModelStatus().name) in ("kOptimal", "kInfeasible"):
            return status == "kOptimal"
    return None


def conflicts() -> Iterator[Row]:
    paths, missed, longest = data.files("infeasible"), [], 0.0
    for name, path in paths.items():
        program, started = data.read(path), time.perf_counter()
        members = lo.conflict(program, time_limit=60)
        longest = max(longest, time.perf_counter() - started)
        if not verdicts.is_irreducible(program, members, is_feasible_for_highs):
            missed.append(name)
    row = solved("", len(paths), missed, {}, 27)
    yield row._replace(what="Infeasible set, conflicts that HiGHS confirms")
    yield Row("The slowest of them", duration(longest), target="< 60 s", met=longest < 60)


def rescaled_programs() -> Iterator[Row]:
    paths, missed, wrong = data.files("netlib"), {"interior": [], "vertex": []}, 0
    for seed, (name, path) in enumerate(paths.items()):
        program = data.read(path)
        scaled, columns = verdicts.in_other_units(program, 5, seed)
        for kind, names in missed.items():
            result = lo.solve(
                scaled, options={"vertex": kind == "vertex", "time_limit": TIME_LIMIT}
            )
            optimum = data.optimum("netlib", name, program)
            if not (result.success and verdicts.is_solved(program, result.x * columns, optimum)):
                names.append(name)
                wrong += result.outcome in ("converged", "infeasible", "unbounded")
    for kind, names in missed.items():
        yield solved(f"Netlib rescaled by 10^±5, {kind}", len(paths), names, {}, 95)
    yield Row("Wrong verdicts among them", str(wrong), target="0", met=wrong == 0)


TITLE = "Vertices, ranges and conflicts"
NEED_DATA = [crossover, solving_again, conflicts, rescaled_programs]
ALL = [*NEED_DATA, against_linprog, diets, cost_and_bound_ranges]
