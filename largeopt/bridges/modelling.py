"""What the bridges to PuLP, Pyomo and linopy share."""

import re
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from largeopt.api.intake.options import Options
from largeopt.api.solve import Call, run
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.linalg.arrays import Indices
from largeopt.lp.program import Program
from largeopt.typing import Foreign, Unchecked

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


def numbered(objects: Sequence[Foreign]) -> tuple[list[Foreign], Indices]:
    """The distinct ones in the order in which they first come, and the place of each among them.
    They are told apart by identity, since a variable's `==` makes a constraint."""
    ids = np.fromiter(map(id, objects), np.uint64, len(objects))
    _, firsts, places = np.unique(ids, return_index=True, return_inverse=True)
    order = firsts.argsort()
    return [objects[k] for k in firsts[order].tolist()], order.argsort()[places]


def name_culprits(
    result: Result, rows: Callable[[int], str], columns: Callable[[int], str]
) -> None:
    """Puts the library's names into the message. To look them all up beforehand takes too long."""
    parts = {"R": rows, "C": columns}
    result.message = re.sub(
        r"\b([RC])(\d+)\b", lambda k: parts[k[1]](int(k[2])) or k[0], result.message
    )
