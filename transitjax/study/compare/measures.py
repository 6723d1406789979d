"""From the sums of simulated days to the figures that are reported."""

import warnings
from typing import Any

import numpy as np

from transitjax.control.controller import Controller
from transitjax.execution.batch import Days, RunStats, run_batch
from transitjax.scenario.arrays.network import Components
from transitjax.simulator.readings import STOP_FIELDS, SharedSums
from transitjax.simulator.setting import Setting

Sums = dict[str, np.ndarray]
"""Arrays by the names in `STOP_FIELDS`. They add up over stops, lines and days alike."""


def named(sums: np.ndarray) -> Sums:
    return dict(zip(STOP_FIELDS, np.moveaxis(np.asarray(sums, float), -1, 0), strict=True))


def per(part: Any, total: Any) -> Any:
    """part / total, or NaN where the total is nothing."""
    return np.divide(part, total, out=np.full(np.broadcast(part, total).shape, np.nan), where=total > 1e-4)


def weighted(sums: Sums, weights: Components) -> np.ndarray:
    """The weighted seconds of all passengers."""
    return sum((float(weight) * sums[name] for name, weight in weights._asdict().items()), sums["weighted_walking"])


def by_day(days: Days, weights: Components) -> dict[str, np.ndarray]:
    """Every figure of each day, with NaN where it is undefined."""
    total, shared = named(days.lines.sum(axis=1, dtype=float)), SharedSums(*days.shared.astype(float).T)
    journeys = total["journeys"]
    return {
        "passengers": journeys,
        **{f"{name}_s": per(total[name], journeys) for name in Components._fields},
        "weighted_s": per(weighted(total, weights), journeys),
        "transfers": total["transfers"],
        "denied_passengers": total["denied_passengers"],
        "wait_per_transfer_s": per(total["transfer"], total["transfers"]),
        "wait_per_denied_s": per(total["denied"], total["denied_passengers"]),
        **service(total),
        "stranded_passengers": total["stranded"],
        "shared_excess_wait_s": per(shared.excess, shared.excess_links),
        "shared_bunched_pct": 100 * per(shared.bunched, shared.gaps),
        "shared_big_gap_pct": 100 * per(shared.big_gaps, shared.gaps),
        "on_time_timepoints_pct": 100 - 100 * per(total["timepoint_misses"], total["timepoint_visits"]),
        # It is undefined where no stop is closed, so that tables leave it out there.
        "walking_s": per(total["walking"], journeys * (total["walking"] > 0)),
    }


def daily_figures(setting: Setting, controller: Controller, **options: Any) -> dict[str, np.ndarray]:
    """Simulate some days, and give `by_day` of them all. The options are those of `Batch`.

    It is for the many runs of a search, so it gives no warnings. The comparison that ends a search gives them once.
    """
    with warnings.catch_warnings(action="ignore"):
        batches = run_batch(setting, controller, RunStats(), **options)
        parts = [by_day(days, setting.network.weights) for days in batches]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def service(sums: Sums) -> dict[str, np.ndarray]:
    """The figures of the buses, from a day's sums: the network's, or a line's."""
    visits, gaps, trips = sums["visits"], sums["headways"], sums["trips"]
    return {
        "on_time_pct": 100 * per(visits - sums["early"] - sums["late"], visits),
        "early_pct": 100 * per(sums["early"], visits),
        "late_pct": 100 * per(sums["late"], visits),
        "trip_s": per(sums["trip_time"], trips),
        "headway_sd_s": per(sums["sd"], sums["sd_stops"]),
        "start_delay_s": per(sums["start_delay"], trips),
        "excess_wait_s": per(sums["excess"], sums["excess_stops"]),
        "bunched_pct": 100 * per(sums["bunched"], gaps),
        "big_gap_pct": 100 * per(sums["big_gaps"], gaps),
        "holds_per_trip": per(sums["holds"], trips),
        "hold_s_per_trip": per(sums["hold"], trips),
        "vehicle_hours": sums["trip_time"] / 3600,
        "layover_s": per(sums["layover"], sums["layovers"]),
        "short_layover_pct": 100 * per(sums["short_layovers"], sums["layovers"]),
    }
