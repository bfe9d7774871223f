"""Files of an earlier format, rewritten in the present one as they are read."""

import numpy as np

from largeopt.core.saving.snapshot import Tree
from largeopt.linalg.arrays import Vector

NEW = {"$new": True}  # Whatever a run that began at the saved point would have.

_RENAMED_IN_STATE = {
    "B": "hessian",
    "H": "inverse_hessian",
    "first_theta": "first_violation",
    "projected": "Sg_serial",
    "pull": "linear_term",
    "reach": "largest_sizes",
    "sigma": "penalty",
    "strides": "last_steps",
    "tau": "shift",
    "walls": "barrier",
}


def from_version_1(content: Tree) -> Tree:
    """The iterates, the method's memory, the counts and the history carry over. What the stop rule
    had noted was for tests that no longer exist, so it begins anew. A later tree is left alone."""
    if content.get("step"):
        return content | {"step": from_version_1(content["step"])}
    if (run := content.get("run")) is None or "progress" in run["rule"]:
        return content
    problem = run["problem"] | {"objective": _objective(run["problem"]["objective"])}
    progress = dict.fromkeys(("survey", "lowest_f", "lowest_optimality"), NEW) | {
        "point": run["rule"]["point"],
        "largest_size": run["rule"]["reach"],
        "first_gradient_norm": run["rule"]["first_gradient_norm"],
        "last_gain": len(content["history"]) - 1,
    }
    rule = dict.fromkeys(
        ("conditions", "verdict", "error", "due_optimality", "due_iteration", "is_contracting"), NEW
    ) | {"progress": progress, "gtol": run["rule"]["gtol"]}
    state = _state(run["state"], np.ones(content["points"][0]["x"].size))
    parts = {"state": state, "rule": rule, "problem": problem, "is_sharp": False}
    return content | {"run": run | parts}


def _state(old: Tree, x_units: Vector) -> Tree:
    names = _RENAMED_IN_STATE | ({"pairs": "filter_entries"} if "walls" in old else {})
    new = {
        names.get(key, key): _state(value, x_units) if isinstance(value, dict) else value
        for key, value in old.items()
    }
    if "units" in new:
        new["units"] = [*new["units"], x_units]
        new["curvature"]["x_units"] = x_units
    return new


def _objective(old: Tree) -> Tree:
    if "plain" in old:
        parts = [{"differences": _differences(part["jac"])} for part in old["constraints"]["parts"]]
        constraints = old["constraints"] | {"parts": parts}
        return {"plain": _objective(old["plain"]), "constraints": constraints} | dict.fromkeys(
            ("precision", "x_units"), NEW
        )
    new = {
        "calls": {"values": old["nfev"], "gradients": old["njev"], "failures": old["failures"]},
        "noise": {"level": old["noise"], "relative": old["relative_noise"]},
        "scales": NEW,
        "precision": NEW,
        "best": old["best"],
        "bounds": old["box"],
    }
    if "source" in old:  # a fit
        new |= {"differences": _differences(old["source"]), "terms_size": old["terms_size"]}
    if "scheme" in old:  # a gradient by differences
        new |= {"differences": _differences(old), "curvatures": old["curvatures"]}
        new |= {"truncation": NEW, "is_felt": NEW}
    return new


def _differences(old: Tree | None) -> Tree | None:
    return old and {
        "scheme": old["scheme"],
        "typical": old["typical"],
        "shortening": old.get("shortening", NEW),
        "tuned_at": None,
        "is_first": False,
    }
