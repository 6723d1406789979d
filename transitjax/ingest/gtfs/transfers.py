"""Where passengers can change lines: at a shared stop, on foot, or as `transfers.txt` says."""

from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from transitjax.ingest.gtfs.distances import in_space, straight_m
from transitjax.ingest.gtfs.feed import Feed, among, counted, note

WALKING_M_PER_S = 1.0
"""Along the straight line, so slower than people walk."""
MAX_PARTNERS = 4
MAX_AT_STOP = 16
_LONGEST_WALK_S = 3600
_TIMED, _FORBIDDEN = 1, 3


class Calling(NamedTuple):
    """What transfers need to know of a line."""

    route: str
    family: str
    """The same for a route's directions and branches, among which nobody changes."""
    stops: pl.DataFrame
    """`stop_id`, `station`, `lat`, `lon`, and whether anyone `boards` and `alights`."""
    trips: pl.Series


class Transfer(NamedTuple):
    """Lines and stops by position, from 0."""

    line: int
    stop: int
    to_line: int
    to_stop: int
    walk_s: float


def find_transfers(feed: Feed, lines: list[Calling], radius_m: float, busy: np.ndarray) -> list[Transfer]:
    """The best place to change from each line to the busiest few lines of other routes that it meets."""
    rules = _read_rules(feed, lines)
    arrays = [{column: line.stops[column].to_numpy() for column in line.stops.columns} for line in lines]
    by_stop = defaultdict(list)
    for order, rule in enumerate(rules):
        by_stop[rule.stop].append((order, rule))
    found = []
    for a, (line, near) in enumerate(zip(lines, _neighbours(arrays, rules, radius_m), strict=True)):
        from_here = [rule for _, rule in sorted(each for place in _places(arrays[a]) for each in by_stop[place])]
        partners = 0
        for b in sorted(near, key=lambda b: (-busy[b], b)):
            if partners < MAX_PARTNERS and busy[a] and busy[b] and line.family != lines[b].family:
                own = [r for r in from_here if r.route in (None, line.route) and r.to_route in (None, lines[b].route)]
                if best := _best_place(arrays[a], arrays[b], own, radius_m):
                    found.append(Transfer(a, best[0], b, best[1], best[2]))
                    partners += 1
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
    trips = pl.concat([line.trips for line in lines])
    if of_trips := table.frame.filter(among("from_trip_id", trips) | among("to_trip_id", trips)).height:
        note(
            f"{table.name}: {counted(of_trips, 'rule')} for single trips {'is' if of_trips == 1 else 'are'} not used; "
            "where one vehicle runs both trips (transfer types 4 and 5), give them one block_id in trips.txt"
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
    if timed := int((rows["transfer_type"] == _TIMED).sum()):
        note(
            f"{table.name}: no bus waits for another at {counted(timed, 'timed transfer')} (type 1), unless a "
            "controller holds it; passengers change there as at any other stop"
        )
    stops = {stop for line in lines for stop in line.stops["stop_id"]}
    return sorted(
        (_Rule(*row) for row in rows.rows()),
        key=lambda rule: (bool(rule.route) + bool(rule.to_route), (rule.stop in stops) + (rule.to_stop in stops)),
    )


def _places(line: dict[str, np.ndarray]) -> set[str]:
    return {*line["stop_id"], *line["station"]}


def _neighbours(lines: list[dict[str, np.ndarray]], rules: list[_Rule], radius_m: float) -> list[set[int]]:
    """The lines that each could meet, so that not every pair of a city's lines need be tried."""
    serving, position = defaultdict(set), {}
    for i, line in enumerate(lines):
        for place in _places(line):
            serving[place].add(i)
        rows = zip(line["stop_id"], line["lat"], line["lon"], strict=True)
        position.update({stop: (lat, lon) for stop, lat, lon in rows if np.isfinite(lat)})
    reach = {place: set(own) for place, own in serving.items()}
    stops = list(position)
    close = KDTree(in_space(np.array(list(position.values())))).query_pairs(radius_m + 1)
    pairs = [(stops[i], stops[j]) for pair in close for i, j in (pair, pair[::-1])]
    for place, other in pairs + [(rule.stop, rule.to_stop) for rule in rules]:
        reach[place] |= serving[other]
    return [set().union(*(reach[place] for place in _places(line))) for line in lines]


def _best_place(
    a: dict[str, np.ndarray], b: dict[str, np.ndarray], rules: list[_Rule], radius_m: float
) -> tuple[int, int, float] | None:
    """A place that the feed names, then the shortest walk, then the place that joins the most pairs of stops."""
    metres = straight_m(np.column_stack([a["lat"], a["lon"]])[:, None], np.column_stack([b["lat"], b["lon"]]))
    on_foot = np.round(np.nan_to_num(metres) / WALKING_M_PER_S)
    walk = on_foot.copy()
    # A stop with no station is its own.
    possible = (metres <= radius_m) | (a["station"][:, None] == b["station"])
    named = np.zeros_like(possible)
    for rule in rules:
        here = np.outer(
            (a["stop_id"] == rule.stop) | (a["station"] == rule.stop),
            (b["stop_id"] == rule.to_stop) | (b["station"] == rule.to_stop),
        )
        possible[here] = named[here] = rule.kind != _FORBIDDEN
        # A more specific rule replaces the whole of a general one, and so its time too.
        walk[here] = on_foot[here] if rule.seconds is None else max(rule.seconds, 0)
    origins = (np.cumsum(a["boards"]) - a["boards"]) * a["alights"]
    destinations = (b["alights"].sum() - np.cumsum(b["alights"])) * b["boards"]
    pairs = np.outer(origins, destinations)
    i, j = np.nonzero(possible & (pairs > 0) & (walk <= _LONGEST_WALK_S))
    if not len(i):
        return None
    best = np.lexsort((-pairs[i, j], walk[i, j], ~named[i, j]))[0]
    return int(i[best]), int(j[best]), float(walk[i[best], j[best]])
