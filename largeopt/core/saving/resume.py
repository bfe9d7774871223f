"""Carrying a saved run on, once it has proved to belong to the present call."""

from collections.abc import Callable
from typing import TypeVar

from largeopt.core.history import Record
from largeopt.core.objective import Objective
from largeopt.core.point import EvaluationFailed, Point, Trial
from largeopt.core.problem import Problem
from largeopt.core.saving.checkpoint import Checkpointer
from largeopt.core.saving.snapshot import Run, Tree, Unsuited, restored

R = TypeVar("R", bound=Run)

# A change of f that is more than noise or a slight edit: relative to f, and to its fall so far.
CHANGE, CHANGE_IN_FALL = 1e-2, 1e-6


def resumed(
    checkpointer: Checkpointer, tree: Tree, problem: Problem, begin: Callable[[Point], R]
) -> R:
    """`begin` makes a new run at a point, which is then filled in from the tree.

    The function is evaluated at the saved x. If it differs a little, the run goes on from what it
    gives now, so no verdict ever rests on a saved value.
    """
    try:
        return _resumed(checkpointer, tree, problem, begin)
    except Unsuited:
        reason = (
            "is from a problem of another size, or had another method, maxcor, jac, penalty or "
            "constraints"
        )
    except EvaluationFailed as failure:
        reason = f"holds a point at which the function now fails ({failure})"
    raise checkpointer.refusal(reason)


def _resumed(
    checkpointer: Checkpointer, tree: Tree, problem: Problem, begin: Callable[[Point], R]
) -> R:
    objective, plain = problem.objective, [Point(**fields) for fields in tree["points"]]
    for name in problem.part_of_objective:
        restored(getattr(problem, name), tree["run"]["problem"].get(name), plain)
    trial = None if checkpointer.is_trusted else objective.value(plain[0].x)
    restored(problem, tree["run"]["problem"], plain)  # Details depend on its difference schemes.
    # The present iterate is rebuilt last, in case jac reuses its memory.
    points = [_with_details(objective, point) for point in reversed(plain)][::-1]
    is_same = trial is None or _reproduces(objective, points[0], trial)

    run = begin(points[0])
    restored(run, tree["run"], points)
    run.rule.carry_on(list(map(Record._make, tree["history"].tolist())))
    objective.calls.visited.update(
        zip(tree["visited"].tolist(), tree["visited_values"].tolist(), strict=True)
    )
    if trial is not None and not is_same:
        _require_alike(checkpointer, run.rule.progress.history[0].fun, points[0].f, trial)
        objective.best = None
        run.state.point = objective.renewed(points[0], trial)
        run.rule.progress.revalue(trial.f)
        run.rule.revise(run.state.point)
    return run


def _reproduces(objective: Objective, point: Point, trial: Trial) -> bool:
    """Whether a new trial at a saved point gives the very same."""
    if trial.f != point.f or objective.is_differenced:
        return trial.f == point.f
    return objective.space.all(objective.differentiate(trial).g == point.g)


def _with_details(objective: Objective, point: Point) -> Point:
    return point._replace(details=point.details and objective.restored_details(point))


def _require_alike(checkpointer: Checkpointer, first: float, saved: float, now: Trial) -> None:
    if abs(now.f - saved) > CHANGE * abs(saved) + CHANGE_IN_FALL * abs(first - saved):
        raise checkpointer.refusal(
            f"is from another problem: f was {saved:.6g} at the saved point, and is now {now.f:.6g}"
        )
