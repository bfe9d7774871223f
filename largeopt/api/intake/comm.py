"""The intake for `comm`."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real

from largeopt.api.intake.objective import Functions
from largeopt.api.intake.options import Options
from largeopt.api.intake.precond import Precond
from largeopt.core.extras import optional
from largeopt.core.point import EvaluationFailed
from largeopt.core.problem import AnyMethod
from largeopt.descent.descent import Descent
from largeopt.descent.trust.region import TrustRegion
from largeopt.linalg.operators import is_operator
from largeopt.linalg.spaces.ranks import ALONE, MpiRanks, Ranks
from largeopt.typing import Unchecked

DISTRIBUTED = "lbfgs", "cg", "steepest", "newton-cg", "trust-ncg"
_OWN = "disp", "verbose", "iprint", "return_all"  # options that may differ between ranks


@contextmanager
def ranks_of(comm: Unchecked) -> Iterator[Ranks]:
    """An exception in the block, on any rank, is raised on all."""
    if comm is None:
        yield ALONE
        return
    if not hasattr(comm, "allreduce"):
        optional("mpi4py", "mpi")
        raise TypeError(f"comm must be an mpi4py communicator, got {type(comm).__name__}")
    ranks = MpiRanks(comm, harmless=EvaluationFailed)
    try:
        with ranks.together():
            yield ranks
    finally:
        ranks.close()


def require_alike(
    ranks: Ranks, options: Unchecked, checkpoint: Unchecked, **arguments: Unchecked
) -> None:
    """Ranks that were asked for different things would fall out of step."""
    if not ranks.is_shared:
        return
    settings = {key: value for key, value in Options(options).given.items() if key not in _OWN}
    given = {name: _outline(value) for name, value in arguments.items()}
    given |= {
        "options": repr(sorted(settings.items(), key=str)),
        "checkpoint": getattr(checkpoint, "every", checkpoint is None),
    }
    first, *others = ranks.gathered(given)
    for rank, other in enumerate(others, 1):
        if name := next((name for name in first if first[name] != other[name]), None):
            is_absent = "None" in (first[name], other[name])
            hint = ". A rank with an empty slice passes empty operators" if is_absent else ""
            raise ValueError(
                f"with comm, {name} must be alike on every rank, but ranks 0 and {rank} differ"
                + hint
            )


def _outline(value: Unchecked) -> object:
    """Of an operator or a function, only that it is one."""
    if value is None or isinstance(value, str | Real | Descent | TrustRegion):
        return repr(value)
    return "an operator" if is_operator(value) else "a function"


def require_distributable(method: AnyMethod, functions: Functions, precond: Precond) -> None:
    jac, sparsity = functions.jac, functions.sparsity
    if not (isinstance(method, Descent | TrustRegion) and method.name in DISTRIBUTED):
        names = ", ".join(f'"{name}"' for name in DISTRIBUTED)
        raise ValueError(f'"{method.name}" cannot be distributed. With comm, use one of {names}')
    if not jac or isinstance(jac, str):
        raise ValueError(f"jac={jac!r} cannot be distributed. With comm, pass a function or True")
    if sparsity is not None or (precond.needs_entries and functions.hess is None):
        name = f'precond="{precond.given}"' if sparsity is None else "hess_sparsity"
        raise ValueError(f"{name} cannot be distributed. With comm, pass the rank's rows as hess")


def refuse_on_ranks(ranks: Ranks, given: dict[str, bool]) -> None:
    """It says which of the arguments that cannot be distributed were given."""
    for name in (name for name, is_given in given.items() if is_given and ranks.is_shared):
        raise ValueError(f"{name} cannot be distributed. Leave it out, or leave out comm")
