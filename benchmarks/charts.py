"""A chart of how many times faster than its peer each row is."""

import math
import textwrap
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

WIDTH, ROW_HEIGHT = 4.8, 0.42  # inches. Each label is above its bar, so that a phone can show it.
FASTER, SLOWER = "#2b7bba", "#d1452e"
TICKS = 0.1, 0.3, 1, 3, 10, 30, 100


def draw(speeds: list[tuple[str, float]], path: Path) -> None:
    figure = Figure(figsize=(WIDTH, 0.55 + ROW_HEIGHT * len(speeds)), layout="constrained")
    axes, ratios = figure.subplots(), [ratio for _, ratio in speeds]
    axes.set(xscale="log", yticks=[], xlabel="Our speed over the peer's")
    axes.set_xticks(TICKS, [f"{tick:g}×" for tick in TICKS])
    low, high = min(*ratios, 0.6) / 1.1, max(*ratios, 2)
    axes.set(xlim=(low, high * (high / low) ** 0.15), ylim=(len(speeds) - 0.6, -0.75))
    axes.minorticks_off()
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.axvline(1, color="0.8", linewidth=1, zorder=0)
    for k, (label, ratio) in enumerate(speeds):
        axes.barh(k, ratio - 1, 0.3, left=1, color=FASTER if ratio >= 1 else SLOWER)
        digits = max(1 - math.floor(math.log10(ratio)), 0)
        axes.text(max(ratio, 1), k, f" {ratio:.{digits}f}×", va="center", size=9, weight="bold")
        label = textwrap.shorten(label.replace("`", ""), 68, placeholder=" …")
        axes.text(low, k - 0.22, label, size=9, in_layout=False)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": path.name}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
