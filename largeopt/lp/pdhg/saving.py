"""The checkpoint of a PDHG run. docs/formats.md describes it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import scipy.sparse as sp

from largeopt.core.saving.checkpoint import CheckpointFile
from largeopt.linalg.arrays import checksum
from largeopt.linalg.spaces.space import Space
from largeopt.lp.model import Model, Solution
from largeopt.lp.pdhg.iteration import Point
from largeopt.lp.pdhg.method import State
from largeopt.lp.pdhg.weights import Weights
from largeopt.lp.search import Search

Keep = Callable[[State, Callable[[], Solution]], None]


class SavedRun:
    """The state is that of the presolved model. In case another release presolves differently, the
    point is also saved as one of the whole model, which is then the `start`."""

    def __init__(self, search: Search) -> None:
        self.search, model, checkpoint = search, search.model, search.settings.checkpoint
        self.file, self.tree = None, None
        self.start, self.is_presolved, self.nit = None, False, 0
        if checkpoint is None:
            return
        space, self.costs = Space(model.c.size, model.ranks), _costs_checksum(model)
        self.file = CheckpointFile(checkpoint, "solve", "pdhg", space, _bounds_checksum(model))
        if (tree := self.file.store.load()) is None:
            return
        if space.total(tree["costs"] != self.costs, max):
            raise self.file.refusal("is from a program with other costs or entries")
        self.tree, self.is_presolved, self.nit = tree, tree["is_presolved"], tree["nit"]
        self.start = Solution(tree["x"], tree["y"], np.zeros(0))
        self.file.carry_on_from(self.nit)

    def state_for(self, model: Model) -> State | None:
        if self.tree is None or self.tree["model"] != _model_checksum(model):
            return None
        saved = self.tree["state"]
        points = {key: Point(**saved[key]) for key in ("point", "anchor")}
        return State(**saved | points | {"weights": Weights(**saved["weights"])})

    @contextmanager
    def keeping(self, model: Model, is_presolved: bool) -> Iterator[Keep]:
        """Yields a function to call with each state. The last one is saved however the run ends."""
        if (file := self.file) is None:
            yield lambda *_: None
            return
        latest: list[tuple[int, State, Callable[[], Solution]]] = []

        def save(nit: int, state: State, solution: Callable[[], Solution]) -> None:
            x, y, _ = solution()
            parts = {key: getattr(state, key)._asdict() for key in ("point", "anchor", "weights")}
            tree = {"nit": nit, "x": x, "y": y, "state": state._asdict() | parts}
            tree |= {"costs": self.costs, "model": _model_checksum(model)}
            file.save(nit, tree | {"is_presolved": is_presolved})

        def keep(state: State, solution: Callable[[], Solution]) -> None:
            latest[:] = [(self.search.nit, state, solution)]
            if file.is_due(self.search.nit):
                save(*latest[0])

        try:
            with model.ranks.together():
                yield keep
        finally:
            if file.is_behind(latest[0][0] if latest else -1):
                save(*latest[0])


def _bounds_checksum(model: Model) -> int:
    return checksum(model.row_lower, model.row_upper, model.lower, model.upper)


def _costs_checksum(model: Model) -> int:
    """With the entries of A and Q. Of an operator, only that it is there."""
    parts = [part for part in (model.A, model.Q) if part is not None]
    return checksum(model.c, *(part.data if sp.issparse(part) else np.ones(1) for part in parts))


def _model_checksum(model: Model) -> list[int]:
    return [checksum(model.c), _bounds_checksum(model)]
