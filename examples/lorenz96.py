"""4D-Var on the Lorenz-96 model, with a hand-written tangent and adjoint. Saves lorenz96.png.

Usage: python examples/lorenz96.py [states]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from numpy import roll

import largeopt as lo

DT, STEPS = 0.02, 10


def rate(x):
    return (roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + 8


def rate_tangent(x, dx):
    return (roll(dx, -1) - roll(dx, 2)) * roll(x, 1) + (roll(x, -1) - roll(x, 2)) * roll(dx, 1) - dx


def rate_adjoint(x, a):
    carried = a * roll(x, 1)
    return roll(carried, 1) - roll(carried, -2) + roll(a * (roll(x, -1) - roll(x, 2)), -1) - a


def midpoint(x):
    return x + DT / 2 * rate(x)


def tangent(t, x, dx):
    return dx + DT * rate_tangent(midpoint(x), dx + DT / 2 * rate_tangent(x, dx))


def adjoint(t, x, a):
    inner = DT * rate_adjoint(midpoint(x), a)
    return a + inner + DT / 2 * rate_adjoint(x, inner)


model = lo.Model(lambda t, x: x + DT * rate(midpoint(x)), tangent, adjoint)


def twin(size):
    """The truth, and the arguments of `fourdvar`. Every other state is seen at every other step."""
    rng = np.random.default_rng(0)
    states = [8 + rng.normal(size=size)]
    for t in range(200 + STEPS):
        states = [*states[-STEPS:], model.step(t, states[-1])]
    sqrt_b, stations = lo.sqrt_covariance(size, 1.0, periodic=True), np.arange(0, size, 2)
    observations = [
        lo.Observation(t, states[t][stations] + rng.normal(0, 0.5, stations.size), stations, 0.25)
        for t in range(0, STEPS + 1, 2)
    ]
    return states[0], (model, states[0] + sqrt_b @ rng.normal(size=size), sqrt_b, observations)


if __name__ == "__main__":
    truth, arguments = twin(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
    print(lo.check_derivatives(model, truth, steps=3))
    result = lo.fourdvar(*arguments)
    print(result)
    plt.figure(figsize=(9, 3.5), layout="constrained")
    for name, x in ("background", arguments[1]), ("analysis", result.x):
        plt.plot((x - truth)[:120], label=f"{name}, rms {np.std(x - truth):.2f}")
    plt.gca().set(title="Error in the initial state", xlabel="index")
    plt.legend()
    plt.savefig("lorenz96.png")
