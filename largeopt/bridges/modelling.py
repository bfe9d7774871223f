"""What the bridges to PuLP, Pyomo and linopy share."""

from collections.abc import Mapping

from largeopt.api.intake.options import Options
from largeopt.api.solve import Call, run
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.lp.program import Program
from largeopt.typing import Unchecked

# The run was cut short, and its best point is worth handing back.
STOPPED = Outcome.time_limit, Outcome.iteration_limit, Outcome.interrupted


def solve_with(program: Program, keywords: Mapping[str, Unchecked]) -> Result:
    """The keywords are `solve`'s and its options together. An LP ends at a vertex, as these
    libraries' users expect."""
    options = dict(keywords)
    arguments = {
        key: options.pop(key, None) for key in ("method", "start", "progress", "checkpoint")
    }
    return run(program, Call(options=Options(options), **arguments), prefers_vertex=True)
