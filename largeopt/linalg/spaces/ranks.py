"""The processes that share a vector: one alone, or the ranks of an MPI communicator."""

import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from largeopt.linalg.arrays import Vector
from largeopt.linalg.kernels.threads import add

T = TypeVar("T")
Merge = Callable[[Any, Any], Any]

# A rank that has raised waits so many seconds for the rest, on top of a few of the longest waits so
# far. It waits longer after a harmless exception, since the run could still go on.
PATIENCE, PATIENCE_IF_HARMLESS, WAITS = 20.0, 120.0, 3
PATIENCE_VARIABLE = "LARGEOPT_MPI_PATIENCE"


class Ranks:
    """One process, which holds all of every vector."""

    is_shared = False
    rank, count = 0, 1
    clock: Callable[[], float] = staticmethod(time.perf_counter)

    def merged(self, part: T, merge: Merge = add) -> T:
        """The parts of all ranks, merged in order. All get the same bits."""
        return part

    def gathered(self, part: T) -> list[T]:
        return self.merged([part])

    def summed(self, part: Vector) -> Vector:
        """`merged` for a long vector, which it overwrites."""
        return part

    def exchanged(self, parts: list[T]) -> list[T]:
        """Sends a part to each rank, and returns those that came."""
        return parts

    def swapped(self, values: Vector, sent: list[int], received: list[int]) -> Vector:
        """`exchanged` for runs of a vector, whose lengths both sides know."""
        return values

    def meet(self) -> None:
        """Learns of any exception that another rank is announcing."""
        self.merged(None)

    def announce(self, error: BaseException, may_be_stranded: bool = True) -> None:
        """Makes an exception that may be this rank's alone into everyone's.

        If the others may be waiting for this one in the user's code, it waits only so long.
        """

    def together(self, may_be_stranded: bool = True) -> "_Together":
        """For a `with`. If its block raises on one rank, it does on all."""
        return _Together(self, may_be_stranded)


class _Together(NamedTuple):
    """A generator would not do, since it cannot raise another rank's `StopIteration`."""

    ranks: Ranks
    may_be_stranded: bool

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if error is None:
            self.ranks.meet()
        else:
            self.ranks.announce(error, self.may_be_stranded)


ALONE = Ranks()


class _Trouble(NamedTuple):
    """The greatest wins."""

    is_serious: bool
    minus_rank: int
    kind: str
    pickled: bytes


class _Message(NamedTuple):
    part: Any
    seconds: float
    trouble: _Trouble | None


class MpiRanks(Ranks):
    """Every exchange begins with one `allreduce`, which also carries the time and any exception.

    So a rank that has failed need not know what the others are about to sum: it joins whichever
    exchange is next. An exception of the `harmless` kind gives way to any other.
    """

    is_shared = True

    def __init__(self, comm: Any, harmless: type[Exception]) -> None:
        self.comm = comm.Dup()  # Our exchanges must never pair with the user's.
        self.rank, self.count = comm.Get_rank(), comm.Get_size()
        self.is_world = self.count == sys.modules["mpi4py.MPI"].COMM_WORLD.size
        self.at_close: list[Callable[[], None]] = []  # what all ranks must free together
        self._harmless, self._started = harmless, time.perf_counter()
        self._seconds = self._longest_wait = 0.0
        self._known_to_all: BaseException | None = None
        self.clock = lambda: self._seconds  # as of the last exchange, so the same everywhere

    def close(self) -> None:
        for free in self.at_close:
            free()
        self.comm.Free()

    def merged(self, part: T, merge: Merge = add) -> T:
        total, trouble = self._exchange(part, merge, None)
        if trouble is not None:
            raise self._received(trouble)
        return total

    def summed(self, part: Vector) -> Vector:
        self.meet()  # A rank that has failed could not join an exchange of buffers.
        self.comm.Allreduce(sys.modules["mpi4py.MPI"].IN_PLACE, part)
        return part

    def exchanged(self, parts: list[T]) -> list[T]:
        self.meet()
        return list(self.comm.alltoall(parts))

    def swapped(self, values: Vector, sent: list[int], received: list[int]) -> Vector:
        out = np.empty(sum(received))
        self.meet()
        self.comm.Alltoallv((values, sent), (out, received))
        return out

    def announce(self, error: BaseException, may_be_stranded: bool = True) -> None:
        if error is self._known_to_all:
            return
        own = _Trouble(
            not isinstance(error, self._harmless), -self.rank, type(error).__name__, _pickled(error)
        )
        patience = (
            PATIENCE if own.is_serious else PATIENCE_IF_HARMLESS
        ) + WAITS * self._longest_wait
        alarm = threading.Timer(
            float(os.environ.get(PATIENCE_VARIABLE) or patience), self._abort, [error]
        )
        if may_be_stranded:
            alarm.start()
        try:
            trouble = self._exchange(None, add, own)[1] or own
        finally:
            alarm.cancel()
        if trouble.kind != own.kind:
            raise self._received(trouble)
        self._known_to_all = error

    def _exchange(
        self, part: T, merge: Merge, trouble: _Trouble | None
    ) -> tuple[T, _Trouble | None]:
        def combined(a: _Message, b: _Message) -> _Message:
            worst = max(filter(None, (a.trouble, b.trouble)), default=None)
            total = None if worst else merge(a.part, b.part)
            return _Message(total, max(a.seconds, b.seconds), worst)

        own = _Message(part, time.perf_counter() - self._started, trouble)
        total, seconds, trouble = self.comm.allreduce(own, op=combined)
        self._longest_wait = max(self._longest_wait, seconds - self._seconds)
        self._seconds, self._known_to_all = seconds, None
        return total, trouble

    def _received(self, trouble: _Trouble) -> BaseException:
        error: BaseException = pickle.loads(trouble.pickled)
        error.add_note(f"It was raised on rank {-trouble.minus_rank}.")
        self._known_to_all = error
        return error

    def _abort(self, error: BaseException) -> None:
        traceback.print_exception(error)
        print(
            f"largeopt: rank {self.rank} raised this, and the others seem to be waiting for it "
            "inside your function. Aborting them all. If they are only slow, set "
            f"{PATIENCE_VARIABLE} to the seconds to wait.",
            file=sys.stderr,
            flush=True,
        )
        self.comm.Abort(1)


def _pickled(error: BaseException) -> bytes:
    try:
        pickled = pickle.dumps(error)
        pickle.loads(pickled)
    except Exception:  # Its class is local, or takes other arguments than it keeps.
        return pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"))
    return pickled
