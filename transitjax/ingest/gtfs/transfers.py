"""Where passengers can change lines: at a shared stop, on foot, or as `transfers.txt` says."""

import itertools
from collections import Counter
from typing import NamedTuple

import numpy as np
import polars as pl

from transitjax.ingest.gtfs.distances import straight_m
from transitjax.ingest.gtfs.feed import Feed, among, counted, note

WALKING_M_PER_S = 1.0
"""Along the straight line, so slower than people walk."""
MAX_AT_STOP = 16
_LONGEST_WALK_S = 3600
_FORBIDDEN = 3


class Calling(NamedTuple):
    """What transfers need to know of a line."""

    route: str
    family: str
    """The same for a route's directions and branches, among which nobody changes."""
    stops: pl.DataFrame
    """`stop_id`, `station`, `lat`, `lon`, and whether anyone `boards` and `alights`."""


class Transfer(NamedTuple):
    """Lines and stops by position, from 0."""

    line: int
    stop: int
    to_line: int
    to_stop: int
    walk_s: float


def find_transfers(feed: Feed, lines: list[Calling], radius_m: float) -> list[Transfer]:
    """The best place, if there is one, to change from each line to each line of another route."""
    rules = _read_rules(feed, lines)
    arrays = [{column: line.stops[column].to_numpy() for column in line.stops.columns} for line in lines]
    found = []
    for a, b in itertools.permutations(range(len(lines)), 2):
        if lines[a].family != lines[b].family:
            own = [
                rule
                for rule in rules
                if rule.route in (None, lines[a].route) and rule.to_route in (None, lines[b].route)
            ]
            if best := _best_place(arrays[a], arrays[b], own, radius_m):
                found.append(Transfer(a, best[0], b, best[1], best[2]))
    kept, used = [], Counter[tuple[str, int, int]]()
    for transfer in sorted(found, key=lambda transfer: transfer.walk_s):
        ends = [("from", transfer.line, transfer.stop), ("to", transfer.to_line, transfer.to_stop)]
        if all(used[end] < MAX_AT_STOP for end in ends):
            used.update(ends)
            kept.append(transfer)
    if len(kept) < len(found):
        note(f"left out {counted(len(found) - len(kept), 'transfer')} at stops that already have {MAX_AT_STOP}")
    return sorted(kept)


class _Rule(NamedTuple):
    stop: str
    to_stop: str
    route: str | None
    to_route: str | None
    kind: int | None
    seconds: float | None


def _read_rules(feed: Feed, lines: list[Calling]) -> list[_Rule]:
    """The rules between these lines' stops, the most specific last. Those for single trips do not apply to a line."""
    places = pl.concat([line.stops[column] for line in lines for column in ("stop_id", "station")])
    table = feed.table_if_any(
        "transfers",
        "transfer_type",
        "from_stop_id to_stop_id from_route_id to_route_id from_trip_id to_trip_id min_transfer_time",
    )
    table = table.where(
        among("from_stop_id", places), among("to_stop_id", places), pl.coalesce("from_trip_id", "to_trip_id").is_null()
    )
    rows = table.frame.select(
        "from_stop_id",
        "to_stop_id",
        "from_route_id",
        "to_route_id",
        table.integers("transfer_type"),
        table.numbers("min_transfer_time"),
    )
    stops = {stop for line in lines for stop in line.stops["stop_id"]}
    return sorted(
        (_Rule(*row) for row in rows.rows()),
        key=lambda rule: (bool(rule.route) + bool(rule.to_route), (rule.stop in stops) + (rule.to_stop in stops)),
    )


def _best_place(
    a: dict[str, np.ndarray], b: dict[str, np.ndarray], rules: list[_Rule], radius_m: float
) -> tuple[int, int, float] | None:
    """A place that the feed names, then the shortest walk, then the place that joins the most pairs of stops."""
    metres = straight_m(np.column_stack([a["lat"], a["lon"]])[:, None], np.column_stack([b["lat"], b["lon"]]))
    walk = np.round(np.nan_to_num(metres) / WALKING_M_PER_S)
    # A stop with no station is its own.
    possible = (metres <= radius_m) | (a["station"][:, None] == b["station"])
    named = np.zeros_like(possible)
    for rule in rules:
        here = np.outer(
            (a["stop_id"] == rule.stop) | (a["station"] == rule.stop),
            (b["stop_id"] == rule.to_stop) | (b["station"] == rule.to_stop),
        )
        possible[here] = named[here] = rule.kind != _FORBIDDEN
        if rule.seconds is not None:
            walk[here] = max(rule.seconds, 0)
    origins = (np.cumsum(a["boards"]) - a["boards"]) * a["alights"]
    destinations = (b["alights"].sum() - np.cumsum(b["alights"])) * b["boards"]
    pairs = np.outer(origins, destinations)
    i, j = np.nonzero(possible & (pairs > 0) & (walk <= _LONGEST_WALK_S))
    if not len(i):
        return None
    best = np.lexsort((-pairs[i, j], walk[i, j], ~named[i, j]))[0]
    return int(i[best]), int(j[best]), float(walk[i[best], j[best]])
