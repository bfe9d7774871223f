"""A bridge's overhead is the time of the library's whole call, less that of our solver within it.
Both solvers end at a vertex. linopy calls HiGHS by an LP file, and HiGHS then runs its dual simplex
method. It is stopped at four times our time, so that figure may be only a lower bound.
"""

import contextlib
import io
import runpy
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import largeopt as lo
from benchmarks import data
from benchmarks.harness import DOCS, Row, duration, in_turn, seconds, speedup
from benchmarks.lp_peers import highs_with, quiet_highs


def rows_of(p: lo.Program) -> Iterator[tuple[list[float], list[int], float, bool]]:
    """Of a program whose rows are equations or ceilings."""
    for i, ends in enumerate(zip(p.A.indptr, p.A.indptr[1:], strict=False)):
        values, columns = (part[slice(*ends)].tolist() for part in (p.A.data, p.A.indices))
        yield values, columns, float(p.row_upper[i]), p.row_lower[i] == p.row_upper[i]


def ceilings(p: lo.Program) -> list[float | None]:
    return [bound if bound < np.inf else None for bound in p.upper.tolist()]


def in_pulp(p: lo.Program):
    """Calls of our solver and of HiGHS, which each return the objective and the duals."""
    import pulp

    problem = pulp.LpProblem()
    x = [problem.add_variable(f"x{j}", 0, upper) for j, upper in enumerate(ceilings(p))]
    problem += pulp.LpAffineExpression(zip(x, p.c.tolist(), strict=True))
    for values, columns, side, is_equation in rows_of(p):
        left = pulp.LpAffineExpression(zip([x[j] for j in columns], values, strict=True))
        problem += left == side if is_equation else left <= side

    def ours():
        problem.solve(lo.pulp_solver())
        return problem.solverModel

    def answer():
        return problem.objective.value(), [row.pi for row in problem.constraints()]

    return ours, partial(problem.solve, pulp.HiGHS(msg=False)), answer


def in_pyomo(p: lo.Program):
    import pyomo.environ as pyo

    model, uppers = pyo.ConcreteModel(), ceilings(p)
    model.x = pyo.Var(range(p.c.size), bounds=lambda _, j: (0, uppers[j]))
    model.goal = pyo.Objective(expr=sum(c * model.x[j] for j, c in enumerate(p.c.tolist())))
    model.rows, model.dual = pyo.ConstraintList(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    for values, columns, side, is_equation in rows_of(p):
        left = sum(value * model.x[j] for value, j in zip(values, columns, strict=True))
        model.rows.add(left == side if is_equation else left <= side)

    def ours():
        (solver := pyo.SolverFactory("largeopt")).solve(model)
        return solver.result

    def answer():
        return model.goal(), [model.dual[row] for row in model.rows.values()]

    return ours, partial(pyo.SolverFactory("highs").solve, model), answer


def in_linopy(p: lo.Program):
    import linopy
    import xarray as xr

    model = linopy.Model()
    x = model.add_variables(0, xr.DataArray(p.upper, {"j": np.arange(p.c.size)}), name="x")
    model.add_objective((xr.DataArray(p.c, x.coords) * x).sum())
    lengths = np.diff(p.A.indptr)
    for length in np.unique(lengths):
        rows = np.flatnonzero(lengths == length)
        part, shape, dims = p.A[rows], (rows.size, length), (f"i{length}", "_term")
        terms = {"coeffs": part.data, "vars": part.indices}
        terms = xr.Dataset(
            {key: (dims, v.reshape(shape)) for key, v in terms.items()}, {dims[0]: rows}
        )
        sides = np.where(p.row_lower == p.row_upper, "=", "<=")[rows], p.row_upper[rows]
        sides = (xr.DataArray(side, {dims[0]: rows}) for side in sides)
        model.add_constraints(linopy.LinearExpression(terms, model), *sides)

    def answer():
        return model.objective.value, model.matrices.dual

    theirs = partial(model.solve, "highs", progress=False, output_flag=False)
    return lambda: lo.solve_linopy(model).result, theirs, answer


def layers() -> Iterator[Row]:
    """The flow's duals are unique but for a constant."""
    programs = lo.problems.grid_transport(160), lo.problems.capacity_planning(4800)
    for layer, build in ("PuLP", in_pulp), ("Pyomo", in_pyomo), ("linopy", in_linopy):
        for program in programs:
            ours, theirs, answer = build(program)
            ours()
            runs = []
            for _ in range(3):
                started, inner = time.perf_counter(), ours().time
                runs.append((inner, time.perf_counter() - started - inner))
            (objective, duals), (inner, extra) = answer(), np.median(runs, axis=0)
            peer = seconds(theirs)
            assert np.isclose(objective, answer()[0], rtol=1e-9)
            gap = np.subtract(duals, answer()[1])
            assert np.abs(gap - np.median(gap)).max() <= 1e-6 * np.abs(duals).max()
            what = f"{layer}, {program.name} of {program.c.size:,} columns, against HiGHS"
            figure, met = f"the bridge adds {extra / inner:.0%}", extra < 0.2 * inner
            yield Row(what, duration(inner + extra), duration(peer), figure, "< 20%", met)


def energy() -> Iterator[Row]:
    build = runpy.run_path(str(DOCS.parent / "examples" / "energy.py"))["energy_system"]
    lo.solve_linopy(build(100))
    model, started = build(), time.perf_counter()
    result = lo.solve_linopy(model).result
    own = time.perf_counter() - started
    assert result.success
    with contextlib.redirect_stderr(io.StringIO()):
        peer = seconds(partial(model.solve, "highs", time_limit=4 * own, output_flag=False))
    row = speedup(f"A year of an energy system, {result.x.size:,} columns", own, peer, 3)
    if model.termination_condition == "optimal":
        assert np.isclose(model.objective.value, result.fun, rtol=1e-7)
        yield row
    else:
        yield row._replace(peer=f"unfinished at {row.peer}", figure=f"over {row.figure}")


def lp_files() -> Iterator[Row]:
    paths, totals, same = data.files("netlib"), {"HiGHS": np.zeros(2), "us": np.zeros(2)}, 0
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "model.lp")
        for name, path in paths.items():
            program, optima = data.read(path), []
            for writer, total in totals.items():
                if writer == "us":
                    lo.write_lp(program, file)
                else:
                    highs_with(program).writeModel(file)
                readers = (
                    partial(lo.read_lp, file),
                    partial((peer := quiet_highs()).readModel, file),
                )
                total += in_turn(*(partial(seconds, reader) for reader in readers), rounds=3)
                optima.append(lo.solve(lo.read_lp(file)).fun)
                peer.setOptionValue("solver", "ipx")
                peer.run()
                optima.append(peer.getObjectiveValue())
            same += np.allclose(optima, data.optimum("netlib", name, program), 1e-6, 1e-6)
    what = "Netlib as `.lp`, the same optimum whoever writes and reads"
    yield Row(what, f"{same} of {len(paths)}", target=str(len(paths)), met=same == len(paths))
    for writer, (own, peer) in totals.items():
        what, figure = f"Reading those written by {writer}", f"{own / peer:.2f}× the time"
        yield Row(what, duration(own), duration(peer), figure, "≤ 3×", own <= 3 * peer)


TITLE = "Modelling layers and LP files"
NEED_DATA = [lp_files]
ALL = [layers, energy, *NEED_DATA]
