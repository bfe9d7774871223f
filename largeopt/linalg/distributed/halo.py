"""The entries of other ranks that a rank's rows refer to, which are called its ghosts."""

import numpy as np

from largeopt.linalg.arrays import Indices, Vector
from largeopt.linalg.spaces.space import Space


class Halo:
    def __init__(self, space: Space, ghosts: Indices) -> None:
        """`ghosts` are their sorted indices in the whole vector."""
        self.space, self.ghosts = space, ghosts
        cuts = np.searchsorted(ghosts, space.starts)
        wanted_here = space.ranks.exchanged(np.split(ghosts, cuts[1:-1]))
        self._sent = np.concatenate(wanted_here) - space.offset
        self._sent_counts, self._ghost_counts = list(map(len, wanted_here)), np.diff(cuts).tolist()

    def gathered(self, x: Vector) -> Vector:
        """The ghosts of x."""
        return self.space.ranks.swapped(x[self._sent], self._sent_counts, self._ghost_counts)

    def add_to_owners(self, ghosts: Vector, out: Vector) -> None:
        """The transpose of `gathered`."""
        terms = self.space.ranks.swapped(ghosts, self._ghost_counts, self._sent_counts)
        np.add.at(out, self._sent, terms)
