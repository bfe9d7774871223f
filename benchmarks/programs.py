"""The peers are HiGHS's two interior points, IPX and HiPO, with presolve on and crossover off, and
PIQP. Reading is not timed. Solved means feasible, and at the published value, to a relative 10⁻⁶,
as checked outside the solver. Geometric means are shifted by 10 ms, and a problem that takes over a
second is run once. On `hues-mod` and `huestis` PIQP and largeopt agree with each other, and not
with the published value.
"""

import gzip
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

import largeopt as lo
from benchmarks import data, verdicts
from benchmarks.harness import Row, duration, in_turn, python, seconds, speedup, under
from benchmarks.lp_peers import Run, hipo, ipx, ours, piqp, quiet_highs
from benchmarks.startup import without_cache

Solver = Callable[[lo.Program], Run]
SHIFT = 0.01
REPEAT_BELOW = 1.0


def without_cholmod(program: lo.Program) -> Run:
    with mock.patch("largeopt.linalg.factor.is_available", return_value=False):
        return ours(program)


def race(program: lo.Program, solvers: list[Solver], rounds: int = 3) -> list[Run]:
    """Each solver's median run. If any takes over a second, there is one round."""
    runs = [[solver(program) for solver in solvers]]
    while len(runs) < rounds and max(run.seconds for run in runs[0]) < REPEAT_BELOW:
        runs.append([solver(program) for solver in solvers])
    by_time = (sorted(own, key=lambda run: run.seconds) for own in zip(*runs, strict=True))
    return [own[len(own) // 2] for own in by_time]


def race_over(collection: str, solvers: list[Solver]) -> tuple[np.ndarray, list[list[str]]]:
    """The times by solver and problem, and the names of the problems that each did not solve."""
    times, missed = [], [[] for _ in solvers]
    for name, path in data.files(collection).items():
        program = data.read(path)
        if not times:
            race(program, solvers, rounds=1)
        runs, optimum = race(program, solvers), data.optimum(collection, name, program)
        times.append([run.seconds for run in runs])
        for run, names in zip(runs, missed, strict=True):
            if not (run.outcome == "converged" and verdicts.is_solved(program, run.x, optimum)):
                names.append(name)
    return np.array(times).T, missed


def solved(what: str, total: int, missed: list[str], peers: dict[str, list[str]], goal: int) -> Row:
    count = total - len(missed)
    others = ", ".join(f"{name} {total - len(theirs)}" for name, theirs in peers.items())
    note = f"not {', '.join(missed)}" if missed else ""
    return Row(f"{what}, solved", f"{count} of {total}", others, note, f"≥ {goal}", count >= goal)


def against_highs(what: str, own: float, by_ipx: float, by_hipo: float, goal: float | None) -> Row:
    row = speedup(what, own, min(by_ipx, by_hipo), goal)
    return row._replace(peer=f"IPX {duration(by_ipx)}, HiPO {duration(by_hipo)}")


def netlib() -> Iterator[Row]:
    times, missed = race_over("netlib", [ours, without_cholmod, ipx, hipo])
    means = np.exp(np.log(times + SHIFT).mean(axis=1)) - SHIFT
    for k, what in enumerate(("Netlib", "Netlib without CHOLMOD")):
        yield solved(what, times.shape[1], missed[k], {"IPX": missed[2], "HiPO": missed[3]}, 98)
        yield against_highs(f"{what}, geometric mean", means[k], *means[2:], 1)


def kennington() -> Iterator[Row]:
    times, missed = race_over("kennington", [ours, without_cholmod, ipx, hipo])
    totals = times.sum(axis=1)
    for k, what in enumerate(("Kennington", "Kennington without CHOLMOD")):
        yield solved(what, times.shape[1], missed[k], {"IPX": missed[2], "HiPO": missed[3]}, 15)
        yield against_highs(f"{what}, total", totals[k], *totals[2:], 1)


def infeasible() -> Iterator[Row]:
    paths, missed, by_peer, wrong = data.files("infeasible"), [], [], 0
    for name, path in paths.items():
        program = data.read(path)
        run = ours(program)
        wrong += run.outcome == "converged"
        if run.outcome != "infeasible" or not verdicts.proves_infeasible(program, run.certificate):
            missed.append(name)
        if ipx(program).outcome != "infeasible":
            by_peer.append(name)
    row = solved("", len(paths), missed, {"IPX, unproved,": by_peer}, 28)
    yield row._replace(what="Infeasible set, with a valid certificate")
    yield Row("Infeasible set, called optimal", str(wrong), target="0", met=wrong == 0)


def maros_meszaros() -> Iterator[Row]:
    times, missed = race_over("maros_meszaros", [ours, piqp])
    yield solved("Maros–Mészáros", times.shape[1], missed[0], {"PIQP": missed[1]}, 128)
    means = np.exp(np.log(times + SHIFT).mean(axis=1)) - SHIFT
    yield speedup("Maros–Mészáros, geometric mean, against PIQP", *means, 1)
    yield speedup("Maros–Mészáros, total, against PIQP", *times.sum(axis=1))


def generated() -> Iterator[Row]:
    programs = [lo.problems.grid_transport(side) for side in (51, 160, 280)]
    programs += [lo.problems.capacity_planning(periods) for periods in (480, 4800, 14400)]
    for program in programs:
        ours(program)
        own, peer = race(program, [ours, hipo], rounds=5)
        assert own.outcome == "converged"
        if peer.outcome == "converged":
            assert verdicts.is_solved(program, own.x, verdicts.objective(program, peer.x))
        what = f"{program.name.capitalize()}, {program.c.size:,} columns, against HiPO"
        yield speedup(what, own.seconds, peer.seconds, 2)


MILLION = """
import largeopt as lo
from benchmarks.harness import peak_gigabytes
from benchmarks.verdicts import kkt_error
program = lo.problems.grid_transport(501)
result = lo.solve(program)
assert result.success and kkt_error(program, result) < 1e-6
print(result.time, peak_gigabytes())
"""


def million_columns() -> Iterator[Row]:
    time, peak = map(float, python("-c", MILLION).split())
    what = "Transport, 1,002,000 columns"
    yield Row(what, duration(time), figure=f"{peak:.2f} GB", target="≤ 4 GB", met=peak <= 4)


def lp_startup() -> Iterator[Row]:
    """`afiro` is too small to compile anything, so the first LP is a larger one."""
    first, command = (
        ("-m", "largeopt", "solve", str(data.files("netlib")[name])) for name in ("25fv47", "afiro")
    )
    yield under("The first LP ever (`25fv47`), whole process", without_cache(*first), 25)
    python(*command)
    (later,) = in_turn(lambda: seconds(lambda: python(*command)))
    yield under("`largeopt solve` on `afiro` after that", later, 1.5)


def reading() -> Iterator[Row]:
    """Both read unpacked copies."""
    totals = np.zeros(2)
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder) / "model.mps"
        for path in data.files("kennington").values():
            plain.write_bytes(gzip.decompress(path.read_bytes()))
            readers = partial(lo.read_mps, plain), partial(quiet_highs().readModel, str(plain))
            totals += in_turn(*(partial(seconds, reader) for reader in readers), rounds=3)
    ratio = totals[0] / totals[1]
    what, figure = "Reading the Kennington files", f"{ratio:.2f}× the time"
    yield Row(what, *map(duration, totals), figure, "≤ 3×", ratio <= 3)


TITLE = "LPs and QPs"
NEED_DATA = [netlib, kennington, infeasible, maros_meszaros, lp_startup, reading]
ALL = [*NEED_DATA, generated, million_columns]
