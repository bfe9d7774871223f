"""The weights ρ and δ of the proximal terms.

If they are too small the Newton system cannot be solved. If too large, they slow the iterates.
"""

from largeopt.lp.interior.start import Scales

LEAST = 1e-20
FASTEST_FALL = 0.03
RISE, HIGHEST_RISE = 30.0, 100.0


class Regularisation:
    def __init__(self, first: float, scales: Scales, reach: Scales) -> None:
        ratio = scales.dual / scales.primal
        self.rho, self.delta = first * ratio, first / ratio
        self._most_rho, self._most_delta = HIGHEST_RISE * self.rho, HIGHEST_RISE * self.delta
        self.rho, self.delta = self.rho / reach.primal, self.delta / reach.dual
        self._least_rho, self._least_delta = (
            LEAST * ratio / reach.primal,
            LEAST / ratio / reach.dual,
        )
        self._needed_rho = 0.0

    def relax(self, dx: float, dy: float, dual_goal: float, primal_goal: float) -> None:
        """A full step of these sizes leaves the residuals ρ dx and δ dy. They have goals."""
        self._needed_rho /= 2
        if self.rho * dx > dual_goal:
            least = max(FASTEST_FALL * self.rho, self._least_rho, self._needed_rho)
            self.rho = max(dual_goal / dx, least)
        if self.delta * dy > primal_goal:
            self.delta = max(primal_goal / dy, FASTEST_FALL * self.delta, self._least_delta)

    def stiffen(self, least_theta: float, augmented: bool) -> None:
        """Only in the augmented system can δ be a pivot by itself."""
        if augmented:
            self.delta = min(RISE**2 * self.delta, self._most_delta)
        self.rho = min(RISE * max(self.rho, least_theta), self._most_rho)
        self._needed_rho = self.rho / 10
