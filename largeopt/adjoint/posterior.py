"""The posterior of 4D-Var. One decomposition serves every state, and the parameters."""

from largeopt.adjoint.window import Window
from largeopt.core.settings import as_whole
from largeopt.gaussian.low_rank import leading_eigenpairs
from largeopt.gaussian.posterior import Layout, Posterior
from largeopt.linalg.arrays import Vector


class AnalysisPosterior(Posterior):
    """Of the initial state. Samples of it, of `parameters` and of `at` are joint for one seed."""

    def __init__(self, window: Window, v: Vector, layout: Layout, rank: int | None = None) -> None:
        pairs, root = leading_eigenpairs(window.information(v), rank), window.control.state
        super().__init__(window.run(v).state, root.on_whole(v.size), pairs, layout)
        self._window, self._v = window, v.copy()

    @property
    def parameters(self) -> Posterior | None:
        part, mean = self._window.control.parameters, self._window.run(self._v).parameters
        if part is None or mean is None:
            return None
        return Posterior(mean, part.on_whole(self._v.size), self._pairs)

    def at(self, time: int) -> Posterior:
        """Of the state at a time within the window."""
        window = self._window
        if (steps := as_whole(time, "time", window.stepper.first) - window.stepper.first) == 0:
            return self
        if steps > window.steps:
            raise ValueError(f"time {time} is after the window's last observation")
        mean = next(x for t, x in window.run(self._v).trajectory.forward() if t == steps)
        return Posterior(mean, window.sensitivity(self._v, steps), self._pairs, self._layout)
