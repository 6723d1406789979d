"""Every line under one controller, beside the baseline."""

from typing import Any

import polars as pl

from transitjax.study.compare.comparison import Comparison

# Column of `Comparison.lines`: its heading, what to multiply it by, and its decimals.
COLUMNS = {
    "waiting_s": ("Wait (min)", 1 / 60, 1),
    "excess_wait_s": ("Excess wait (s)", 1, 0),
    "bunched_pct": ("Bunched (%)", 1, 0),
    "big_gap_pct": ("Big gaps (%)", 1, 0),
    "on_time_pct": ("On time (%)", 1, 0),
    "holds_per_trip": ("Holds per trip", 1, 1),
    "layover_s": ("Layover (min)", 1 / 60, 1),
    "trip_s": ("Trip (min)", 1 / 60, 1),
    "vehicle_hours": ("Vehicle-hours", 1, 1),
}
_MOST_OF_THE_GAIN = 0.6


def _figures(result: Comparison) -> pl.DataFrame:
    if result.lines is not None:
        return result.lines.filter(pl.col("trips") > 0)
    # What an earlier release's stops tell of its lines.
    ends = result.stops.filter(pl.col("sequence") == pl.col("sequence").max().over("line"))
    unknown = {key: pl.lit(None, pl.Float64) for key in ("boardings", "weighted_s", "change_ci95")}
    return ends.select("controller", "line", trip_s="elapsed_s", **unknown).drop_nulls("trip_s")


def by_line(result: Comparison, controller: str) -> pl.DataFrame:
    """The lines that run, those with the most weighted hours `saved` first. The baseline's columns end in `_before`.

    Passengers move between lines that share stops, so a line's saving per boarding counts for the baseline's boardings.
    """
    figures = _figures(result)
    before = figures.filter(controller=result.baseline)
    both = figures.filter(controller=controller).join(before, "line", suffix="_before", maintain_order="left")
    own, base, boardings = pl.col("weighted_s"), pl.col("weighted_s_before"), pl.col("boardings_before")
    both = both.with_columns(saved=(base - own) * boardings / 3600, change_pct=(100 * (own / base - 1)).fill_nan(None))
    return both.sort("saved", "boardings_before", descending=True, nulls_last=True, maintain_order=True)


def main_lines(lines: pl.DataFrame) -> tuple[list[str], float]:
    """The fewest that have most of what lines gain, and their share of it in per cent."""
    gains = lines["saved"].fill_null(0).clip(0)
    if not gains.sum():
        return [], 0
    shares = gains.cum_sum() / gains.sum()
    count = int((shares < _MOST_OF_THE_GAIN).sum()) + 1
    return lines["line"].head(count).to_list(), 100 * shares[count - 1]


def columns_of(lines: pl.DataFrame) -> dict[str, Any]:
    return {key: column for key, column in COLUMNS.items() if key in lines and lines[key].count()}
