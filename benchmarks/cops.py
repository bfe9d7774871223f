"""Problems of COPS 3.0 (Dolan, Moré and Munson 2004), written in CasADi from their statements.

Each function takes the number of intervals, and returns the problem and the solver's arguments.
"""

from typing import Any

import casadi as ca
import numpy as np


class Model:
    def __init__(self) -> None:
        self.x, self.g = [], []
        self.given: dict[str, list[Any]] = {key: [] for key in ("x0", "lbx", "ubx", "lbg", "ubg")}

    def unknown(self, size, start, lower=-np.inf, upper=np.inf, first=None, last=None) -> Any:
        """`first` and `last` fix its ends."""
        start, lower, upper = (np.full(size, each, float) for each in (start, lower, upper))
        for k, value in (0, first), (-1, last):
            if value is not None:
                lower[k] = upper[k] = value
        for key, values in ("x0", start), ("lbx", lower), ("ubx", upper):
            self.given[key].append(values)
        self.x.append(ca.SX.sym("x", size))
        return self.x[-1]

    def require(self, rows, lower=0.0, upper=0.0) -> None:
        self.g.append(rows)
        self.given["lbg"].append(np.full(rows.numel(), lower))
        self.given["ubg"].append(np.full(rows.numel(), upper))

    def follow(self, state, rate, step) -> None:
        """By the trapezoid rule."""
        self.require(state[1:] - state[:-1] - step * (rate[1:] + rate[:-1]) / 2)

    def minimising(self, f) -> tuple[dict, dict]:
        nlp = {"x": ca.vertcat(*self.x), "f": f, "g": ca.vertcat(ca.SX(0, 1), *self.g)}
        return nlp, {key: np.concatenate([[], *parts]) for key, parts in self.given.items()}


def trapezoid(values, step) -> Any:
    return step * ca.sum1(values[1:] + values[:-1]) / 2


def chain(n: int) -> tuple[dict, dict]:
    """A chain of length 4 hangs between the heights 1 and 3."""
    model, t = Model(), np.linspace(0, 1, n + 1)
    height = model.unknown(n + 1, 8 * t * (t / 2 - 0.25) + 1, first=1, last=3)
    slope = model.unknown(n + 1, 8 * (t - 0.25))
    arc = ca.sqrt(1 + slope**2)
    model.follow(height, slope, 1 / n)
    model.require(trapezoid(arc, 1 / n), 4, 4)
    return model.minimising(trapezoid(height * arc, 1 / n))


def steering(n: int) -> tuple[dict, dict]:
    """A particle with an acceleration of 100 reaches the height 5 and the speed 45 soonest."""
    model, t = Model(), np.linspace(0, 1, n + 1)
    angle, time = model.unknown(n + 1, 0, -np.pi / 2, np.pi / 2), model.unknown(1, 1, 0)
    across, up = model.unknown(n + 1, 0, first=0), model.unknown(n + 1, 5 * t, first=0, last=5)
    speed = model.unknown(n + 1, 45 * t, first=0, last=45)
    climb = model.unknown(n + 1, 0, first=0, last=0)
    rates = speed, climb, 100 * ca.cos(angle), 100 * ca.sin(angle)
    for state, rate in zip((across, up, speed, climb), rates, strict=True):
        model.follow(state, rate, time / n)
    return model.minimising(time)


def rocket(n: int) -> tuple[dict, dict]:
    """Goddard's rocket climbs as high as it can."""
    model, t = Model(), np.linspace(0, 1, n + 1)
    height, speed = (
        model.unknown(n + 1, 1, 1, first=1),
        model.unknown(n + 1, t * (1 - t), 0, first=0),
    )
    mass = model.unknown(n + 1, 1 - 0.4 * t, 0.6, 1, first=1, last=0.6)
    thrust, step = model.unknown(n + 1, 1.75, 0, 3.5), model.unknown(1, 1 / n, 0)
    drag = 310 * speed**2 * ca.exp(-500 * (height - 1))
    model.follow(height, speed, step)
    model.follow(speed, (thrust - drag) / mass - 1 / height**2, step)
    model.follow(mass, -thrust / 0.5, step)
    return model.minimising(-height[-1])


def robot_arm(n: int) -> tuple[dict, dict]:
    """An arm of length 5 swings through a third of a turn soonest."""
    model, t, turn = Model(), np.linspace(0, 1, n + 1), 2 * np.pi / 3
    reach = model.unknown(n + 1, 4.5, 0, 5, first=4.5, last=4.5)
    theta = model.unknown(n + 1, turn * t**2, -np.pi, np.pi, first=0, last=turn)
    phi = model.unknown(n + 1, np.pi / 4, 0, np.pi, first=np.pi / 4, last=np.pi / 4)
    time, inertia = model.unknown(1, 1, 0), ((5 - reach) ** 3 + reach**3) / 3
    joints = (reach, 0, 5), (theta, 2 * turn * t, inertia * ca.sin(phi) ** 2), (phi, 0, inertia)
    for position, start, mass in joints:
        speed, force = model.unknown(n + 1, start, first=0, last=0), model.unknown(n + 1, 0, -1, 1)
        model.follow(position, speed, time / n)
        model.follow(speed, force / mass, time / n)
    return model.minimising(time)


def catalyst(n: int) -> tuple[dict, dict]:
    """Two catalysts are mixed along a tubular reactor."""
    model = Model()
    share = model.unknown(n + 1, 0, 0, 1)
    a, b = model.unknown(n + 1, 1, first=1), model.unknown(n + 1, 0, first=0)
    model.follow(a, share * (10 * b - a), 1 / n)
    model.follow(b, share * (a - 10 * b) - (1 - share) * b, 1 / n)
    return model.minimising(a[-1] + b[-1] - 1)


def cam(n: int) -> tuple[dict, dict]:
    """A convex cam, with radii from 1 to 2, opens its valve the most."""
    model, angle = Model(), 2 * np.pi / (5 * (n + 1))
    radii = model.unknown(n, 1.5, 1, 2)
    r = ca.vertcat(1, 1, radii, 2, radii[-1])
    model.require(2 * r[:-2] * r[2:] * np.cos(angle) - r[1:-1] * (r[:-2] + r[2:]), -np.inf)
    model.require(r[2:-1] - r[1:-2], -1.5 * angle, 1.5 * angle)
    return model.minimising(-np.pi * ca.sum1(radii) / n)


def torsion(n: int) -> tuple[dict, dict]:
    """The stress potential of a twisted square bar, on linear triangles with n nodes a side."""
    model, to_an_end = Model(), np.minimum(np.arange(n), np.arange(n)[::-1]) / (n - 1)
    distance = np.minimum.outer(to_an_end, to_an_end).ravel()
    v = ca.reshape(model.unknown(n * n, distance, -distance, distance), n, n)
    energy = (ca.sumsqr(v[1:, :] - v[:-1, :]) + ca.sumsqr(v[:, 1:] - v[:, :-1])) / 2
    return model.minimising(energy - 5 * ca.sum1(ca.vec(v)) / (n - 1) ** 2)


# Each has just over 10,000 unknowns.
SIZES = {chain: 5000, steering: 2000, rocket: 2500, robot_arm: 1200, catalyst: 3400, torsion: 102}
