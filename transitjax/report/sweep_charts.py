"""Charts of a sweep: each controller's change along one key of the grid."""

from collections import Counter
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from transitjax.report.style import INK, PALETTE, colour, dashes, marker, plain
from transitjax.study.sweep.grid import UNDISTURBED
from transitjax.study.sweep.result import SweepResult
from transitjax.study.sweep.winners import winners

# Key of the grid: its title, and its unit.
KEYS = {
    "demand": ("Demand", "multiple of the scenario's"),
    "spread": ("Running-time spread", "multiple of the scenario's"),
    "max_hold_share": ("Hold bound", "share of the headway"),
    "compliance": ("Compliance", "share of orders followed"),
    "believed_demand": ("Believed demand", "multiple of the true one"),
    "believed_running_time": ("Believed running time", "multiple of the true one"),
    "disruption": ("Disruption", "unknown to the controller"),
}


def reference(result: SweepResult) -> dict[str, Any]:
    """The case nearest to the scenario as it stands."""
    own = dict(result.scenario.control)
    return {
        key: min(
            values, key=lambda value: value != UNDISTURBED if key == "disruption" else abs(value - own.get(key, 1))
        )
        for key, values in result.grid.items()
    }


def shown(result: SweepResult) -> list[str]:
    """The baseline, and as many others as there are colours: those that win most cases, then the best on average."""
    baseline, *others = result.controllers
    if len(others) < len(PALETTE):
        return [baseline, *others]
    means = dict(result.measure("change_pct").group_by("controller").agg(pl.col("mean").mean()).iter_rows())
    wins = Counter(winner.controller for winner in winners(result))
    best = sorted(others, key=lambda controller: (-wins[controller], means[controller] or 0))[: len(PALETTE) - 1]
    return [baseline, *(controller for controller in others if controller in best)]


def along(axes: Axes, result: SweepResult, key: str) -> None:
    """The other keys stay at the reference case. A lone controller has no change, so its time is drawn."""
    controllers = shown(result)
    alone = len(controllers) == 1
    held = [pl.col(other) == value for other, value in reference(result).items() if other != key]
    rows = result.measure("weighted_s" if alone else "change_pct").filter(True, *held)
    for i, controller in list(enumerate(controllers))[0 if alone else 1 :]:
        own = rows.filter(pl.col("controller") == controller)
        if key == "disruption":
            across, line = np.arange(own.height) + 0.5 * (i / len(controllers) - 0.5), "none"
        else:
            own = own.sort(key)
            across, line = own[key].to_numpy(), dashes(i)
        look: dict[str, Any] = {"color": colour(i), "linestyle": line, "marker": marker(i), "ms": 4, "elinewidth": 1}
        axes.errorbar(across, own["mean"].to_numpy(), own["ci95"].to_numpy(), label=plain(controller), **look)
    if key == "disruption":
        names = result.grid[key]
        slant: dict[str, Any] = {"rotation": 35, "ha": "right"} if len(names) > 3 else {}
        every = range(0, len(names), -(-len(names) // 16))
        axes.set_xticks(every, [plain(names[i], 16) for i in every], **slant)
        axes.set_xlim(-0.5, len(names) - 0.5)
    if not alone:
        axes.axhline(0, color=INK, linewidth=0.8)
    axes.set_xlabel("{} ({})".format(*KEYS[key]))
    axes.set_ylabel("Weighted seconds per passenger" if alone else "Change in weighted time (%)")
