"""A curve to fit."""

import numpy as np

from largeopt.linalg.arrays import Matrix, Vector
from largeopt.problems.example import FitExample, require_size


def damped_wave(samples: int = 200, noise: float = 0.05) -> FitExample:
    """a·exp(−bt)·sin(ωt + φ) on 0 ≤ t ≤ 10. The unknowns are a, b, ω and φ."""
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
