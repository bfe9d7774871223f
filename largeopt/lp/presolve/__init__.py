"""Presolve: rules that shrink a model, and the undoing of them, duals included.

Each rule acts on every row or column that it can at once, and sits beside its undo. The rules are
those of Andersen and Andersen, "Presolving in linear programming" (1995).
"""

from largeopt.lp.model import Model
from largeopt.lp.presolve import columns, parallel, rows, substitution
from largeopt.lp.presolve.reduction import NoOptimum, Reduction

__all__ = ["NoOptimum", "Reduction", "presolve"]

MOST_ROUNDS = 30
WORTHWHILE = 0.01  # The fraction of the model that a round must remove to earn another.
FEWEST_REMOVED = 100  # rows and columns, to pay for the overhead of a round

CHEAP_RULES = (
    rows.singletons,
    columns.fixed_and_dominated,
    rows.redundant_and_forcing,
    substitution.doubleton_equations,
    substitution.implied_free,
)
FINAL_RULES = (parallel.merge_rows, parallel.merge_columns)


def presolve(model: Model) -> Reduction:
    """Raises `NoOptimum` if the model looks infeasible or unbounded."""
    reduction = Reduction(model)
    for _ in range(MOST_ROUNDS):
        before = reduction.size
        for rule in CHEAP_RULES:
            rule(reduction)
        if before - reduction.size <= max(WORTHWHILE * before, FEWEST_REMOVED):
            break
    for rule in FINAL_RULES:
        rule(reduction)
    columns.fixed_and_dominated(reduction)
    rows.empty(reduction)
    return reduction
