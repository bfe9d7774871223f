"""Jacobians by differences. A gradient is the Jacobian of one row."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from largeopt.core.point import EvaluationFailed
from largeopt.derivatives.stencils import ColoredLayout, DenseLayout, Entries, Function, Stencil
from largeopt.derivatives.steps import Tuned, tuned
from largeopt.linalg.arrays import EPS, Indices, Vector
from largeopt.linalg.spaces.box import Box
from largeopt.typing import SparseMatrix

SCHEMES = ("2-point", "3-point", "cs")
_RELATIVE_STEP = {"2-point": EPS ** (1 / 2), "3-point": EPS ** (1 / 3), "cs": 1e-20}
# A first difference that is this near to rounding, or to the value itself, has a doubtful step.
DOUBTFUL = 1e3
STALE = 1e2  # Steps are tuned again once x has moved this many of them.
# The search for any change at all ends at this share of an unknown's size. If the start gave it
# none, that is this many times the first guess.
LONGEST, LONGEST_WITHOUT_SIZE = 0.1, 1e8


@dataclass(frozen=True)
class Differences:
    scheme: str = "2-point"
    absolute_step: float | Vector | None = None
    relative_step: float | Vector | None = None

    @property
    def may_tune(self) -> bool:
        return self.scheme != "cs" and self.absolute_step is None and self.relative_step is None

    def steps(self, scheme: str, size: Vector) -> Vector:
        """For the scheme that is now in use, and entries of this size."""
        usual: Vector = _RELATIVE_STEP[scheme] * size
        if self.absolute_step is not None:
            asked: Vector = np.maximum(self.absolute_step, 4 * EPS * size)
        elif self.relative_step is not None:
            asked = np.maximum(self.relative_step, 4 * EPS) * size
        else:
            return usual
        # A step that was meant for forward differences may be too short for central ones.
        return asked if scheme == self.scheme else np.maximum(asked, usual)


class DifferencedJacobian:
    """Forward differences give way to central ones, with tuned steps, before any success."""

    saved = {
        "scheme": "scheme",
        "typical": "typical",
        "shortening": "shortening",
        "tuned_at": "_tuned_at",
        "is_first": "_is_first",
    }

    def __init__(
        self, settings: Differences, pattern: SparseMatrix | None, x0: Vector, box: Box | None
    ) -> None:
        self.settings, self.scheme, self.pattern, self.box = settings, settings.scheme, pattern, box
        # A step is in proportion to max(|x|, typical)·shortening. These are first guesses.
        self.typical, self.shortening = (
            np.where(x0 == 0, 1, np.minimum(np.abs(x0), 1)),
            np.ones(x0.size),
        )
        if box is not None:
            self.typical = np.minimum(
                self.typical, box.upper - box.lower + (box.upper == box.lower)
            )
        self.must_feel_each = False  # Whether an unknown that changes nothing is a surprise.
        self.tuning: Tuned | None = None  # if the last Jacobian brought one
        self.curvatures: Entries | None = None  # if it showed them
        self._tuned_at: Vector | None = None
        self._is_first, self._is_due = True, False

    @cached_property
    def _colored(self) -> ColoredLayout | None:
        return None if self.pattern is None else ColoredLayout(self.pattern)

    def steps(self, x: Vector, scheme: str | None = None) -> Vector:
        sizes = np.maximum(np.abs(x), self.typical) * self.shortening
        return np.maximum(
            self.settings.steps(scheme or self.scheme, sizes),
            4 * EPS * np.abs(x) * (self.scheme != "cs"),
        )

    def sharpen(self, x: Vector) -> bool:
        """Returns whether the next Jacobian, at x, will be more accurate than the last."""
        was_forward = self.scheme == "2-point"
        self.scheme = "3-point" if was_forward else self.scheme
        is_stale = self._tuned_at is None or (abs(x - self._tuned_at) > STALE * self.steps(x)).any()
        if not self.settings.may_tune:
            return was_forward
        self._is_due = bool(is_stale or (was_forward and (x != self._tuned_at).any()))
        self._tuned_at = x if self._is_due else self._tuned_at
        return self._is_due

    def at(self, function: Function, x: Vector, value: Vector, only: Indices | None = None) -> Any:
        """A dense array, or a CSR matrix if there is a pattern. `only` picks columns."""
        shape = value.size, x.size
        if self.pattern is not None and self.pattern.shape != shape:
            raise ValueError(
                f"jac_sparsity must have shape {shape}, got shape {self.pattern.shape}"
            )
        stencil = Stencil(function, x, value, self._colored or DenseLayout(*shape), self.box)
        steps, self.tuning, self.curvatures = self.steps(x), None, None
        if only is not None:
            steps = np.bincount(only, minlength=x.size).clip(max=1) * steps
        if self._is_due:
            slopes = self._tuned(stencil)
        else:
            slopes = self._slopes(stencil, steps)
            if self._is_first and self.settings.may_tune and _is_doubtful(stencil, slopes, steps):
                self._shorten(stencil, slopes, steps)
                slopes = self._tuned(stencil)
        self._is_first = False
        if np.isnan(slopes).any():
            raise EvaluationFailed("it fails at every point of a difference")
        return stencil.layout.matrix(slopes)

    def _shorten(self, stencil: Stencil, slopes: Entries, steps: Vector) -> None:
        """A large entry may only have a far origin. Tuning would not see that along a parabola."""
        changes = DOUBTFUL * stencil.layout.column_sums(np.abs(slopes)) * steps
        shares = np.abs(stencil.value).sum() / np.where(changes > 0, changes, np.nan)
        least = self.typical / np.maximum(np.abs(stencil.x), self.typical)
        self.shortening = np.maximum(np.fmin(shares, 1.0), np.maximum(least, EPS ** (1 / 2)))

    def _slopes(self, stencil: Stencil, steps: Vector) -> Entries:
        if self.scheme == "cs":
            return stencil.complex_step(steps)
        if self.scheme == "2-point":
            return stencil.forward(steps)
        slopes, self.curvatures = stencil.central(steps)
        return slopes

    def _tuned(self, stencil: Stencil) -> Entries:
        x, self._tuned_at, self._is_due = stencil.x, stencil.x, False
        steps, sizes = self.steps(x, "3-point"), np.maximum(np.abs(x), self.typical)
        has_no_size = self.must_feel_each & (np.abs(x) < EPS ** (1 / 2))
        longest = np.where(has_no_size, LONGEST_WITHOUT_SIZE, LONGEST * np.maximum(np.abs(x), 1.0))
        if self.box is not None:
            steps = steps * (self.box.lower < self.box.upper)
        self.tuning = found = tuned(stencil, steps, longest)
        is_known = (steps > 0) & ~found.is_flat
        needed = np.where(
            is_known, found.steps / _RELATIVE_STEP["3-point"], sizes * self.shortening
        )
        self.typical = np.where(needed > np.abs(x), needed, np.minimum(self.typical, np.abs(x)))
        self.shortening = needed / np.maximum(np.abs(x), self.typical)
        self.curvatures = found.parabola.curvatures
        return found.parabola.slopes


def _is_doubtful(stencil: Stencil, slopes: Entries, steps: Vector) -> bool:
    """The first steps are guesses, which an unknown's units may put far out."""
    changes, size = stencil.layout.column_sums(np.abs(slopes)) * steps, np.abs(stencil.value).max()
    is_sound = (changes > DOUBTFUL * EPS * size) & (
        DOUBTFUL * changes < np.abs(stencil.value).sum()
    )
    box = stencil.box
    return not (is_sound if box is None else is_sound | (box.lower == box.upper)).all()
