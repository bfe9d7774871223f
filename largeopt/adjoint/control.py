"""The control variable v of 4D-Var, whose prior is a unit Gaussian.

Its parts give the initial state, the model's parameters, and the model's error in each step.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from largeopt.gaussian.roots import Root, known_variances
from largeopt.linalg.arrays import Vector
from largeopt.linalg.operators import Operator


class Part(NamedTuple):
    """A quantity that departs from its prior mean by root·v[place]."""

    root: Operator
    place: slice

    def times(self, v: Vector) -> Vector:
        return self.root.times(v[self.place])

    def add_gradient(self, by_quantity: Vector, by_control: Vector) -> None:
        by_control[self.place] += self.root.transposed_times(by_quantity)

    def on_whole(self, size: int) -> Root:
        """Its root, as a map from all of v."""

        def transposed(by_quantity: Vector) -> Vector:
            self.add_gradient(by_quantity, by_control := np.zeros(size))
            return by_control

        return Root((self.root.shape[0], size), self.times, transposed, known_variances(self.root))


class Control:
    """`errors` has the part that each step adds to its state, by the step's number."""

    def __init__(
        self, state: Operator, parameters: Operator | None, errors: Sequence[Operator | None]
    ) -> None:
        roots = [state, parameters, *errors]
        ends = [0, *accumulate(0 if root is None else root.shape[1] for root in roots)]
        parts = [
            None if root is None else Part(root, slice(*ends[k : k + 2]))
            for k, root in enumerate(roots)
        ]
        self.size = ends[-1]
        self.state, self.parameters = Part(state, slice(ends[1])), parts[1]
        self.errors = {t: part for t, part in enumerate(parts[2:]) if part is not None}
