"""`largeopt solve`."""

import argparse
import math
import os
import sys
import warnings
from contextlib import nullcontext
from pathlib import Path

from largeopt.core.outcome import Outcome

NAME, HELP = "solve", "solve an LP or a convex QP from an MPS or QPS file"

TINY = 2000  # rows, columns and nonzeros. Such a model is solved before Numba could have loaded.

UNSOLVED, BAD_INPUT, NO_MEMORY = 1, 2, 6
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
    add("file", type=Path, help="fixed or free format; plain, gzip, bzip2 or xz")
    add("-o", "--output", type=_output, metavar="FILE", help="write the solution: .csv or .json")
    add("--time-limit", type=_seconds, default=math.inf, metavar="SECONDS", help="after reading")
    add("--relax", action="store_true", help="drop integer, semi-continuous and SOS conditions")
    add("-q", "--quiet", action="store_true", help="leave out the iteration log")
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


def _output(text: str) -> Path:
    """Checked now, so that a long solve is not lost to a slip."""
    path = Path(text)
    if path.suffix.lower() not in (".csv", ".json"):
        raise argparse.ArgumentTypeError(f"the name must end in .csv or .json, got {text!r}")
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise argparse.ArgumentTypeError(f"cannot write {text!r}: check its folder")
    return path


def run(options: argparse.Namespace) -> int:
    try:
        return _solve(options)
    except BrokenPipeError:
        raise
    except (OSError, ValueError, MemoryError) as error:
        print(f"largeopt: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return NO_MEMORY if isinstance(error, MemoryError) else BAD_INPUT


def _solve(options: argparse.Namespace) -> int:
    from largeopt.core.limits import Limits
    from largeopt.core.report import report
    from largeopt.linalg.jit import interpreted
    from largeopt.lp.frame import Settings
    from largeopt.lp.log import print_record
    from largeopt.lp.mps.read import read_mps
    from largeopt.lp.solution_files import write_solution
    from largeopt.lp.solver import solve_program

    if options.output and options.output.exists() and options.output.samefile(options.file):
        raise ValueError(f"the output would overwrite the model {options.file}")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        program = read_mps(options.file, relax=options.relax)
    for note in notes:
        print(f"largeopt: warning: {note.message}", file=sys.stderr)
    print(repr(program)[1:-1], flush=True)

    observers = [] if options.quiet else [lambda record, _: print_record(record)]
    limits = Limits(time_limit=options.time_limit)
    with interpreted() if program.A.nnz + sum(program.A.shape) <= TINY else nullcontext():
        fields = solve_program(program, Settings(limits=limits, observers=observers))
    try:
        if options.output:
            write_solution(program, fields, options.output)
    finally:
        print(f"\n{report(fields)}", flush=True)
    return EXIT_CODES.get(fields["outcome"], UNSOLVED)
