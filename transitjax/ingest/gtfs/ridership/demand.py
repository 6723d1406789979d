"""An import's demand from counted passengers."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.demand import few_journeys
from transitjax.ingest.gtfs.feed import Feed, note, some
from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.ridership.matching import counts_by_call
from transitjax.ingest.gtfs.ridership.table import read_ridership
from transitjax.ingest.gtfs.service import Service
from transitjax.ingest.records.fit.demand import fit_journeys, flows, legs_by_line
from transitjax.ingest.records.fit.marks import Marks
from transitjax.scenario.schema.parts import Demand

_PARTS_OF_A_PASSENGER = 10**6
_MOST_ON_A_TRIP = 500


def with_ridership(
    path: Path,
    feed: Feed,
    service: Service,
    headways: Sequence[float],
    assumed: Sequence[Demand],
    sentences: Sequence[str],
) -> tuple[list[Demand], list[str]]:
    """The demand and the assumptions, with counts in place of `assumed` demand on the lines that have any."""
    table, rows = read_ridership(path, service.date)
    by_call = counts_by_call(table, rows, feed, service.whole_day.collect())
    legs = legs_by_line(assumed, {line.name: len(line.stops) for line in service.lines})
    marks, uncounted, crowded = Marks(), [], []
    for line, stops, headway in zip(service.lines, service.stops, headways, strict=True):
        on, off = _on_a_trip(line, by_call)
        if not on.sum() > 0:
            uncounted.append(line.name)
            continue
        if on.sum() > _MOST_ON_A_TRIP:
            crowded.append(line.name)
        legs[line.name] = _journeys(on, off, stops) * 3600 / headway
        marks.settle(line.name, "demand")
        marks.assume(line.name, f"demand: counted in {path.name}{_how_shared(rows)}")
        if not off.sum() > 0:
            marks.assume(line.name, "destinations: any later stop alike, since only boardings were counted")
    if len(uncounted) == len(service.lines):
        raise InputError(f"{table.name}: it counts no boardings on the trips in or near the window; choose other hours")
    if uncounted:
        note(f"{table.name} counts no boardings on lines {some(uncounted)}, which keep their assumed passengers")
    if crowded:
        note(
            f"{table.name} puts over {_MOST_ON_A_TRIP} passengers on each trip of lines {some(crowded)}; if its counts "
            "are for more than a day, divide them, or add the columns start_date and end_date"
        )
    demand = flows(legs, assumed)
    changing = sum(flow.per_hour for flow in demand if flow.to_line) / sum(flow.per_hour for flow in demand)
    for name in legs:
        marks.settle(name, "transfers")
        marks.assume(name, f"transfers: {changing:.0%} of all journeys change lines")
    return demand, list(marks.sentences(list(legs), sentences))


def _on_a_trip(line: Pattern, by_call: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Mean boardings and alightings by stop, over the counted trips in the window, or else over those around it."""
    trips = line.trips.select("trip_id", "departure", typical=line.typical)
    calls = by_call.join(trips, on=["trip_id", "departure"])
    calls = calls.filter("typical") if calls["typical"].any() else calls
    counted_trips = max(calls.n_unique(["trip_id", "departure"]), 1)
    on, off = (np.bincount(calls["place"], calls[name], len(line.stops)) for name in ("boardings", "alightings"))
    return on / counted_trips, off / counted_trips


def _journeys(on: np.ndarray, off: np.ndarray, stops: pl.DataFrame) -> np.ndarray:
    """Passengers on a trip by [origin, destination]. Few pairs have any, so that a city's table stays small."""
    allowed = np.triu(np.outer(stops["boards"], stops["alights"]), 1)
    spread = fit_journeys(on, off if off.sum() > 0 else None, allowed.astype(float)) * allowed
    whole = np.round(spread * _PARTS_OF_A_PASSENGER).astype(int)
    boarding, alighting = (dict(enumerate(whole.sum(axis=axis).tolist())) for axis in (1, 0))
    journeys = np.zeros(allowed.shape)
    for pair, share in few_journeys(boarding, alighting).items():
        journeys[pair] = share * on.sum()
    return journeys


def _how_shared(rows: pl.DataFrame) -> str:
    among_stops = "" if rows["stop_id"].is_not_null().any() else ", and evenly among their stops"
    if rows["trip_id"].is_not_null().any():
        return f", trip by trip{among_stops}"
    if rows["start"].is_not_null().any():
        return f", and shared evenly among the trips that start in each row's hours{among_stops}"
    return f", and shared evenly among the day's trips{among_stops}, which understates a peak if its buses are fuller"
