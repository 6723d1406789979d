"""The measures of a comparison, and their means and intervals over its days."""

import numpy as np
import polars as pl

from transitjax.study.statistics import NOTHING, Estimate, change_pct, estimate, is_rare, rare_interval, ratio_estimate

# Key: its label in the printed table, and its decimals.
MEASURES = {
    "passengers": ("Passengers", 0),
    "riding_s": ("Riding (s)", 1),
    "dwell_s": ("Dwell (s)", 1),
    "holding_s": ("Holding (s)", 1),
    "waiting_s": ("Waiting (s)", 1),
    "transfer_s": ("Transfer (s)", 1),
    "denied_s": ("Denied (s)", 1),
    "weighted_s": ("Weighted (s)", 1),
    "change_pct": ("Change (%)", 2),
    "denied_passengers": ("Denied passengers", 0),
    "wait_per_transfer_s": ("Wait per transfer (s)", 0),
    "wait_per_denied_s": ("Wait per denied (s)", 0),
    "on_time_pct": ("On time (%)", 1),
    "early_pct": ("Early (%)", 1),
    "late_pct": ("Late (%)", 1),
    "trip_s": ("Trip time (s)", 0),
    "headway_sd_s": ("Headway sd (s)", 1),
    "start_delay_s": ("Start delay (s)", 1),
    "excess_wait_s": ("Excess wait (s)", 1),
    "bunched_pct": ("Bunched (%)", 1),
    "big_gap_pct": ("Big gaps (%)", 1),
    "holds_per_trip": ("Holds per trip", 1),
    "hold_s_per_trip": ("Held per trip (s)", 0),
    "vehicle_hours": ("Vehicle-hours", 1),
    "stranded_passengers": ("Stranded passengers", 1),
    "layover_s": ("Layover (s)", 0),
    "short_layover_pct": ("Layovers at minimum (%)", 1),
    "shared_excess_wait_s": ("Shared: excess wait (s)", 1),
    "shared_bunched_pct": ("Shared: bunched (%)", 1),
    "shared_big_gap_pct": ("Shared: big gaps (%)", 1),
    "on_time_timepoints_pct": ("On time at timepoints (%)", 1),
    "walking_s": ("Extra walking (s)", 1),
}
# Results that an earlier release stored do not have these.
_ADDED_MEASURES = tuple(MEASURES)[list(MEASURES).index("start_delay_s") :]
# Only networks with blocks, shared stops, timepoints or closed stops have these, and only they print them.
OF_SOME_NETWORKS = tuple(MEASURES)[list(MEASURES).index("layover_s") :]
# Key: the seconds per passenger, and the count of passengers, of which it is the ratio.
_RATIOS = {"wait_per_transfer_s": ("transfer_s", "transfers"), "wait_per_denied_s": ("denied_s", "denied_passengers")}
# Bad luck can bring these about on any network. Any other figure that is always zero is taken to be so by design.
_BY_BAD_LUCK = ("denied_passengers", "denied_s", "stranded_passengers")


def _column(rows: pl.DataFrame, name: str) -> np.ndarray:
    return rows[name].cast(pl.Float64).to_numpy()


def _amounts(rows: pl.DataFrame, key: str) -> np.ndarray:
    """By day, how much happened of what a measure is about."""
    values = _column(rows, _RATIOS[key][1] if key in _RATIOS else key)
    return np.abs(100 - values if key.startswith("on_time") else values)


def resting_on_few_days(rows: pl.DataFrame) -> list[str]:
    """The measures of one controller's replications to which most days add nothing."""
    amounts = {key: _amounts(rows, key) for key in MEASURES if key in rows}
    return [key for key, each in amounts.items() if is_rare(each) and (key in _BY_BAD_LUCK or np.any(each > NOTHING))]


def summarise(rows: pl.DataFrame, baseline: pl.DataFrame, *, widen_rare: bool) -> dict[str, Estimate]:
    """Every measure of one controller's replications. The baseline's are the same days, in the same order."""
    rare = resting_on_few_days(rows) if widen_rare else []

    def of(key: str) -> Estimate:
        if key == "change_pct":
            return change_pct(_column(rows, "weighted_s"), _column(baseline, "weighted_s"))
        if key in _RATIOS:
            # A day on which nobody waited says nothing of how long a wait is.
            days = rows.filter(_amounts(rows, key) > NOTHING) if key in rare else rows
            seconds, count = _RATIOS[key]
            return ratio_estimate(_column(days, seconds) * _column(days, "passengers"), _column(days, count))
        usual = estimate(_column(rows, key))
        if key not in rare:
            return usual
        return usual._replace(ci95=max(usual.ci95 or 0, rare_interval(_amounts(rows, key), _one_passenger(rows, key))))

    return {key: of(key) for key in MEASURES if key in rows or key not in _ADDED_MEASURES}


def _one_passenger(rows: pl.DataFrame, key: str) -> float:
    """What one unlucky passenger adds to a day's figure. One who is denied waits a headway, or twice the usual wait."""
    if key == "denied_s":
        waiting, passengers = (estimate(_column(rows, name)).mean or 0 for name in ("waiting_s", "passengers"))
        return 2 * waiting / max(passengers, 1)
    return float(key in _BY_BAD_LUCK)
