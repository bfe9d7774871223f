"""A result as text. This is apart from `Result`, whose base class is slow to import."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_COUNTS = {
    "nit": "iterations",
    "ncg": "CG steps",
    "nfev": "values",
    "njev": "gradients",
    "nhev": "Hessians or products",
}


def report(fields: Mapping[str, Any]) -> str:
    method = fields["method"]
    for key in ("precond", "factorization"):
        if fields.get(key, "none") != "none":
            method += f" ({key}: {fields[key]})"
    counts = _COUNTS | ({"njev": "Jacobians"} if "cost" in fields else {})
    counts |= {"ncg": "MINRES steps"} if "minres" in method else {}
    work = ", ".join(f"{fields[key]:,} {what}" for key, what in counts.items() if fields.get(key))
    value = "cost" if "cost" in fields else "fun"
    rows = {
        "outcome": fields["outcome"],
        "message": fields["message"],
        "method": method,
        value: f"{fields[value]:.12g}",
        "optimality": f"{fields['optimality']:.2e}",
        **({"violation": f"{fields['violation']:.2e}"} if "multipliers" in fields else {}),
        "x": np.array2string(np.asarray(fields["x"]), precision=6, threshold=6, max_line_width=120),
        "work": work or "none",
        "time": f"{fields['time']:.3g} s",
    }
    return "\n".join(f"{label:>10}: {text}" for label, text in rows.items())
