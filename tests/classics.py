"""Small problems of Moré, Garbow and Hillstrom (1981), with exact gradients by complex steps."""

from typing import NamedTuple

import numpy as np


class Classic(NamedTuple):
    residuals: object
    x0: list
    minima: tuple  # published values of f at its local minima

    def fun(self, x):
        with np.errstate(all="ignore"):
            return np.sum(np.square(self.residuals(x)))

    def grad(self, x):
        return np.array([self.fun(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))])

    def fun_and_grad(self, x):
        return self.fun(x), self.grad(x)


def _helix(x):
    angle = np.arctan(x[1] / x[0]) / (2 * np.pi) + (0.5 if x[0].real < 0 else 0.0)
    return [10 * (x[2] - 10 * angle), 10 * (np.sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


def _wood(x):
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]


def _powell_singular(x):
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def _box(x, t=np.arange(1, 11) / 10):  # noqa: B008
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _brown_dennis(x, t=np.arange(1, 21) / 5):  # noqa: B008
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _watson(x, t=np.arange(1, 30) / 29):  # noqa: B008
    powers = t[:, None] ** np.arange(len(x))
    derivative = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return [*(derivative - (powers @ x) ** 2 - 1), x[0], x[1] - x[0] ** 2 - 1]


def _variably_dimensioned(x):
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return [*(x - 1), total, total**2]


def _freudenstein_roth(x):
    a, b = x
    return [a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b]


def _jennrich_sampson(x, i=np.arange(1, 11)):  # noqa: B008
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


CLASSICS = {
    "rosenbrock": Classic(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1], (0,)),
    "freudenstein-roth": Classic(_freudenstein_roth, [0.5, -2], (0, 48.9842)),
    "powell-badly-scaled": Classic(
        lambda x: [1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001], [0, 1], (0,)
    ),
    "brown-badly-scaled": Classic(
        lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1], (0,)
    ),
    "beale": Classic(
        lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)), [1, 1], (0,)
    ),
    "jennrich-sampson": Classic(_jennrich_sampson, [0.3, 0.4], (124.362,)),
    "helical-valley": Classic(_helix, [-1, 0, 0], (0,)),
    "box": Classic(_box, [0, 10, 20], (0,)),
    "powell-singular": Classic(_powell_singular, [3, -1, 0, 1], (0,)),
    "wood": Classic(_wood, [-3, -1, -3, -1], (0,)),
    "brown-dennis": Classic(_brown_dennis, [25, 5, -5, -1], (85822.2,)),
    "watson-6": Classic(_watson, [0] * 6, (2.28767e-3,)),
    "watson-9": Classic(_watson, [0] * 9, (1.39976e-6,)),
    "penalty-1": Classic(
        lambda x: [*(1e-5**0.5 * (x - 1)), x @ x - 0.25], list(range(1, 11)), (7.08765e-5,)
    ),
    "variably-dimensioned": Classic(_variably_dimensioned, list(1 - np.arange(1, 11) / 10), (0,)),
}
