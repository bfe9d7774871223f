"""`minimize` turned inside out, for a simulator that cannot be called as a function.

Each `tell` runs the present step again from its beginning, on the values told so far, until it
needs one more. So there is no second copy of any method, and nothing to save but arrays.
"""

import dataclasses
import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeWarning

from largeopt import methods
from largeopt.api.intake.bounds import from_pairs
from largeopt.api.intake.options import Options
from largeopt.api.minimize import minimize
from largeopt.core.calls import as_scalar
from largeopt.core.outcome import Outcome
from largeopt.core.result import Result
from largeopt.core.saving import archive
from largeopt.core.saving.archive import CheckpointError
from largeopt.core.saving.migration import from_version_1
from largeopt.core.saving.snapshot import Run, Snapshot, Tree
from largeopt.linalg.arrays import Vector, as_vector, finite_vector
from largeopt.typing import BoundsLike, MethodLike, OperatorLike, OperatorSource, OptionsLike

KIND = "ask-tell"
# Another machine may round a point differently. These are relative to x, and to the step.
ROUNDING, ROUNDING_OF_STEP = 1e-14, 1e-7
_YOURS_TO_DO = "time_limit", "disp", "verbose", "iprint", "return_all"


class AskTell:
    """Minimises a function that cannot be called, such as a simulator in a batch queue.

    You ask for a point, and tell its value and gradient. The points are those that `minimize` would
    visit, so Newton's methods also ask for the gradients that they difference.

    Parameters
    ----------
    x0, method, bounds, tol, options, precond, metric
        As for `minimize`.

    Attributes
    ----------
    done : bool
        Whether the run has ended.
    result : Result
        Until the run is done, its outcome is `interrupted` and `x` is the best point so far.

    Examples
    --------
    >>> import largeopt as lo
    >>> run = lo.AskTell([2.0, 3.0])
    >>> while not run.done:
    ...     x = run.ask()
    ...     run.save("run.ask")
    ...     run = lo.AskTell.load("run.ask")  # perhaps in tomorrow's job
    ...     run.tell((x - 1) @ (x - 1), 2 * (x - 1))
    >>> print(run.result.x.round(6))
    [1. 1.]
    """

    def __init__(
        self,
        x0: ArrayLike,
        method: MethodLike = None,
        bounds: BoundsLike = None,
        tol: float | None = None,
        options: OptionsLike = None,
        *,
        precond: OperatorSource = None,
        metric: OperatorLike | None = None,
    ) -> None:
        start, given = finite_vector(x0, "x0"), Options(options).given
        if key := next((key for key in given if key in _YOURS_TO_DO), None):
            raise ValueError(f'the option "{key}" is not for AskTell, where the loop is your own')
        sides = None if bounds is None else from_pairs(bounds, start.size)
        self._call: dict[str, Any] = {
            "x0": start,
            "method": method,
            "bounds": sides,
            "tol": tol,
            "options": given,
        }
        self._operators = {"precond": precond, "metric": metric}
        self._replay, self._is_answered = _Replay(None, [], None), False
        self._result: Result | None = self._run()

    def ask(self) -> Vector:
        """Gives the point whose value and gradient are needed.

        Returns
        -------
        ndarray
            It stays the same until `tell`.
        """
        x = self._wanted().copy()
        self._is_answered = False
        return x

    def tell(
        self, f: float | None, g: ArrayLike | None = None, *, x: ArrayLike | None = None
    ) -> None:
        """Takes in the evaluation of the point that was asked for.

        Parameters
        ----------
        f : float or None
            The value. None, NaN or infinity says that the evaluation failed.
        g : array_like, optional
            The gradient, which a failure does not need.
        x : array_like, optional
            The point that was evaluated. Pass it, and a job that is run twice is caught.
        """
        wanted, value = self._wanted(), math.nan if f is None else as_scalar(f)
        if self._is_answered:
            raise RuntimeError("this point has been told already. Call ask() for the next")
        if x is not None and not np.array_equal(as_vector(x, "x", wanted.size), wanted):
            raise ValueError("x is not the point that is asked for. Has it been told already?")
        if g is None and math.isfinite(value):
            raise TypeError("tell needs the gradient as well as the value")
        gradient = as_vector(g, "g", wanted.size).copy() if math.isfinite(value) else None
        self._replay.told.append(_Told(wanted, value, gradient))
        self._replay.wanted, self._result, self._is_answered = None, None, True

    @property
    def done(self) -> bool:
        return self._replay.wanted is None and self.result.outcome != Outcome.interrupted

    @property
    def result(self) -> Result:
        """Until the run is `done`, its outcome is `interrupted` and x the best point so far."""
        if self._result is None:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", OptimizeWarning)  # They were given at the start.
                self._result = self._run()
        return self._result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the run to a file, atomically and with no pickle.

        Parameters
        ----------
        path : path
            The file. `precond` and `metric` are left out of it, and functions among the options
            cannot be saved.
        """
        is_done, replay = self.done, self._replay
        content = {
            "call": _encoded(self._call),
            "operators": [name for name, given in self._operators.items() if given is not None],
            "step": replay.tree,
            "told": [told._asdict() for told in replay.told],
            "wanted": None if is_done else replay.wanted,
        }
        archive.write(Path(path), KIND, content)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        precond: OperatorSource = None,
        metric: OperatorLike | None = None,
    ) -> Self:
        """Reads a run that was saved.

        Parameters
        ----------
        path : path
            The file.
        precond, metric : optional
            If the run had either, pass it again.

        Returns
        -------
        AskTell
            The run, as it was.
        """
        content, self = archive.read(Path(path), KIND), cls.__new__(cls)
        self._call, self._operators = (
            _decoded(content["call"]),
            {"precond": precond, "metric": metric},
        )
        for name, given in self._operators.items():
            if (given is None) == (name in content["operators"]):
                cure = f"a {name}. Pass it to load" if given is None else f"no {name}"
                raise CheckpointError(f"the run in {path} had {cure}")
        told = [_Told(**fields) for fields in content["told"]]
        self._replay = _Replay(content["step"], told, content["wanted"])
        self._result, self._is_answered = None, False
        return self

    def _wanted(self) -> Vector:
        if self.done:
            raise RuntimeError(f"the run is done ({self.result.outcome}). See its result")
        assert self._replay.wanted is not None
        return self._replay.wanted

    def _run(self) -> Result:
        replay, sides = self._replay, self._call["bounds"]
        call: dict[str, Any] = self._call | self._operators | {"bounds": sides and Bounds(*sides)}
        asked, replay.wanted, replay.used = replay.wanted, None, 0
        checkpointer: Any = replay
        result = minimize(replay, jac=True, checkpoint=checkpointer, **call)
        if result.outcome == Outcome.interrupted:
            if replay.wanted is None:
                raise KeyboardInterrupt
            result.nfev -= 1
        replay.wanted = replay.wanted if asked is None else asked
        return result


class _Told(NamedTuple):
    x: Vector
    f: float
    g: Vector | None


class _Replay:
    """The run as it was before the present step, and what has been told since.

    It serves `minimize` as its function and as its checkpoint.
    """

    is_trusted = True

    def __init__(self, tree: Tree | None, told: list[_Told], wanted: Vector | None) -> None:
        self.tree, self.told, self.wanted, self.used = tree, told, wanted, 0

    def __call__(self, x: Vector) -> tuple[float, Vector | None]:
        if self.used < len(self.told) and not self._is_same(x, self.told[self.used].x):
            del self.told[self.used :]  # Rounding has led this machine another way.
        if self.used == len(self.told):
            self.wanted = x
            # This is the one exception that ends a run at once, and with a result.
            raise KeyboardInterrupt("a wait to be told more")
        self.used += 1
        return self.told[self.used - 1][1:]

    def _is_same(self, x: Vector, told: Vector) -> bool:
        step = 0.0 if self.tree is None else np.abs(x - self.tree["points"][0]["x"]).max()
        return bool(np.abs(x - told).max() <= ROUNDING * np.abs(x).max() + ROUNDING_OF_STEP * step)

    def load(self) -> Tree | None:
        return self.tree and from_version_1(self.tree)  # A pickle has no version.

    def mark(self, run: Run) -> None:
        if self.used:
            self.tree, self.told, self.used = Snapshot(run).tree(), self.told[self.used :], 0

    def close(self) -> None:
        pass

    def refusal(self, reason: str) -> Exception:
        return CheckpointError(f"the saved ask/tell state {reason}")


def _encoded(value: Any) -> Any:
    """Parts go by their public names."""
    name = type(value).__name__
    if isinstance(value, dict):
        return {key: _encoded(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_encoded(item) for item in value]
    if isinstance(value, slice):
        return {"$slice": [value.start, value.stop, value.step]}
    if name in methods.__all__ and type(value) is getattr(methods, name):
        settings = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"$part": name} | _encoded(settings)
    return value.toarray() if hasattr(value, "toarray") else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    if "$slice" in value:
        return slice(*value["$slice"])
    settings = {key: _decoded(item) for key, item in value.items() if key != "$part"}
    parts = {name: getattr(methods, name) for name in methods.__all__}
    return parts[value["$part"]](**settings) if "$part" in value else settings
