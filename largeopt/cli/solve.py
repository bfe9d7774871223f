"""`largeopt solve`."""

import argparse
import math
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from largeopt.cli.arguments import BAD_INPUT, writable
from largeopt.core.outcome import Outcome

if TYPE_CHECKING:
    from largeopt.core.limits import Limits
    from largeopt.lp.program import Program

NAME, HELP = "solve", "solve an LP or a convex QP from an MPS, QPS or LP file"

TINY = 2000  # rows, columns and nonzeros. Such a model is solved before Numba could have loaded.

UNSOLVED, NO_MEMORY = 1, 6
EXIT_CODES = {
    Outcome.converged: 0,
    Outcome.infeasible: 3,
    Outcome.unbounded: 4,
    Outcome.time_limit: 5,
    Outcome.iteration_limit: 5,
    Outcome.interrupted: 130,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, help="MPS or CPLEX LP format; plain, gzip, bzip2 or xz")
    add(
        "-o",
        "--output",
        type=writable(".csv", ".json"),
        metavar="FILE",
        help="write the solution: .csv or .json",
    )
    add("--time-limit", type=_seconds, default=math.inf, metavar="SECONDS", help="after reading")
    add("--relax", action="store_true", help="drop integer, semi-continuous and SOS conditions")
    add("--vertex", action="store_true", help="end at a vertex of an LP, and not among its optima")
    add("-q", "--quiet", action="store_true", help="leave out the iteration log and the bar")
    parser.epilog = (
        "exit codes: 0 optimal, 1 numerical failure, 2 bad input, 3 infeasible, 4 unbounded, "
        "5 time limit, 6 out of memory, 130 interrupted"
    )


def _seconds(text: str) -> float:
    try:
        if float(text) >= 0:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a number of seconds, got {text!r}")


def run(options: argparse.Namespace) -> int:
    try:
        return _solve(options)
    except BrokenPipeError:
        raise
    except (OSError, ValueError, MemoryError) as error:
        print(f"largeopt: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return NO_MEMORY if isinstance(error, MemoryError) else BAD_INPUT


def _solve(options: argparse.Namespace) -> int:
    from largeopt.core.display import Display
    from largeopt.core.limits import Limits
    from largeopt.core.report import report
    from largeopt.linalg.kernels.jit import interpreted
    from largeopt.lp.frame import AIM, Pdhg, Route, Settings
    from largeopt.lp.reports.log import Printer
    from largeopt.lp.reports.solution_files import write_solution
    from largeopt.lp.solver import solve_program

    if options.output and options.output.exists() and options.output.samefile(options.file):
        raise ValueError(f"the output would overwrite the model {options.file}")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        program = _read(options.file, options.relax)
    for note in notes:
        print(f"largeopt: warning: {note.message}", file=sys.stderr)
    print(repr(program)[1:-1], flush=True)

    limits, is_tiny = (
        Limits(time_limit=options.time_limit),
        program.A.nnz + sum(program.A.shape) <= TINY,
    )
    progress = sys.stderr.isatty() and not options.quiet
    kernels = interpreted if is_tiny else nullcontext
    with Display(None if options.quiet else Printer(), progress, limits, AIM) as display, kernels():
        to_vertex = Route.crossover if is_tiny else Route.quickest  # Uncompiled pivots are slow.
        route = to_vertex if options.vertex else Route.interior
        settings = Settings(limits=limits, observers=[display], route=route, pdhg=Pdhg.if_needed)
        fields = solve_program(program, settings)
        display.finish(fields)
    try:
        if options.output:
            write_solution(program, fields, options.output)
    finally:
        print(f"\n{report(fields)}", flush=True)
    if fields["outcome"] == Outcome.infeasible:
        with kernels():
            _print_conflict(program, limits)
    return EXIT_CODES.get(fields["outcome"], UNSOLVED)


def _read(path: Path, relax: bool) -> "Program":
    """The content tells the format. The name only says whose message a file of neither gets."""
    from largeopt.core.text import MAX_SIZE, Source
    from largeopt.lp.cplex import read as cplex
    from largeopt.lp.mps import read as mps

    source = Source(path, MAX_SIZE)
    is_lp = cplex.starts_as_lp(source) or (
        ".lp" in map(str.lower, path.suffixes) and not mps.starts_as_mps(source)
    )
    return (cplex.read_source if is_lp else mps.read_source)(source, relax)


def _print_conflict(program: "Program", limits: "Limits") -> None:
    from largeopt.lp.conflict import find_conflict

    try:
        print(f"\n{find_conflict(program, limits) or 'It is too nearly feasible for a conflict.'}")
    except (TimeoutError, ArithmeticError) as error:
        print(f"\nNo conflict can be named: {error}.")
