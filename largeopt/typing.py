"""The kinds of thing that users pass, for editors and type checkers."""

from collections.abc import Callable, Iterable, Mapping
from os import PathLike
from typing import Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

# What a user has passed or returned, before it has been checked.
Unchecked: TypeAlias = Any
# One of SciPy's sparse formats, which have no common type.
SparseMatrix: TypeAlias = Any
# An object of a library that has no types, or that may not be installed.
Foreign: TypeAlias = Any
# The fields of a result, by name.
Fields: TypeAlias = dict[str, Any]


class SparseLike(Protocol):
    def tocsr(self) -> SparseMatrix: ...


class LinearOperatorLike(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    def matvec(self, x: Unchecked, /) -> Unchecked: ...


class BoundsObject(Protocol):
    """Such as `scipy.optimize.Bounds`, or either kind of constraint."""

    @property
    def lb(self) -> Unchecked: ...

    @property
    def ub(self) -> Unchecked: ...


class Communicator(Protocol):
    """Of mpi4py."""

    def allreduce(self, value: Unchecked, /) -> Unchecked: ...


class MethodObject(Protocol):
    """One that is built from the parts in `largeopt.methods`."""

    @property
    def name(self) -> str: ...

    def step(self, problem: Any, state: Any, /) -> None: ...


class PenaltyLike(Protocol):
    """An `L1` or a `TotalVariation`."""

    def norm(self, size: int, parts: int, /) -> object: ...


class CheckpointObject(Protocol):
    """A `Checkpoint`."""

    @property
    def path(self) -> str | PathLike[str]: ...


MethodLike: TypeAlias = str | MethodObject | None
CheckpointLike: TypeAlias = CheckpointObject | str | PathLike[str] | None
MatrixLike: TypeAlias = ArrayLike | SparseLike
OperatorLike: TypeAlias = MatrixLike | LinearOperatorLike

# It is called with x, and then with any `args`.
UserFunction: TypeAlias = Callable[..., Unchecked]
Callback: TypeAlias = Callable[..., object]
# A function; True if `fun` returns it too; or the name of a library or of a scheme of differences.
GradientLike: TypeAlias = UserFunction | bool | str | None
# A Jacobian, a Hessian or a preconditioner: constant, a function of x, or a name.
OperatorSource: TypeAlias = OperatorLike | UserFunction | str | None

BoundsLike: TypeAlias = BoundsObject | Iterable[ArrayLike | Iterable[float | None] | None] | None
ConstraintLike: TypeAlias = BoundsObject | Mapping[str, object]
ConstraintsLike: TypeAlias = ConstraintLike | Iterable[ConstraintLike] | None
LossLike: TypeAlias = str | UserFunction
# A root of a covariance: one for all steps, a list with one for each, or a function of the step.
ModelErrorLike: TypeAlias = OperatorLike | Iterable[OperatorLike | None] | UserFunction | None
OptionsLike: TypeAlias = Mapping[str, Unchecked] | None
