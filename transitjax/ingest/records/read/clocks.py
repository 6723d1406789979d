"""Recorded times that say less than they seem to: those that lost their seconds, and copies of the schedule."""

import polars as pl

from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.days import label

_ROUNDINGS_S = (60, 30)
_ODDS_AGAINST_CHANCE = 10**7
# This many stops in a row are not reached by chance exactly on time, or exactly as late as the one before.
_ON_THE_SECOND, _EQUALLY_LATE = 3, 5


def mark_doubtful_times(visits: pl.DataFrame, account: Account, *, dated: bool) -> pl.DataFrame:
    """Add the `rounding` of each visit's times in seconds, and `copied` where they were not measured at all."""
    visits = visits.with_columns(rounding=_rounding())
    visits = visits.with_columns(copied=_copied(visits))
    copies, scheduled = visits["copied"].sum(), visits["scheduled"].count()
    if copies > 0.9 * scheduled:
        warn(
            "nearly all actual times follow the scheduled ones to the second, so they seem not to be measured; "
            "name the measured ones with --column actual_arrival_time=HEADER"
        )
        visits = visits.with_columns(copied=False)
    elif copies:
        account.ignore("visits whose actual times are a copy of the schedule", int(copies))
        trips = visits.filter("copied")["trip"].drop_nulls().unique(maintain_order=True).to_list()
        if copies > 0.01 * scheduled:
            warn(
                f"the actual times of {copies:,} of {visits.height:,} visits follow the schedule to the second, as "
                f"on trips {some(trips, 3)}. Those buses are taken to have run untracked, and their times are not used"
            )
    visits = visits.with_columns(rounding=pl.when(~pl.col("copied")).then("rounding").otherwise(0.0))
    if (rounded := visits.filter(pl.col("rounding") > 0)).height:
        days = some([label(day, dated) for day in rounded["day"].unique().sort()], 3)
        unit = "minutes" if rounded["rounding"].max() == 60 else "half minutes"
        warn(
            f"the times of {rounded.height:,} of {visits.height:,} visits ({days}) are whole {unit}, as when a "
            "spreadsheet has dropped the seconds. No time at stops is fitted from them, and the spread of running "
            "times is rough; export them again as hh:mm:ss"
        )
    return visits.drop("due_dwell")


def _rounding() -> pl.Expr:
    """The step of which all of a trip's times, or all of a day's, are multiples."""
    found = []
    for step in _ROUNDINGS_S:
        on_step = pl.all_horizontal((pl.col("arrival", "departure") % step == 0).fill_null(True)).all()
        clear = (
            pl.coalesce("arrival", "departure").drop_nulls().n_unique() * pl.lit(step).log()
            > pl.lit(_ODDS_AGAINST_CHANCE).log()
        )
        found.append(pl.when((on_step & clear).over("run") | (on_step & clear).over("day")).then(float(step)))
    return pl.coalesce(*found, 0.0)


def _copied(visits: pl.DataFrame) -> pl.Series:
    """When a bus goes untracked, some systems fill in its schedule, or its schedule plus its last known delay."""
    late = (pl.coalesce("departure", "arrival") - pl.col("scheduled")).round(1)
    stands_as_due = (pl.col("departure") - pl.col("arrival") == pl.col("due_dwell")).fill_null(True)
    due = visits.with_row_index("row").with_columns(late=late, as_due=stands_as_due).drop_nulls("late")
    streak = pl.len().over(pl.struct("run", "late", "as_due").rle_id())
    on_time = pl.col("late") == 0
    exact = streak >= pl.when(on_time).then(_ON_THE_SECOND).otherwise(_EQUALLY_LATE)
    # To the minute, a real bus is often on time for a while.
    whole_trip = on_time & (streak == pl.len().over("run")) & (streak > _ON_THE_SECOND)
    copied = due.select(pl.col("as_due") & pl.when(pl.col("rounding") > 0).then(whole_trip).otherwise(exact))
    flags = pl.repeat(None, visits.height, dtype=pl.Boolean, eager=True).scatter(due["row"], copied.to_series())
    between_copies = pl.col("flag").forward_fill() & pl.col("flag").backward_fill()
    return visits.select("run", flag=flags).select(between_copies.over("run").fill_null(False)).to_series()
