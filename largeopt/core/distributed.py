"""An objective whose x is spread over MPI ranks."""

from largeopt.core.objective import Objective
from largeopt.core.point import Trial
from largeopt.linalg.arrays import Vector

DISAGREEMENT = 1e-6  # between the ranks' values of f, relative to the largest so far


class SharedObjective(Objective):
    """An evaluation fails on all ranks or on none, and gives them all the same f."""

    _largest_f = 0.0

    def _trial(self, x: Vector, copy: Vector) -> Trial:
        with self.calls.failing_as_one():
            _, f, g, _ = super()._trial(x, copy)
            low, high = self.space.total((f, f), lambda a, b: (min(a[0], b[0]), max(a[1], b[1])))
        self._largest_f = max(self._largest_f, -low, high)
        if high - low > DISAGREEMENT * self._largest_f:
            raise ValueError(
                f"with comm, fun must return the global value on every rank, but the ranks "
                f"returned from {low:.6g} to {high:.6g}. Sum their parts with comm.allreduce"
            )
        return Trial(x, high, g)

    def _call_jac(self, x: Vector) -> Vector:
        with self.calls.failing_as_one():
            g = super()._call_jac(x)
            self.space.ranks.meet()
        return g
