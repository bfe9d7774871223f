"""The rule that fixes columns."""

import numpy as np

from largeopt.lp.presolve.reduction import Reduction


def fixed_and_dominated(model: Reduction) -> None:
    """A column that neither a row nor its cost holds back goes to its bound, if it has one."""
    entries, (lower, upper), c = model.entries, model.columns, model.c
    has_floor, has_ceiling = (np.isfinite(side)[entries.i] for side in model.rows)
    rises = entries.a > 0
    may_fall = (entries.column_sums(np.where(rises, has_floor, has_ceiling)) == 0) & (c >= 0)
    may_rise = (entries.column_sums(np.where(rises, has_ceiling, has_floor)) == 0) & (c <= 0)
    values = np.where(may_fall, np.where(may_rise, np.clip(0.0, lower, upper), lower), upper)
    chosen = (lower == upper) | ((may_fall | may_rise) & model.linear & np.isfinite(values))
    columns = np.flatnonzero(chosen & model.live_columns)
    model.fix(columns, values[columns])
