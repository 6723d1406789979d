"""Passenger counts that follow another convention than ours. Each shows itself in how a trip's counts add up."""

import polars as pl

from transitjax.ingest.records.read.account import Account, some, warn

_ON, _OFF, _LOAD = pl.col("boarded"), pl.col("alighted"), pl.col("load")
_IS_FIRST, _IS_LAST = (pl.col("run").ne_missing(pl.col("run").shift(by)) for by in (1, -1))
_FEWEST_VISITS = 20
_LONGEST_LAYOVER_S = 45 * 60
_NOISE_SHARE = 0.03
"""Counters see a few people, such as the driver, board at a last stop or alight at a first one."""


def with_usual_counts(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """Make counts those of each stop and its own trip, and loads those on leaving. The rows are in order of `run`."""
    visits = _from_running_totals(visits, account)
    visits = _the_right_way_round(visits)
    visits = _with_loads_on_leaving(visits, account)
    return _with_layovers_shared_out(visits, account)


def _before(column: pl.Expr) -> pl.Expr:
    return pl.when(~_IS_FIRST).then(column.shift())


def _after(column: pl.Expr) -> pl.Expr:
    return pl.when(~_IS_LAST).then(column.shift(-1))


def _routes_where(visits: pl.DataFrame, test: pl.Expr, **columns: pl.Expr) -> list[str]:
    """The routes whose rows pass a test on these columns."""
    tested = visits.select("route", **columns).group_by("route").agg(found=test & (pl.len() >= _FEWEST_VISITS))
    return sorted(tested.filter("found")["route"])


def _on(routes: list[str]) -> str:
    return "" if routes == [""] else f" on route{'s' * (len(routes) > 1)} {some(routes)}"


def _from_running_totals(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    def only_grows(step: str) -> pl.Expr:
        return ((pl.col(step) >= 0).mean() > 0.99) & ((pl.col(step) > 0).mean() > 0.3)

    steps = {"on": _ON - _before(_ON), "off": _OFF - _before(_OFF)}
    boardings = _routes_where(visits, only_grows("on"), **steps)
    if not boardings:
        return visits
    # Alightings alone may well grow along a short line.
    alightings = _routes_where(visits, only_grows("on") & only_grows("off"), **steps)
    warn(f"boardings never fall along a trip{_on(boardings)}, so the counts are read as running totals")
    return visits.with_columns(
        pl.when(pl.col("route").is_in(routes))
        .then((count - count.forward_fill().shift().fill_null(0).over("run")).clip(0))
        .otherwise(count)
        for count, routes in ((_ON, boardings), (_OFF, alightings))
    )


def _the_right_way_round(visits: pl.DataFrame) -> pl.DataFrame:
    gain, half = pl.col("gain"), pl.col("half")
    empties_first = (gain.filter("first").sum() < 0) & (gain.filter("last").sum() > 0)
    fills_later = (gain * half).filter(~pl.col("first"), ~pl.col("last")).sum() > 0
    later_half = (pl.int_range(pl.len()) - (pl.len() - 1) / 2).sign().over("run")
    routes = _routes_where(
        visits, empties_first & fills_later, gain=_ON - _OFF, first=_IS_FIRST, last=_IS_LAST, half=later_half
    )
    if not routes:
        return visits
    warn(f"passengers alight before they have boarded{_on(routes)}, so boardings and alightings are swapped back")
    swapped = pl.col("route").is_in(routes)
    return visits.with_columns(
        boarded=pl.when(swapped).then(_OFF).otherwise(_ON), alighted=pl.when(swapped).then(_ON).otherwise(_OFF)
    )


def _with_loads_on_leaving(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    def misfit(coming: pl.Expr, leaving: pl.Expr) -> pl.Expr:
        """By how many passengers a stop's counts cannot lead from one load to the other."""
        least_off, least_on = (coming + _ON - leaving), (leaving + _OFF - coming)
        return pl.coalesce(
            (least_off - _OFF).abs(),
            (-least_off).clip(0) + (_ON - leaving).clip(0),
            (-least_on).clip(0) + (_OFF - coming).clip(0),
        )

    as_leaving, as_coming = pl.col("as_leaving").mean(), pl.col("as_coming").mean()
    routes = _routes_where(
        visits,
        (as_leaving > 0.1) & (as_coming < as_leaving / 3),
        as_leaving=misfit(pl.when(_IS_FIRST).then(0).otherwise(_before(_LOAD)), _LOAD),
        as_coming=misfit(_LOAD, _after(_LOAD)),
    )
    if not routes:
        return visits
    account.notes.append(f"the load{_on(routes)} fits the counts as that on arrival, and is read so")
    leaving = pl.when(_IS_LAST).then((_LOAD + _ON - _OFF.fill_null(_LOAD)).clip(0)).otherwise(_after(_LOAD))
    return visits.with_columns(load=pl.when(pl.col("route").is_in(routes)).then(leaving).otherwise(_LOAD))


def _with_layovers_shared_out(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """A counter may give a whole layover to one trip. Who boards then rides the next, and who alights rode the last."""
    turns = None
    for count, here, there, verb in (
        ("boarded", "last_row", "next_row", "boardings at a last"),
        ("alighted", "next_row", "last_row", "alightings at a first"),
    ):
        misplaced = pl.when(_IS_LAST if count == "boarded" else _IS_FIRST).then(count)
        routes = _routes_where(visits, pl.sum("some") > _NOISE_SHARE * pl.sum("all"), some=misplaced, all=pl.col(count))
        if not routes:
            continue
        turns = _turns(visits) if turns is None else turns
        moves = turns.filter(pl.col("route").is_in(routes)).unique(here, keep="first")
        moves = moves.with_columns(people=visits[count].gather(moves[here])).filter(pl.col("people") > 0)
        if moves.is_empty():
            continue
        gains = moves.group_by(there).agg(pl.sum("people"))
        counts = visits[count].clone().scatter(moves[here], 0)
        counts = counts.scatter(gains[there], counts.gather(gains[there]).fill_null(0) + gains["people"])
        # The trip that ends at the terminal leaves nobody on board who belongs to the layover.
        loads = (visits["load"].gather(moves["last_row"]) - moves["people"]).clip(0)
        visits = visits.with_columns(counts, visits["load"].clone().scatter(moves["last_row"], loads))
        whose = "next" if count == "boarded" else "previous"
        account.notes.append(
            f"{moves['people'].sum():,.0f} {verb} stop{_on(routes)} were moved to the bus's {whose} trip"
        )
    return visits


def _ways_back(trips: pl.DataFrame) -> pl.DataFrame:
    """For routes with two directions, the stop across the street at which the other direction usually begins."""
    origins = trips.group_by("route", "direction").agg(pl.col("origin").mode().sort().first())
    origins = origins.filter(pl.len().over("route") == 2)
    return origins.select("route", "direction", way_back=pl.col("origin").reverse().over("route"))


def _turns(visits: pl.DataFrame) -> pl.DataFrame:
    """For each trip that ends at a terminal, its `last_row`, and the first row of its vehicle's next trip."""
    trips = (
        visits.with_row_index("row")
        .group_by("run")
        .agg(
            pl.first("day", "route", "direction"),
            driven_by=pl.coalesce("vehicle", "block").last(),
            origin=pl.first("stop"),
            terminal=pl.last("stop"),
            first_row=pl.first("row"),
            last_row=pl.last("row"),
            leaves=pl.coalesce("departure", "arrival").first(),
            ends=pl.coalesce("arrival", "departure").last(),
        )
        .drop_nulls(["leaves", "ends"])
    )
    # Where a record merely breaks off, those who board there are its own passengers.
    ending = trips.filter(pl.len().over("route", "direction", "terminal") >= 0.1 * pl.len().over("route", "direction"))

    def meeting(stop: str) -> pl.Expr:
        """Without a vehicle, the next trip is the route's next from that stop."""
        return pl.coalesce("driven_by", pl.concat_str("route", stop, separator="\x1f")).alias("meeting")

    ending = ending.join(_ways_back(trips), on=["route", "direction"], how="left")
    is_origin = pl.col("terminal").is_in(trips["origin"].implode())
    ending = ending.with_columns(turns_at=pl.when(is_origin).then("terminal").otherwise("way_back"))
    starts = trips.select("day", meeting("origin"), next_leaves="leaves", next_row="first_row", next_origin="origin")
    turns = (
        ending.with_columns(meeting("turns_at"))
        .sort("ends", "run")
        .join_asof(
            starts.sort("next_leaves", "next_row"),
            left_on="ends",
            right_on="next_leaves",
            by=["day", "meeting"],
            strategy="forward",
            tolerance=_LONGEST_LAYOVER_S,
            check_sortedness=False,
        )
    )
    # A next trip from the same origin means that the way back was not recorded, unless the line is a loop.
    returns = (pl.col("next_origin") != pl.col("origin")) | (pl.col("origin") == pl.col("terminal"))
    return turns.filter(returns, pl.col("next_row") != pl.col("first_row")).select("route", "last_row", "next_row")
