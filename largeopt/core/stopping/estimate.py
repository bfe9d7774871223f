"""The estimate of the error, and the verdict on it. docs/topics/success.md has it in words."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from largeopt.core.noise import line_within, noise_samples, probing_direction
from largeopt.core.point import EvaluationFailed, Point
from largeopt.core.scales import UNMOVED
from largeopt.core.stopping.model import TOLERANCE, Correction, Model, ratios
from largeopt.linalg.arrays import EPS, Matrix, Vector

RESOLUTION = 1e-12  # A shorter step, relative to the scales, is not worth taking or reporting.
WORTH_A_STEP = 1e-7  # A longer one is taken even if the model needs no more proof.
TABLE, ORDER = 6, 3  # the points at which noise is measured, and the differences of them
NOISE_MARGIN = 10.0  # An error is within the noise if it is at most this many times a sample.
NOISIEST = 1e-3  # With a larger error, a noisy run is no success,
BACKWARD_ERROR = 1e-8  # unless so slight a change of x explains its residual: x is then not unique.
FAR_BEYOND = 0.1  # spacing of a table, relative to the scales
LAST_PLACES = 1e3 * EPS  # of x, which rounding in a long formula can stand for


class Estimate(NamedTuple):
    point: Point  # the one that was examined, or a better one that the model led to
    error: Vector
    relative: float  # the largest, against the scales
    reason: str | None = None  # why the point is a solution, if it is
    is_contracting: bool = False  # Whether the model's step did what it should.
    is_conclusive: bool = True  # If not, the model may be at fault.


def estimated(model: Model, tolerance: float, wants_polish: bool) -> Estimate:
    """Newton's step is the error, once the function has borne the model out."""
    correction, point = model.correction(model.residual), model.point
    relative = model.space.largest(ratios(correction.error, model.scales))
    error = np.maximum(correction.error, max(min(relative, tolerance), RESOLUTION) * model.scales)
    estimate = Estimate(point, error, relative)
    if excuse := model.why_negligible(correction):
        return estimate._replace(reason=excuse)
    if relative <= tolerance:
        if confirmed := _confirmed(model, correction, wants_polish):
            reason = f"The estimated error is {relative:.0e} of the scale of x, or less."
            return estimate._replace(point=confirmed, reason=reason)
    elif better := model.search(correction):
        is_contracting = better is not point and model.contracts_at(better)
        return estimate._replace(point=better, is_contracting=is_contracting)
    return _against_noise(model, correction, estimate._replace(is_conclusive=False), tolerance)


def _confirmed(model: Model, correction: Correction, wants_polish: bool) -> Point | None:
    """A wrong Hessian, or a kink, also gives a short step."""
    step = correction.step
    length = model.space.largest(ratios(step, model.scales))
    if not length or (length <= WORTH_A_STEP and not wants_polish and model.is_borne_out()):
        return model.point

    def magnified() -> Point | None:
        return model.point if model.holds_along(step, TOLERANCE / length) else None

    trials = [lambda: model.after(step), magnified]
    is_lost = model.space.all(
        np.abs(step) <= RESOLUTION * np.maximum(model.scales, np.abs(model.point.x))
    )
    for trial in trials[::-1] if is_lost and not wants_polish else trials:
        with suppress(EvaluationFailed):
            if confirmed := trial():
                return confirmed
    return None


def _against_noise(
    model: Model, correction: Correction, estimate: Estimate, tolerance: float
) -> Estimate:
    """Noise in the residual goes through the same model, and gives the error that it causes."""
    space, scales, x = model.space, model.scales, model.point.x
    noise, caused, unsolved = np.zeros(model.residual.size), np.zeros(x.size), list[Vector]()
    for samples in _noise(model):
        noise, unsolved = np.maximum(noise, np.abs(samples).max(axis=0)), [*unsolved, *samples]
        if not model.size(model.residual) <= NOISE_MARGIN * model.size(noise):
            continue
        while unsolved:
            caused = np.maximum(caused, model.correction(unsolved.pop()).error)
        if space.all(
            correction.error
            <= np.maximum(NOISE_MARGIN * caused, NOISE_MARGIN**2 * tolerance * scales)
        ):
            break
    else:
        return estimate
    error = np.maximum(estimate.error, caused)
    explained = model.terms(BACKWARD_ERROR * scales + LAST_PLACES * np.abs(x)) + model.unfelt()
    is_singular = model.may_be_singular and space.all(np.abs(model.residual) + noise <= explained)
    if is_singular or space.all(error <= _allowed_by_noise(model, error, tolerance)):
        reason = "The estimated error is within the noise of the function."
        return estimate._replace(error=error, reason=reason, is_conclusive=True)
    return estimate._replace(error=error)


def _allowed_by_noise(model: Model, error: Vector, tolerance: float) -> Vector:
    """A run that started within the noise of its answer has only the size of x for a scale, and an
    unknown that ends within the noise of zero only its start."""
    scales, x, blur = model.objective.scales, model.point.x, NOISE_MARGIN * error
    is_unmoved = model.space.all(scales.travelled(x) <= blur + UNMOVED * np.abs(x))
    sizes = np.where(scales.start == 0, scales.for_probes(x), np.abs(scales.start))
    return np.maximum(
        NOISIEST * scales.of(x, model.induced),
        tolerance * sizes * (is_unmoved | (np.abs(x) <= blur)),
    )


def _noise(model: Model) -> Iterator[Matrix]:
    """Samples of it, the cheapest first. The table leaves out x, so a kink there is no noise."""
    objective, space, x = model.objective, model.space, model.point.x
    if (known := model.known_noise()) is not None:
        yield known
    # Rounding to single precision shows only over the larger sizes. Where those are far beyond the
    # scales, the function's own shape would pass for noise, so they wait for a sign of rounding.
    larger = objective.scales.for_probes(x)
    for sizes in model.scales, larger:
        spacing = probing_direction(space, objective.calls.njev) * TOLERANCE * sizes
        with suppress(EvaluationFailed):
            line = line_within(objective.box, objective.moved(x, 1.0, spacing), spacing, TABLE)
            table = np.array([model.change_at(near) for near in line])
            samples = noise_samples(table, ORDER)
            level, rough = model.size(samples[0]), model.size(noise_samples(table, TABLE - 1)[0])
            # Noise is alike in differences of every order, and the smooth part falls away.
            share = min(NOISE_MARGIN**2 * rough / (level or np.inf), 1.0)
            precision = (
                share * level / (model.size(model.terms(np.maximum(sizes, np.abs(x)))) or np.inf)
            )
            objective.precision = max(objective.precision, min(precision, TOLERANCE))
            yield share * samples
            is_rounded = space.any((table[0] == table[1]) & (model.residual != 0))
            if not is_rounded and space.any(TOLERANCE * larger > FAR_BEYOND * model.scales):
                return
