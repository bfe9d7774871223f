"""A curve to fit."""

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.problems.example import FitExample, require_size


def damped_wave(samples: int = 200, noise: float = 0.05) -> FitExample:
    """The curve a·exp(−bt)·sin(ωt + φ), to be fitted to noisy samples on 0 ≤ t ≤ 10.

    Parameters
    ----------
    samples : int, optional
        How many there are.
    noise : float, optional
        Their standard deviation.

    Returns
    -------
    FitExample
        The problem, with its `truth` and `noise_level`. The unknowns are a, b, ω and φ.

    Examples
    --------
    >>> import largeopt as lo
    >>> p = lo.problems.damped_wave()
    >>> lo.least_squares(p.residuals, p.x0, p.jac).success
    True
    """
    require_size(samples, "samples")
    t, truth = np.linspace(0.0, 10.0, samples), np.array([3.0, 0.3, 2.0, 0.5])
    errors = noise * np.random.default_rng(0).normal(size=samples)

    def wave(x: Vector) -> Vector:
        return np.asarray(x[0] * np.exp(-x[1] * t) * np.sin(x[2] * t + x[3]))

    def jac(x: Vector) -> Matrix:
        decay, phase = np.exp(-x[1] * t), x[2] * t + x[3]
        sine, cosine = decay * np.sin(phase), decay * np.cos(phase)
        return np.column_stack([sine, -x[0] * t * sine, x[0] * t * cosine, x[0] * cosine])

    seen = wave(truth) + errors
    return FitExample(
        name="damped wave",
        x0=np.array([1.0, 0.5, 1.8, 0.0]),
        residuals=lambda x: wave(x) - seen,
        jac=jac,
        truth=truth,
        noise_level=float(np.linalg.norm(errors)),
    )
