"""A result as text. This is apart from `Result`, whose base class is slow to import."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np

_COUNTS = {
    "nit": "iterations",
    "ncg": "CG steps",
    "nfev": "values",
    "njev": "gradients",
    "nhev": "Hessians or products",
}


SHOWN_AT_EACH_END = 10  # rows of a long history


def report(fields: Mapping[str, Any]) -> str:
    return "\n".join(f"{label:>10}: {text}" for label, text in _rows(fields).items())


def report_html(fields: Mapping[str, Any]) -> str:
    """For a notebook: the same rows, and the history folded away below them."""
    colour = "#2a8a4a" if fields["success"] else "#c8501e"
    styles = {"outcome": f"; font-weight: bold; color: {colour}"}
    rows = "".join(
        f'<tr><th>{label}</th><td style="text-align: left{styles.get(label, "")}">'
        f"{escape(str(text))}</td></tr>"
        for label, text in _rows(fields).items()
    )
    return f"<table>{rows}</table>{_history_html(fields['history'])}"


def _history_html(history: Any) -> str:
    def row(cells: Any, tag: str = "td") -> str:
        texts = (f"{cell:.8g}" if isinstance(cell, float) else escape(str(cell)) for cell in cells)
        return f"<tr>{''.join(f'<{tag}>{text}</{tag}>' for text in texts)}</tr>"

    names, k = history.dtype.names, SHOWN_AT_EACH_END
    shown = (
        history.tolist()
        if len(history) <= 2 * k
        else [*history[:k].tolist(), "⋮" * len(names), *history[-k:].tolist()]
    )
    table = f"<table>{row(names, 'th')}{''.join(map(row, shown))}</table>"
    return f"<details><summary>history</summary>{table}</details>"


def _rows(fields: Mapping[str, Any]) -> dict[str, str]:
    method = fields["method"]
    for key in ("precond", "factorization"):
        if fields.get(key, "none") != "none":
            method += f" ({key}: {fields[key]})"
    counts = _COUNTS | ({"njev": "Jacobians"} if "cost" in fields else {})
    counts |= {"ncg": "GMRES steps", "njev": "Jacobians"} if "residual" in fields else {}
    counts |= {"ncg": "MINRES steps"} if "minres" in method else {}
    counts |= {"ncg": "inner steps"} if "subproblems" in fields else {}
    work = ", ".join(f"{fields[key]:,} {what}" for key, what in counts.items() if fields.get(key))
    value = next(key for key in ("cost", "residual", "fun") if key in fields)
    return {
        "outcome": fields["outcome"],
        "message": fields["message"],
        "method": method,
        **({"because": fields["precond_reason"]} if fields.get("precond_reason") else {}),
        value: f"{fields[value]:.12g}",
        "optimality": f"{fields['optimality']:.2e}",
        **({"violation": f"{fields['violation']:.2e}"} if "violation" in fields else {}),
        "x": np.array2string(_entries(fields["x"]), precision=6, threshold=6, max_line_width=120),
        "work": work or "none",
        "time": f"{fields['time']:.3g} s",
    }


def _entries(x: Any) -> Any:
    """An xarray `Dataset` is a mapping of arrays."""
    return np.concatenate([*map(np.ravel, x.values())]) if isinstance(x, Mapping) else np.ravel(x)
