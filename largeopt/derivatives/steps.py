"""The steps of central differences, from the measured noise (Shi, Xie, Xuan and Nocedal 2022).

A step is right when the third difference over it, which shows the truncation error, is about as
large as the noise. One function serves gradients and Jacobians.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from largeopt.core.noise import line_within, noise_samples
from largeopt.core.point import EvaluationFailed
from largeopt.derivatives.stencils import Entries, Parabola, Stencil, parabola
from largeopt.linalg.arrays import EPS, Mask, Matrix, Vector

TABLE, ORDERS = 8, (4, 6)  # the points at which noise is measured, and the differences of them
ROUGHEST, SINGLE = 0.05, 1e-6  # Noise is under this share of a table's range, or of its values.
SHORT, AIMED, LONG = 3.0, 30.0, 300.0  # third differences, over the noise
# An error this far below the second difference, or its square below the first, will do.
ACCURATE = 3e-5
SHORTEST = 100 * EPS  # step, relative to its unknown
MOST_TRIALS = 12
WIDENING = 10.0  # of a table that shows no change


class Tuned(NamedTuple):
    steps: Vector
    parabola: Parabola
    noise: Vector  # of each value, as measured
    truncation: Entries  # the error of each slope
    is_flat: Mask  # The function does not change along these unknowns, even on the longest step.


def tuned(stencil: Stencil, steps: Vector, longest: Vector) -> Tuned:
    """The noise is measured again if the steps prove to have been far out."""
    for _ in range(4):
        found = _bisected(stencil, steps, longest, _noise(stencil, steps, longest))
        was_long = (10 * found.steps < steps) & found.noise.any() & ~found.is_flat
        if not (was_long | (found.steps > LONG * steps) & ~found.is_flat).any():
            break
        # Over a step that was too long, the function's shape may have passed for noise.
        trusted = np.minimum(found.steps, steps) if was_long.any() else found.steps
        steps = 0.9 * trusted  # to keep off the points that have been evaluated
    return found


def _noise(stencil: Stencil, steps: Vector, longest: Vector) -> Vector:
    """What is rough on the scale of the steps may be the function itself, if they are too long.
    Then only what remains on a far finer scale is noise."""
    x, noise, steps = stencil.x, np.zeros(stencil.value.size), np.minimum(steps, longest)
    direction = np.random.default_rng(0).uniform(0.5, 1, x.size) * (-1.0) ** np.arange(x.size)
    if (box := stencil.box) is not None:  # A singular slope at a bound would pass for noise.
        has_room = np.minimum(x - box.lower, box.upper - x) > steps
        direction *= has_room if has_room.any() else 1.0
    is_open, fine = np.ones(noise.size, bool), np.maximum(EPS**0.5 * steps, SHORTEST * np.abs(x))
    for spacing, widest in (steps / TABLE, longest / TABLE), (fine * (steps > 0), 0.0):
        with suppress(EvaluationFailed):
            table = _table(stencil, direction * spacing, widest)
            # Noise is alike in differences of every order, and the smooth part falls away.
            low, high = (3 * np.abs(noise_samples(table, order)).mean(axis=0) for order in ORDERS)
            level, spread = np.minimum(low, 10 * high), np.ptp(table, axis=0)
            noise[is_open] = np.where(level > SHORTEST * spread, level, 0.0)[is_open]
            is_open &= level > ROUGHEST * spread + SINGLE * np.abs(stencil.value)
        if not is_open.any():
            break
    return noise


def _table(stencil: Stencil, spacing: Vector, widest: Vector | float) -> Matrix:
    """Values that are all the same may be one level of a rounding, as to single precision. The
    table is then widened."""
    line, wider = line_within(stencil.box, stencil.x, spacing, TABLE), WIDENING * spacing
    table = np.array([stencil.value, *map(stencil.function, line[1:])])
    may_widen = wider.any() and (np.abs(wider) <= widest).all()
    return _table(stencil, wider, widest) if may_widen and (table == table[0]).all() else table


class _Trial(NamedTuple):
    parabola: Parabola
    truncation: Entries
    move: Vector  # the factor that each step seems to need
    shortening: Vector  # that balances truncation with noise, where the step is about right
    is_flat: Mask


def _bisected(stencil: Stencil, steps: Vector, longest: Vector, noise: Vector) -> Tuned:
    columns, is_open = stencil.layout.columns, steps > 0
    too_short, too_long = SHORTEST * np.abs(stencil.x), np.full(steps.size, np.inf)
    best = trial = _tried(stencil, steps, noise)
    for _ in range(MOST_TRIALS):
        too_short = np.where(trial.move > 1, steps, too_short)
        too_long = np.where(trial.move < 1, steps, too_long)
        with np.errstate(invalid="ignore"):
            wanted, middle = trial.move * steps, np.sqrt(too_short) * np.sqrt(too_long)
        wanted = np.where((2 * too_short < wanted) & (2 * wanted < too_long), wanted, middle)
        wanted = np.where(trial.is_flat, np.minimum(wanted, longest), wanted)
        is_open &= (
            (trial.move != 1) & (too_long > 4 * too_short) & ~(trial.is_flat & (wanted <= steps))
        )
        is_open &= (trial.move < 1) | (np.abs(stencil.offsets(wanted)[0]) > 2 * steps)
        if not is_open.any():
            break
        steps = np.where(is_open, wanted, steps)
        trial = _tried(stencil, steps * is_open, noise)
        taken = is_open[columns]
        best = _Trial(
            Parabola(*np.where(taken, trial.parabola, best.parabola)),
            np.where(taken, trial.truncation, best.truncation),
            trial.move,
            np.where(is_open, trial.shortening, best.shortening),
            np.where(is_open, trial.is_flat, best.is_flat),
        )
    return Tuned(steps * best.shortening, best.parabola, noise, best.truncation, best.is_flat)


def _tried(stencil: Stencil, steps: Vector, measured: Vector) -> _Trial:
    layout, x = stencil.layout, stencil.x
    a, b, c = map(stencil.secant, stencil.offsets(steps))
    fitted, h = parabola(a, b), np.abs(a.offsets)
    with np.errstate(all="ignore"):
        cubic = (fitted.curvatures - parabola(a, c).curvatures) / (b.offsets - c.offsets)
        first, second = np.abs(fitted.slopes) * h, np.abs(fitted.curvatures) * h * h
        third = 3 * np.abs(cubic) * h * h * h
        # The function rounds its argument as well as its value.
        terms = np.abs(stencil.value)[layout.rows] + (first + second) * (
            1 + abs(x)[layout.columns] / h
        )
        noise, is_felt = (
            measured[layout.rows] + EPS * terms,
            ~(first + second + third == 0) & (h > 0),
        )

        def mean(entries: Entries) -> Vector:
            total = layout.column_sums(np.where(is_felt, entries, 0.0))
            return np.asarray(total / np.maximum(layout.column_sums(is_felt), 1))

        ratio = mean(third / noise)
        excess = mean(third / (LONG * noise + ACCURATE * second))
        accuracy = mean((ACCURATE**2 * first + ACCURATE * second) / noise)
        signal = mean((first + second) / noise)
        move = np.where(excess <= 1, 1.0, np.fmax(np.cbrt(AIMED / ratio), EPS ** (1 / 4)))
        move = np.minimum(move, np.where(excess <= 1, 1.0, 0.4))
        is_short = (ratio < SHORT) & (accuracy < 1) & (steps > 0)
        move[is_short] = np.where(signal < AIMED, LONG, AIMED ** (2 / 3))[is_short]
        # The third point takes this error out of these slopes. Later ones have a shorter step.
        slopes = fitted.slopes + np.nan_to_num(cubic) * a.offsets * b.offsets / 2
        shortening = np.cbrt(SHORT / np.clip(ratio, SHORT, LONG))
        truncation = np.nan_to_num(third / (6 * h)) * np.square(shortening)[layout.columns]
    is_flat = (signal == 0) & (steps > 0)
    return _Trial(
        Parabola(slopes, fitted.curvatures),
        truncation,
        move,
        np.nan_to_num(shortening, nan=1),
        is_flat,
    )
