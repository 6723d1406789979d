"""From rows to trips: in order, whole across midnight, and each stop once."""

import dataclasses
from collections.abc import Sequence

import polars as pl

from transitjax.errors import InputError
from transitjax.files.times import format_time
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.cells import DAY
from transitjax.ingest.records.read.clocks import mark_doubtful_times
from transitjax.ingest.records.read.counters import with_usual_counts
from transitjax.ingest.records.read.plans import with_plans, without_copies
from transitjax.ingest.records.read.renamed import spelling, with_one_name_each
from transitjax.ingest.records.read.vehicles import TIME, TRIP, join_pieces, tell_buses_apart
from transitjax.ingest.records.read.visits import Records

MARGIN = 2 * 3600
"""Trips this near the window are kept: they lead its first buses, or join the line further down."""

_QUARTER = 900
_TIMES = pl.col("arrival", "departure")


def pick_routes(records: Records, routes: Sequence[str], account: Account) -> Records:
    known = records.visits["route"].unique().sort().to_list()
    for route in routes:
        if route not in known:
            raise InputError(f"--routes: the records have no route {route!r}; choose from {some(known, 40)}")
    if alike := [route for route in known if route not in routes and spelling(route) in map(spelling, routes)]:
        warn(f"--routes leaves out {some(alike)}, which may be another spelling of a chosen route; if so, name it too")
    visits = account.keep(records.visits, pl.col("route").is_in(routes), "on other routes")
    return dataclasses.replace(records, visits=visits)


def assemble(records: Records, account: Account) -> Records:
    """Put the rows together as trips. Each has a number in `run`, and its earliest time in `first`."""
    visits = records.visits
    visits = account.keep(visits, pl.struct(pl.all()).is_first_distinct(), "repeating another row")
    _refuse_pooled_days(visits, records.dated)
    visits = _in_order(tell_buses_apart(_across_midnight(visits), account), account)
    visits = _merge_repeats(join_pieces(visits, account), account)
    # One wrong clock reading should not move a whole trip, so the first stop's time must be near the others'.
    near = (TIME - TIME.median()).abs() < 6 * 3600
    visits = visits.with_columns(first=TIME.filter(near).first().over("run"))
    visits = account.keep(visits, pl.col("first").is_not_null(), "on trips without times")
    if visits.is_empty():
        raise InputError(f"none of the {account.rows:,} rows can be used: {account.losses()}; check the columns")
    return with_one_name_each(dataclasses.replace(records, visits=visits), account)


def hours_of(records: Records) -> tuple[float, float]:
    """The quarters of an hour from the first recorded start to the last, over a day that begins after the night."""
    quarters = (records.visits["first"] // _QUARTER * _QUARTER).unique()
    if not records.dated:
        first, last = quarters.sort().gather([0, -1]).clip(0, 2 * DAY - _QUARTER)
        return first, last + _QUARTER
    quarters = (quarters % DAY).unique().sort()
    quiet_before = quarters.diff().fill_null(quarters[0] + DAY - quarters[-1])
    after_night = quiet_before.arg_max() or 0
    return quarters[after_night], quarters[after_night] + DAY - quiet_before[after_night] + _QUARTER


def near_window(records: Records, window: tuple[float, float], account: Account) -> Records:
    """The trips in or near the window, each once, with their `plan` and with counts and times that can be believed."""
    (start, end), visits, unseen = window, records.visits, records.unseen
    if records.dated and end - start <= DAY:
        # 00:30 on Tuesday and 24:30 on Monday are the same moment. The window says which is meant.
        days = ((pl.col("first") - (start + end) / 2) / DAY + 0.5).floor().cast(pl.Int64)
        visits = visits.with_columns(
            pl.col("day") + days, pl.col("arrival", "departure", "scheduled", "first") - DAY * days
        )
    if not visits["first"].is_between(start, end, closed="left").any():
        first, last = (format_time(round(time % DAY) // 60 * 60) for time in visits["first"].sort().gather([0, -1]))
        raise InputError(
            f"no recorded trip starts in {format_time(start)}-{format_time(end)}; "
            f"they start from {first} to {last}, so choose a --window there"
        )
    nearby = pl.col("first").is_between(start - MARGIN, end + MARGIN)
    visits = account.keep(visits, nearby, "on trips that start outside the window")
    visits = mark_doubtful_times(without_copies(visits, account), account, dated=records.dated)
    visits = with_plans(with_usual_counts(visits, account))
    return dataclasses.replace(
        records, visits=visits, unseen=unseen.filter(pl.col("start").is_between(start, end, "left"))
    )


def _across_midnight(visits: pl.DataFrame) -> pl.DataFrame:
    """Give a trip's rows after midnight the day on which it began, and times past 24:00."""
    if not visits.select((_TIMES < 4 * 3600).any()).max_horizontal().item():
        return visits
    late = visits.filter(TIME.is_between(22 * 3600, DAY)).select(TRIP).unique()
    visits = visits.join(late.with_columns(late=True), TRIP, "left", maintain_order="left")
    visits = visits.join(late.with_columns(pl.col("day") + 1, eve=True), TRIP, "left", maintain_order="left")
    early, today, eve = TIME < 2 * 3600, pl.col("late").is_not_null(), pl.col("eve").is_not_null()
    bare = ~pl.col("stamped")
    # A trip with both ends of the night under one date shows that dates stay while the clock goes back to zero.
    clock_wraps = (early & today & bare).any()
    wrapped = clock_wraps & bare & (_TIMES < 4 * 3600) & early.any().over(TRIP)
    moved = (early & (eve | today) & ~(clock_wraps & bare)).fill_null(False)
    return visits.with_columns(pl.col("day") - moved, _TIMES + DAY * (wrapped | moved)).drop("late", "eve")


def _refuse_pooled_days(visits: pl.DataFrame, dated: bool) -> None:
    if not dated and visits["day"].n_unique() == 1:
        named = visits.filter(~pl.col("by_vehicle"))
        calls = named.group_by(*TRIP, "stop").agg(pl.len(), spread=TIME.max() - TIME.min())
        if calls.height and calls.select(((pl.col("len") > 1) & (pl.col("spread") < 900)).mean()).item() > 0.5:
            raise InputError("the same trips come again and again, with no date; add --column service_date=HEADER")


def _in_order(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """Sort each trip, and number the trips. An id that serves several in a day is cut where the next begins."""
    sequence, by_vehicle, own = pl.col("sequence"), pl.col("by_vehicle"), [*TRIP, "bus", "by_vehicle"]
    numbers = sequence.drop_nulls().n_unique()
    at_other_stops = pl.struct("sequence", "stop").filter(sequence.is_not_null()).n_unique() > numbers
    visits = visits.with_columns(
        numbered=sequence.is_not_null().all().over(own),
        reused=by_vehicle | ((numbers < 0.75 * sequence.count()) | at_other_stops).over(own),
    )
    by_number = pl.col("numbered") & ~pl.col("reused")
    visits = account.keep(visits, by_number | TIME.is_not_null(), "without a time to place them by")
    # A vehicle's rows stay in time order whatever their route, so that a change of route ends a trip.
    service = [pl.when(~by_vehicle).then(column) for column in ("route", "direction")]
    visits = visits.sort(
        "day", "trip", by_vehicle, *service, "bus", pl.when(by_number).then(sequence), TIME, sequence, "stop"
    )
    other = pl.any_horizontal(pl.col(name).ne_missing(pl.col(name).shift()) for name in own)
    restart = (sequence < sequence.shift()) & (2 * sequence <= sequence.shift())
    again = pl.col("reused") & (restart | (TIME.diff() > 3600)).fill_null(False)
    return visits.with_columns(run=(other | again).cum_sum())


def _merge_repeats(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """Rows in succession at one stop are one visit: the doors opened twice, or each has its own row."""
    counts = pl.col("boarded", "alighted", "hold")
    merged = (
        visits.group_by(pl.struct("run", "stop").rle_id().alias("visit"), maintain_order=True)
        .agg(
            pl.first("run", "day", "route", "direction", "stop", "distance", "vehicle"),
            pl.coalesce("block", "vehicle").first(),
            pl.coalesce("published_id", pl.when(~pl.col("by_vehicle")).then("trip")).first().alias("trip"),
            pl.max("timepoint", "due_dwell"),
            (TIME + pl.col("ahead")).max().alias("scheduled"),
            pl.min("arrival"),
            pl.max("departure"),
            pl.when(counts.count() > 0).then(counts.sum()),
            pl.last("load"),
        )
        .drop("visit")
    )
    account.drop("merged with the row before, at the same stop", visits.height - merged.height)
    return merged
