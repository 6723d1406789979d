"""Paired differences between runs, as the tables and figures both show them."""

import numpy as np

from benchmarks.paper.runs import BEST_RULE, PAPERS_HORIZON, Point, Results, Run, horizon_name
from transitjax.study.statistics import Estimate, change_pct, ratio_estimate

# Each is 1 in the reconstruction.
FACTORS = {
    "demand": "Demand",
    "spread": "Running-time sd",
    "compliance": "Share of orders followed",
    "believed_running_time": "Believed / true running time",
    "believed_demand": "Believed / true demand",
}


def _weighted(run: Run, holding_weight: float = 1) -> np.ndarray:
    return (run.days["weighted_s"] + (holding_weight - 1) * run.days["holding_s"]).to_numpy()


def change(results: Results, name: str, point: Point = None, holding_weight: float = 1) -> Estimate:
    """Weighted time per journey against no control, in percent."""
    return change_pct(_weighted(results.run(name, point), holding_weight), _weighted(results.run("none", point)))


def lead(results: Results, name: str, point: Point) -> Estimate:
    """Percentage points by which a controller saves more than the best rule."""
    own, rule, none = (_weighted(results.run(each, point)) for each in (name, BEST_RULE, "none"))
    return ratio_estimate(100 * (rule - own), none)


def along(results: Results, factor: str) -> dict[float, Point]:
    """The values tried for a factor, in order, with the reconstruction's own."""
    points: dict[float, Point] = {value: (name, value) for name, value in results.plan.points if name == factor}
    return dict(sorted((points | {1: None}).items()))


def horizons(results: Results) -> dict[tuple[int, int], Run]:
    return {size: results.run(horizon_name(*size)) for size in sorted((PAPERS_HORIZON, *results.plan.horizons))}


def microseconds_per_decision(run: Run) -> float:
    return 1e6 * run.stats["cpu_s"] / run.stats["solves"]
