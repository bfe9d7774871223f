"""`cycle`."""

import math
from collections import defaultdict
from collections.abc import Iterable

from numpy.typing import ArrayLike

from largeopt.adjoint.cycles import CycleFile, Cycles, Schedule
from largeopt.adjoint.model import Model
from largeopt.adjoint.observations import Observation
from largeopt.adjoint.window import Background, Window
from largeopt.api.analysis import Wanted, analysed
from largeopt.api.intake.assimilation import Assimilation
from largeopt.api.intake.losses import as_loss
from largeopt.api.intake.options import Options
from largeopt.api.intake.runs import as_checkpoint
from largeopt.core.display import Display
from largeopt.core.limits import Limits, interruption, notify
from largeopt.core.outcome import Halt, Outcome
from largeopt.core.point import EvaluationFailed
from largeopt.core.result import Result
from largeopt.core.settings import as_whole
from largeopt.linalg.spaces.ranks import ALONE
from largeopt.typing import (
    BoundsLike,
    Callback,
    CheckpointLike,
    LossLike,
    ModelErrorLike,
    OperatorLike,
    OptionsLike,
)

PROBES = 2  # in each window. The diagnostics are of all windows together.
# After these a window still has an analysis to go on from.
_USABLE = Outcome.converged, Outcome.iteration_limit, Outcome.evaluation_limit, Outcome.stalled


def cycle(
    model: Model,
    background: ArrayLike,
    sqrt_b: OperatorLike,
    observations: Iterable[Observation],
    window: int,
    *,
    shift: int | None = None,
    model_error: ModelErrorLike = None,
    parameters: ArrayLike | None = None,
    sqrt_p: OperatorLike | None = None,
    bounds: BoundsLike = None,
    loss: LossLike = "linear",
    f_scale: float = 1.0,
    method: str | None = None,
    max_states: int | None = None,
    diagnostics: bool = False,
    posterior: bool = False,
    keep: int | None = None,
    callback: Callback | None = None,
    options: OptionsLike = None,
    checkpoint: CheckpointLike = None,
    progress: bool = False,
) -> Result:
    """Runs `fourdvar` on window after window, each from the last one's forecast and parameters.

    A window that meets `maxiter` or stalls is used as it stands. The cycle then goes on, but is no
    success.

    Parameters
    ----------
    model, background, sqrt_b, observations
        As for `fourdvar`. Times count from the start of the first window, for the model too.
        `sqrt_b` stays the same in every window.
    window : int
        Its length in steps. Each observation is used once, by the first window that reaches it.
    shift : int, optional
        The steps from the start of one window to that of the next. By default they do not overlap.
    model_error, parameters, sqrt_p, bounds, loss, f_scale, method, max_states, progress : optional
        As for `fourdvar`.
    diagnostics : bool, optional
        Whether the result should have them, for all windows together.
    posterior : bool, optional
        Whether each window's result should have one, for the callback.
    keep : int, optional
        For how many of the last windows the states are kept. By default, for all.
    callback : callable, optional
        It gets the result of each window, with the times of its `start` and `end`. It may raise
        `StopIteration`.
    options : dict, optional
        They hold for each window, except `time_limit`, which is for the whole call.
    checkpoint : Checkpoint or path, optional
        The same call carries on, even from the middle of a window, and it may have later
        observations too. A last window that they could fall in is analysed again. To check that the
        problem is the same, the model runs once more through each finished window.

    Returns
    -------
    Result
        `analyses` has the state at each of the `starts`, and `forecasts` the state that this leads
        to at each of the `ends`. `x` is the last of those. `history` has a row for each window.

    Examples
    --------
    >>> import largeopt as lo
    >>> still = lo.Model(lambda t, x: x, adjoint=lambda t, x, a: a)
    >>> seen = [lo.Observation(t, [8.0]) for t in (1, 2, 3)]
    >>> print(lo.cycle(still, [0.0], 1.0, seen, window=1).forecasts.ravel().round(6))
    [4. 6. 7.]
    """
    uncertain = model_error, parameters, sqrt_p, bounds, as_loss(loss, f_scale)
    given = Assimilation(ALONE, model, background, sqrt_b, observations, *uncertain, max_states)
    schedule = Schedule(given.misfits, as_whole(window, "window"), _shift(shift, window))
    cycles = Cycles(given.background, None if keep is None else as_whole(keep, "keep"))
    wanted = Wanted(diagnostics=bool(diagnostics), posterior=bool(posterior), probes=PROBES)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback must be a function, got {type(callback).__name__}")
    settings = Options(options)
    limits = Limits(schedule.count, time_limit=settings.number("time_limit", math.inf))

    def numbered(number: int, start: Background = given.background) -> Window:
        return given.window(schedule.misfits(number), start, schedule.start(number))

    saved = as_checkpoint(checkpoint)
    file = CycleFile(saved, schedule, cycles, numbered, diagnostics) if saved else None

    timings: dict[str, float] = defaultdict(float)

    def analyse(number: int, own: Window) -> Result:
        time_left = max(limits.time_limit - limits.elapsed(), 0)
        left = Options(settings.given | {"time_limit": time_left})
        saver = file.within(number) if file else None
        result = analysed(own, given.layout, method, left, wanted, checkpoint=saver)
        for work, seconds in result.timings.items():
            timings[work] += seconds
        # An unknown option is warned of once.
        settings.given = {key: value for key, value in settings.given.items() if key in left.known}
        if result.outcome not in _USABLE:
            raise Halt(result.outcome, f"In window {number}: {result.message}")
        return Result(result, start=schedule.start(number), end=schedule.end(number))

    with Display(None, progress, limits, goal=math.inf) as display:
        try:
            for number in range(cycles.count, schedule.count):
                limits.check_time()
                result = analyse(number, own := numbered(number, cycles.background))
                if file and schedule.is_open(number):
                    file.close_before(number)
                    file = None
                cycles.add(own, result, schedule)
                if file:
                    file.mark()
                display(cycles.records[-1]._replace(nit=number + 1), None)
                notify([callback] if callback else [], result)
            halt = cycles.verdict()
        except Halt as stop:
            halt = stop.with_traceback(None)  # which would hold this frame in a cycle
        except EvaluationFailed as failure:
            halt = Halt(Outcome.evaluation_failed, f"The forecast failed: {failure}.")
        except KeyboardInterrupt as stop:
            halt = interruption(str(stop) or "Ctrl-C")
        finally:
            if file:
                file.close()
        whole = Result(halt.fields(), **cycles.fields(given.layout, schedule))
        whole.update(method=f"{method or 'lbfgs'}, cycled", time=limits.elapsed())
        display.finish(whole)
    whole.timings["rest"] -= sum(timings.values())  # Each window has kept its own.
    whole.timings = {work: own + timings[work] for work, own in whole.timings.items()}
    return whole


def _shift(shift: int | None, window: int) -> int:
    if shift is not None and as_whole(shift, "shift") > window:
        raise ValueError(f"shift must be at most the window of {window} steps, got {shift}")
    return int(shift or window)
