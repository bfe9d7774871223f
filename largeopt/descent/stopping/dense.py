"""Newton's model of a small problem, from the eigenvalues of its whole Hessian."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dsyevd

from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.problem import Problem
from largeopt.core.stopping.model import CONTRACTION, Correction
from largeopt.derivatives.stencils import DenseLayout, Stencil
from largeopt.descent.stopping.newton import NewtonModel, difference_steps, free_entries
from largeopt.linalg.arrays import Mask, Matrix, Vector

MOST_UNKNOWNS = 30  # Past them, a few Krylov steps are much cheaper than a gradient for each.
COUPLING_SHARE = 1e-2  # of the change that the others force on an unknown: its least scale
FAINTEST = 1e-12  # curvature, assumed where differences cannot tell it from zero
FORESEEN, NEAR = 0.03, 3e-3  # A model may miss this share of a step that is at most so long.
MOST_LENGTHENINGS = 12


class DenseHessian(NamedTuple):
    x: Vector
    gradient: Vector
    matrix: Matrix
    known: Mask  # the rows and columns
    precision: float  # relative to the diagonal
    steps: Vector | None = None  # of its differences


class DenseNewton(NewtonModel):
    def __init__(self, problem: Problem, point: Point, hessian: DenseHessian) -> None:
        super().__init__(problem, point)
        if not np.isfinite(hessian.matrix).all():
            raise EvaluationFailed("the Hessian is not finite")
        self.hessian, self._sizes, self.is_resolved = hessian, np.abs(hessian.matrix), True
        own, diagonal = self.objective.scales.own(point.x), self._sizes.diagonal()
        # An unknown without curvature of its own takes what its couplings or its slope suggest.
        implied = np.square(self._sizes / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)))
        by_slope = np.abs(point.g) / self.objective.scales.for_probes(point.x)
        self.diagonal = np.maximum(diagonal, implied.max(axis=1))
        self.diagonal += (self.diagonal == 0) * (by_slope + (by_slope == 0))
        roots = np.sqrt(self.diagonal)
        by_weight = np.minimum((own * roots).max() / roots, own.max())
        coupled = self._sizes @ own / self.diagonal
        self.set_scales(np.maximum(coupled, COUPLING_SHARE * by_weight), COUPLING_SHARE)

    def terms(self, sizes: Vector) -> Vector:
        return np.asarray(np.maximum(self._sizes @ sizes, self.diagonal * sizes))

    def correction(self, residual: Vector) -> Correction:
        return self.within_bounds(
            lambda step, free: self._solved(residual + self.hessian.matrix @ step, free)
        )

    def _solved(self, residual: Vector, free: Mask) -> tuple[Vector, Vector]:
        """A safe step, and how much further it would go if the curvatures that are too small to
        resolve were all but zero."""
        weights = self.diagonal[free] ** -0.5
        values, vectors, _ = dsyevd(weights[:, None] * self.hessian.matrix[free][:, free] * weights)
        sizes, pull = np.abs(values), (weights * residual[free]) @ vectors
        least = self.hessian.precision * max(sizes.max(), 1.0)
        step, hidden = np.zeros((2, free.size))
        step[free] = -weights * (vectors @ (pull / np.maximum(sizes, least)))
        if sizes.min() < least:
            self.is_resolved = False
            unresolved = vectors @ (pull * (sizes < least))
            hidden[free] = weights * np.abs(unresolved) / min(least, FAINTEST)
        return step, hidden

    def has_foreseen_step_from(self, x: Vector, g: Vector) -> bool:
        step, before = self.point.x - x, g * self.free
        length = np.abs(step / self.scales).max()
        sizes = np.maximum(self.scales, self.objective.scales.travelled(self.point.x))
        is_near = length > 0 and (np.abs(step) <= NEAR * sizes).all()
        if not (is_near and self.size(self.residual) <= CONTRACTION * self.size(before)):
            return False
        if not (self.free.any() and self.hessian.known[step != 0].all()):
            return False
        missed, _ = self._solved(self.point.g - before - self.hessian.matrix @ step, self.free)
        return bool(np.abs(missed / self.scales).max() <= FORESEEN * length)

    def is_borne_out(self) -> bool:
        trail = self.problem.trail
        return len(trail) > 1 and self.has_foreseen_step_from(trail[-2][0], trail[-2][2])

    def after(self, step: Vector) -> Point | None:
        """A bound that lets go may open a way that the model does not have."""
        new = super().after(step)
        return None if new and new.projected[~self.free].any() else new

    def inverse(self) -> Matrix | None:
        """None unless the Hessian is clearly definite."""
        weights = self.diagonal**-0.5
        values, vectors, _ = dsyevd(weights[:, None] * self.hessian.matrix * weights)
        if not (self.hessian.known.all() and values[0] > self.hessian.precision * values[-1]):
            return None
        factor = weights[:, None] * vectors / np.sqrt(values)
        return np.asarray(factor @ factor.T)


def coupled_sizes(jacobian: Matrix, sizes: Vector) -> Vector:
    """The change of each unknown that weighs as much as all the terms of some row."""
    entries = np.abs(jacobian)
    with np.errstate(all="ignore"):
        least = np.fmin.reduce((entries @ sizes)[:, None] / entries)
    return np.asarray(np.nan_to_num(least, posinf=0.0))


def by_differences(problem: Problem, point: Point) -> DenseHessian:
    """Steps start short: it shows when one is lost in rounding, and not when it is too long."""
    objective, x, free = problem.objective, point.x, free_entries(problem, point)
    scales, wanted = objective.scales, objective.precision**-0.25  # signal over noise
    sizes = np.maximum(
        scales.own(x),
        np.minimum(np.abs(scales.start), np.abs(x).max()) * (abs(x) < scales.travelled(x)),
    )
    sizes[sizes == 0] = min(sizes[sizes > 0].min(initial=np.inf), scales.for_probes(x).min())
    steps = difference_steps(problem, point, sizes)
    stencil = _stencil(problem, point)
    matrix, signal = stencil.forward(steps * free), np.full(x.size, wanted)
    for count in range(0 if objective.is_differenced else MOST_LENGTHENINGS):
        noise = objective.precision * (np.abs(point.g) + np.abs(matrix) @ np.abs(x)) + 1e-300
        with np.errstate(over="ignore"):
            signal = (np.abs(matrix) * steps / noise[:, None]).max(axis=0)
        # An unknown with no curvature is followed until its slope alone would change all of f.
        change = np.abs(point.g) * steps
        may_show = (count < 1) | (change > 0) & (change < abs(point.f))
        is_lost = free & (signal < wanted) & ((signal > 0) | may_show)
        # Where only the rounding of x itself limits the signal, the step is balanced already.
        is_lost &= 10 * signal * objective.precision * np.abs(x) <= steps
        if objective.box is not None:
            is_lost &= 4 * steps < objective.box.upper - objective.box.lower
        if not is_lost.any():
            break
        steps = np.where(is_lost, steps * wanted * np.clip(wanted / (signal + 1), 1, 100), steps)
        matrix[:, is_lost] = stencil.forward(steps * is_lost)[:, is_lost]
    return _symmetrised(
        DenseHessian(x, point.g, matrix, free, math.sqrt(objective.precision), steps)
    )


def by_central_differences(problem: Problem, point: Point, forward: DenseHessian) -> DenseHessian:
    """For an ill-conditioned Hessian, at twice the cost."""
    assert forward.steps is not None
    precision = problem.objective.precision
    growth = 0.9 if problem.objective.is_differenced else precision ** (-1 / 6)
    steps = growth * forward.steps * forward.known
    matrix = _stencil(problem, point).central(steps).slopes
    return _symmetrised(forward._replace(matrix=matrix, precision=precision ** (2 / 3)))


def _stencil(problem: Problem, point: Point) -> Stencil:
    objective, n = problem.objective, point.x.size
    return Stencil(objective.gradient_alone, point.x, point.g, DenseLayout(n, n), objective.box)


def _symmetrised(hessian: DenseHessian) -> DenseHessian:
    """Its lack of symmetry shows how precise it is."""
    is_used = hessian.matrix.any(axis=1) | (hessian.gradient != 0)  # Else its column is noise.
    matrix = hessian.matrix * hessian.known[:, None] * is_used
    roots = np.sqrt(np.abs(matrix.diagonal()))
    scale = np.outer(roots, roots)
    asymmetry = (np.abs(matrix - matrix.T)[scale > 0] / scale[scale > 0]).max(initial=0.0)
    precision = min(max(asymmetry, hessian.precision), math.sqrt(hessian.precision))
    return hessian._replace(matrix=matrix / 2 + matrix.T / 2, precision=precision)
