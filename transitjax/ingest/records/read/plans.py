"""Recorded trips that are one scheduled trip on different days, and copies of a trip under another id."""

from collections import Counter, defaultdict

import polars as pl

from transitjax.ingest.records.read.account import Account

_SAME_VISIT_S = 30


def without_copies(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """A vehicle cannot run two trips at once. A copy under another vehicle has the very same times and counts."""
    visits = _without_copies(visits, account, same="vehicle", within_s=_SAME_VISIT_S)
    return _without_copies(visits, account, same="counts", within_s=0)


def _without_copies(visits: pl.DataFrame, account: Account, *, same: str, within_s: float) -> pl.DataFrame:
    place = ["day", "route", same, "stop"]
    rows = visits.select(
        *("run", "day", "route", "vehicle", "stop"),
        counts=pl.col("boarded").fill_null(-1),
        time=pl.coalesce("arrival", "departure"),
        rows=pl.len().over("run"),
    )
    if same == "counts":
        # To the minute, two bunched buses may well have the same times.
        rows = rows.filter(pl.col("vehicle").is_null() | (pl.col("time") % 30 != 0))
    rows = rows.drop_nulls(["time", same]).sort(*place, "time", "run")
    near = (pl.col("time").diff() <= within_s) & pl.all_horizontal(pl.col(place) == pl.col(place).shift())
    pairs = rows.with_columns(near=near, other=pl.col("run").shift(), other_rows=pl.col("rows").shift())
    # Of two copies, the one with more rows is kept.
    longer = (pl.col("rows") > pl.col("other_rows")) | (pl.col("rows") == pl.col("other_rows")) & (
        pl.col("run") < pl.col("other")
    )
    pairs = pairs.filter("near", pl.col("run") != pl.col("other")).select(
        copy=pl.when(longer).then("other").otherwise("run"),
        kept=pl.when(longer).then("run").otherwise("other"),
        rows=pl.min_horizontal("rows", "other_rows"),
    )
    copies = pairs.group_by("copy", "kept", "rows").len().filter(pl.col("len") >= (0.75 * pl.col("rows")).clip(2))
    return account.keep(visits, ~pl.col("run").is_in(copies["copy"].implode()), "repeating a trip under another id")


def with_plans(visits: pl.DataFrame) -> pl.DataFrame:
    """Add `plan`, a number that trips share if most of their scheduled times agree, or -1 without any.

    Ids need not repeat from day to day, and a record may lack its first or last stops.
    """
    timed = visits.drop_nulls("scheduled").with_columns(pl.col("scheduled").round())
    trips = timed.group_by("run").agg(pl.first("day", "route"), "stop", "scheduled")
    plans_at: dict[tuple[str, str, float], list[int]] = defaultdict(list)
    days: list[set[int]] = []
    found = {}
    for run, day, route, stops, times in trips.sort(pl.col("stop").list.len(), "run", descending=[True, False]).rows():
        events = [(route, stop, time) for stop, time in zip(stops, times, strict=True)]
        votes = Counter(plan for event in events for plan in plans_at[event] if day not in days[plan])
        plan, agreeing = votes.most_common(1)[0] if votes else (0, 0)
        if 2 * agreeing <= len(events):
            plan = len(days)
            days.append(set())
            for event in events:
                plans_at[event].append(plan)
        days[plan].add(day)
        found[run] = plan
    return visits.with_columns(plan=pl.col("run").replace_strict(found, default=-1, return_dtype=pl.Int64))
