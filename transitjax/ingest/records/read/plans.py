"""Recorded trips that are one scheduled trip on different days, and copies of a trip under another id."""

from collections import Counter, defaultdict

import polars as pl

from transitjax.ingest.records.read.account import Account

_SAME_VISIT_S = 30


def without_copies(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """A vehicle cannot run two trips at once. With no vehicle to go by, a copy has the very same times."""
    time, place = pl.coalesce("arrival", "departure"), ["day", "route", "vehicle", "stop"]
    rows = visits.with_columns(time=time, rows=pl.len().over("run")).drop_nulls("time").sort(*place, "time", "run")
    near = pl.col("time").diff().over(place) <= pl.when(pl.col("vehicle").is_null()).then(0).otherwise(_SAME_VISIT_S)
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
