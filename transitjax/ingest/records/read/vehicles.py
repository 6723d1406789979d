"""A trip is what one vehicle did, by its times and stops. Its id is a hint, which may be shared or may change."""

import dataclasses

import numpy as np
import polars as pl
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from transitjax.ingest.records.read.account import Account, some

TRIP = ["day", "route", "direction", "trip"]
TIME = pl.coalesce("arrival", "departure")
VEHICLE = pl.coalesce("vehicle", "block")

_SAME_VISIT_S, _USUAL_LINK_S, _LONGEST_LINK_S, _LONGEST_SILENCE_S = 45, 160, 600, 3600
_SERVICE = ["day", "route", "direction"]
_OF_ROW = ["run", "stop", "sequence", "time", "ends"]


def tell_buses_apart(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """Add `bus`, which differs between the buses that made the same calls under one trip id."""
    stop, known = pl.col("stop"), VEHICLE.is_not_null()
    # One vehicle may take a trip over from another, but two that both call at two stops ran a trip each.
    twice = pl.struct(stop, VEHICLE).filter(known).n_unique() - stop.filter(known).n_unique()
    visits = visits.with_columns(bus=pl.when(twice.over(TRIP) >= 2).then(VEHICLE)).with_row_index("row")
    tangled = _tangled(visits)
    if tangled.height:
        numbers = [
            number for _, rows in tangled.group_by(*TRIP, "bus", maintain_order=True) for number in _chains(rows)
        ]
        chains = tangled.select(pl.concat_str("bus", pl.Series(numbers), separator="/", ignore_nulls=True))
        visits = visits.with_columns(visits["bus"].scatter(tangled["row"], chains.to_series()))
    shared = visits.drop_nulls("bus").group_by(TRIP).agg(pl.n_unique("bus")).filter(pl.col("bus") > 1)
    if shared.height:
        account.notes.append(
            f"{shared['bus'].sum():,} trips shared an id ({some(shared['trip'].unique().sort().to_list(), 4)}), and "
            "were told apart by their vehicles, stops and times"
        )
    return visits.drop("row")


def _tangled(visits: pl.DataFrame) -> pl.DataFrame:
    """The rows, trip by trip in order of time, of ids whose repeated calls no vehicle and sequence explain."""
    group, sequence = [*TRIP, "bus"], pl.col("sequence")
    numbered = sequence.is_not_null().all()
    repeats = pl.len() - pl.when(numbered).then(sequence.n_unique()).otherwise(pl.n_unique("stop"))
    unclear = VEHICLE.is_null().all() | ~numbered
    rows = visits.filter(~pl.col("by_vehicle"), TIME.is_not_null())
    rows = rows.with_columns(
        suspect=((repeats >= 2) & unclear).over(group), doubled=(2 * repeats >= pl.len()).over(group)
    )
    # If most of a line's trips repeat a few stops, that is its path.
    rows = rows.filter("suspect", pl.col("doubled") | (pl.mean("suspect").over("route", "direction") < 0.8))
    rows = rows.with_columns(time=TIME).sort(*group, "time", "sequence")
    # Without sequence numbers, the stops are in the order in which the first bus usually reaches them.
    rows = rows.with_columns(reached=pl.min("time").over(*group, "stop") - pl.min("time").over(group))
    rows = rows.with_columns(pl.median("reached").over("route", "direction", "stop"))
    rows = rows.with_columns(place=pl.when(numbered.over(group)).then(sequence).otherwise("reached"))
    # Rows that are moments apart are the doors of one bus, and a bus that leaves a spur passes its stops backwards.
    rows = rows.with_columns(again=(pl.col("time") - pl.min("time")).over(*group, "place") > _SAME_VISIT_S)
    onwards = (pl.col("place").filter("again").diff() > 0).mean() > 0.5
    return rows.filter(onwards.over(group))


@dataclasses.dataclass
class _Chain:
    number: int
    place: float
    time: float


def _chains(rows: pl.DataFrame) -> list[int]:
    """Give each row to the bus that is nearest behind its stop, and of several there to the one that came first."""
    on_road: list[_Chain] = []
    numbers, buses = [], 0
    for place, time in rows.select("place", "time").iter_rows():
        on_road = [chain for chain in on_road if time - chain.time <= _LONGEST_SILENCE_S]
        behind = [chain for chain in on_road if chain.place < place]
        fresh = [chain for chain in behind if time - chain.time <= _LONGEST_LINK_S]
        if fresh:
            chain = max(fresh, key=lambda chain: (chain.place, -chain.time))
        elif behind:
            chain = max(behind, key=lambda chain: chain.time)
        else:
            chain, buses = _Chain(buses, place, time), buses + 1
            on_road.append(chain)
        chain.place, chain.time = place, time
        numbers.append(chain.number)
    return numbers


def join_pieces(visits: pl.DataFrame, account: Account) -> pl.DataFrame:
    """Give one `run` number to the pieces of a trip whose id changed on the way. The rows are in order of `run`."""
    timed = visits.select("run", *_SERVICE, "stop", "sequence", time=TIME, driven_by=VEHICLE).drop_nulls("time")
    timed = timed.with_columns(begins=pl.col("run").is_first_distinct(), ends=pl.col("run").is_last_distinct())
    steps = _usual_steps(timed)
    pairs = pl.concat([_next_of_each_vehicle(timed), _next_along_the_road(timed, steps)], how="diagonal")
    pairs = _continuing(pairs.join(steps, on=["route", "direction", "stop_before", "stop"], how="left"), timed)
    if pairs.is_empty():
        return visits
    runs = visits["run"].to_numpy()
    graph = coo_array((np.ones(pairs.height), (pairs["run_before"], pairs["run"])), shape=(runs.max() + 1,) * 2)
    trip_of = connected_components(graph, directed=False)[1]
    pieces = np.bincount(trip_of)
    account.notes.append(f"the id changed on the way on {np.sum(pieces > 1):,} of the trips, whose pieces were joined")
    clock = pl.when(pl.Series(pieces[trip_of[runs]] > 1)).then(TIME.forward_fill().backward_fill().over("run"))
    visits = visits.with_columns(clock=clock, run=pl.Series(trip_of[runs], dtype=visits["run"].dtype))
    return visits.sort("run", "clock", maintain_order=True).drop("clock")


def _with_row_before(rows: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(pl.col(_OF_ROW).shift().name.suffix("_before"))


def _usual_steps(timed: pl.DataFrame) -> pl.DataFrame:
    """The steps from stop to stop that trips take, and their `usual_s`. Where most trips end, none goes on."""
    steps = _with_row_before(timed).filter(
        pl.col("run") == pl.col("run_before"), pl.col("stop") != pl.col("stop_before")
    )
    taken = steps.group_by("route", "direction", "stop_before", "stop").agg(
        trips=pl.len(), usual_s=(pl.col("time") - pl.col("time_before")).median()
    )
    ends = timed.group_by("run").last().group_by("route", "direction", stop_before="stop").agg(ending=pl.len())
    taken = taken.join(ends, on=["route", "direction", "stop_before"], how="left")
    return taken.filter(pl.col("trips") >= 0.2 * pl.col("ending").fill_null(0)).drop("trips", "ending")


def _next_of_each_vehicle(timed: pl.DataFrame) -> pl.DataFrame:
    """Each row at which a vehicle's id changes, with the row before it."""
    rows = _with_row_before(timed.drop_nulls("driven_by").sort("day", "driven_by", "time", "sequence", "run"))
    same_service = (pl.col(name) == pl.col(name).shift() for name in (*_SERVICE, "driven_by"))
    return rows.filter(*same_service, pl.col("run") != pl.col("run_before"))


def _next_along_the_road(timed: pl.DataFrame, steps: pl.DataFrame) -> pl.DataFrame:
    """Where vehicles are unknown: each piece's first row, with that at which one due there at that time broke off."""
    rows = timed.filter(pl.col("driven_by").is_null())
    beginning = steps.join(rows.filter("begins"), on=["route", "direction", "stop"], how="semi")
    # An id may come back after a few stops under another, so a piece may also break off in the middle.
    went_to = pl.when(~pl.col("ends")).then(pl.col("stop").shift(-1))
    ends = rows.select(*_SERVICE, pl.col(_OF_ROW).name.suffix("_before"), went_to=went_to)
    due = ends.join(beginning, on=["route", "direction", "stop_before"])
    due = due.filter(pl.col("stop").ne_missing(pl.col("went_to"))).drop("went_to")
    due = due.with_columns(due=pl.col("time_before") + pl.col("usual_s")).sort("due", "run_before")
    pairs = (
        rows.filter("begins")
        .sort("time", "run")
        .join_asof(
            due, left_on="time", right_on="due", by=[*_SERVICE, "stop"], strategy="nearest", check_sortedness=False
        )
    )
    miss = (pl.col("time") - pl.col("due")).abs()
    pairs = pairs.filter(miss <= 30 + pl.col("usual_s") / 2, pl.col("run") != pl.col("run_before"))
    return pairs.sort(miss, "run").unique(["run_before", "stop_before"], keep="first").drop("due", "usual_s")


def _continuing(pairs: pl.DataFrame, timed: pl.DataFrame) -> pl.DataFrame:
    """The pairs whose second piece goes on, in good time, from where the first ended and to other stops."""
    # A vehicle's numbers may also run on into its return trip, which only a direction tells apart.
    counts_on = (pl.col("sequence") - pl.col("sequence_before")).is_between(0, 2) & (pl.col("direction") != "")
    in_time = pl.col("time") - pl.col("time_before") <= 120 + 3 * pl.col("usual_s").fill_null(_USUAL_LINK_S)
    # Where the numbers start again, so may the return trip, unless other buses pass both stops in mid-trip.
    run, stop = pl.col("run"), pl.col("stop")
    mid_trip = pl.all_horizontal((run == run.shift(by)) & (stop != stop.shift(by)) for by in (1, -1))
    calls = timed.with_columns(mid_trip=mid_trip)
    passed = calls.group_by("route", "direction", "stop").agg(passed=pl.mean("mid_trip") >= 0.2)
    pairs = pairs.join(passed, on=["route", "direction", "stop"], how="left")
    pairs = pairs.join(
        passed.rename({"stop": "stop_before", "passed": "passed_before"}),
        on=["route", "direction", "stop_before"],
        how="left",
    )
    restarts = pl.all_horizontal(
        "passed_before", "passed", "begins", pl.col("ends_before") | pl.col("sequence").is_null()
    )
    goes_on = (pl.col("sequence") > pl.col("sequence_before")) | restarts
    pairs = pairs.filter(in_time, (pl.col("usual_s").is_not_null() & goes_on) | counts_on)
    pairs = pairs.select("run_before", "run").unique()
    involved = pl.col("run").is_in(pl.concat([pairs["run"], pairs["run_before"]]).implode())
    stops = timed.filter(involved).group_by("run").agg("stop")
    pairs = pairs.join(stops, on="run").join(stops, left_on="run_before", right_on="run", suffix="_before")
    return pairs.filter(pl.col("stop").list.set_intersection("stop_before").list.len() <= 1)
