"""A line's recorded trips, as arrays of trip and stop. NaN marks what was not recorded."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from transitjax.ingest.records.fit import robust
from transitjax.ingest.records.fit.layout import OFF_LINE, Layout, Pattern, best_layout, place_calls
from transitjax.ingest.records.read.account import Account

_FIELDS = (
    "arrival",
    "departure",
    "hold",
    "boarded",
    "alighted",
    "load",
    "distance",
    "scheduled",
    "timepoint",
    "rounding",
)
_OF_TRIP = ("day", "start", "plan", "block", "trip", "counted")


@dataclasses.dataclass(frozen=True)
class Runs:
    """Trips in order of day and start. Passengers of stops off the line are moved to where it was joined or left."""

    layout: Layout
    elapsed: np.ndarray
    """[stop]: the usual seconds from the first stop."""
    day: np.ndarray
    start: np.ndarray
    """When the trip left the first stop, or would have had it begun there."""
    plan: np.ndarray
    """The same for one scheduled trip on all days, or -1."""
    block: np.ndarray
    """Or else its vehicle, or None."""
    trip: np.ndarray
    """Its id, or None."""
    counted: np.ndarray
    """The sum of its boardings as the records give them, on the line or off it."""
    seen: np.ndarray
    arrival: np.ndarray
    departure: np.ndarray
    hold: np.ndarray
    boarded: np.ndarray
    alighted: np.ndarray
    load: np.ndarray
    distance: np.ndarray
    scheduled: np.ndarray
    timepoint: np.ndarray
    """1 or 0, where the records say."""
    rounding: np.ndarray
    """The seconds to which the visit's times are rounded, or 0."""

    def where(self, trips: np.ndarray) -> "Runs":
        return dataclasses.replace(self, **{name: getattr(self, name)[trips] for name in (*_OF_TRIP, "seen", *_FIELDS)})

    def starting(self, start: float, end: float) -> np.ndarray:
        return (self.start >= start) & (self.start < end)

    @property
    def passed(self) -> np.ndarray:
        """From a trip's first stop on the line to its last, recorded or not."""
        return _between(self.seen)

    @property
    def under_way(self) -> np.ndarray:
        """Visits other than a trip's first and last."""
        count = np.cumsum(self.seen, axis=1)
        return self.seen & (count > 1) & (count < count[:, -1:])

    @property
    def stood(self) -> np.ndarray:
        """The seconds at each stop apart from holds, where the times are fine enough to show them."""
        return np.where(self.rounding > 0, np.nan, self.departure - self.arrival - self.hold)

    @property
    def timed(self) -> np.ndarray:
        """The trips that have a measured time."""
        return np.isfinite(np.fmax(self.arrival, self.departure)).any(axis=1)

    @property
    def departures_only(self) -> bool:
        return bool(np.isfinite(self.arrival).sum() < np.isfinite(self.departure).sum() / 2)

    @property
    def time(self) -> np.ndarray:
        """The one time at each stop that most visits have."""
        return self.departure if self.departures_only else self.arrival

    def arrivals(self, service: np.ndarray) -> np.ndarray:
        """When each visit's service began. Where a trip starts, the bus may have stood long before that."""
        from_departure = self.departure - self.hold - service
        first = self.seen & (np.cumsum(self.seen, axis=1) == 1)
        return np.where(first | np.isnan(self.arrival), np.fmax(self.arrival, from_departure), self.arrival)


def _between(marks: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(marks, axis=1) & np.maximum.accumulate(marks[:, ::-1], axis=1)[:, ::-1]


def interpolate(times: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    """Times for the stops that a trip passed between two timed ones."""
    filled, known = times.copy(), np.isfinite(times)
    gaps = _between(known) & ~known
    for trip in np.flatnonzero(gaps.any(axis=1)):
        filled[trip, gaps[trip]] = np.interp(elapsed[gaps[trip]], elapsed[known[trip]], times[trip, known[trip]])
    return filled


def _trips(visits: pl.DataFrame) -> pl.DataFrame:
    """`whole` is the longest list of stops that the same scheduled trip has on any day."""
    trips = visits.group_by("run", maintain_order=True).agg(
        pl.first("day", "route", "direction", "first", "plan"), pl.col("block", "trip").drop_nulls().first(), "stop"
    )
    longest = (
        trips.filter(pl.col("plan") >= 0)
        .sort(pl.col("stop").list.len(), maintain_order=True)
        .unique("plan", keep="last")
    )
    trips = trips.join(longest.select("plan", whole="stop"), on="plan", how="left", maintain_order="left")
    return trips.with_columns(pl.coalesce("whole", "stop"))


def count_patterns(visits: pl.DataFrame) -> dict[tuple[str, str], Counter[Pattern]]:
    """By route and direction. Trips that lack a direction where others have one are fitted in later."""
    patterns: dict[tuple[str, str], Counter[Pattern]] = defaultdict(Counter)
    for route, direction, stops in _trips(visits).select("route", "direction", "whole").iter_rows():
        patterns[route, direction][tuple(stops)] += 1
    directed = {route for route, direction in patterns if direction}
    return {(route, way): trips for (route, way), trips in patterns.items() if way or route not in directed}


def lay_out(
    visits: pl.DataFrame, unseen: pl.DataFrame, layouts: Sequence[Layout], window: tuple[float, float], account: Account
) -> list[Runs]:
    """Each line's trips, those near the window included. Rows that do not count towards the window are reported."""
    trips = _trips(visits)
    placed: dict[tuple[str, str, Pattern, Pattern], tuple[Layout | None, np.ndarray]] = {}
    members: dict[Layout, list[tuple[int, np.ndarray]]] = defaultdict(list)
    takers: dict[tuple[str, str], Counter[Layout]] = defaultdict(Counter)
    described = trips.select("route", "direction", "first", "whole", "stop").iter_rows()
    for number, (route, direction, first, whole, stops) in enumerate(described):
        if (kind := (route, direction, tuple(whole), tuple(stops))) not in placed:
            layout = best_layout(*kind[:3], layouts)
            placed[kind] = layout, place_calls(kind[3], layout.stops if layout else ())
        layout, places = placed[kind]
        if layout is not None:
            members[layout].append((number, places))
            takers[route, direction][layout] += 1
        elif window[0] <= first < window[1]:
            account.drop("on trips that follow no line", len(stops))
        else:
            account.drop("on trips that start outside the window", len(stops))

    lengths = trips["stop"].list.len().to_numpy().astype(int)
    first_row = np.cumsum(lengths) - lengths
    columns = {name: visits[name].to_numpy() for name in (*_FIELDS, "copied")}
    lines = []
    for layout in filter(members.__contains__, layouts):
        numbers = np.array([trip for trip, _ in members[layout]])
        rows = np.concatenate([first_row[trip] + np.arange(lengths[trip]) for trip in numbers])
        trip, place = (
            np.repeat(np.arange(len(numbers)), lengths[numbers]),
            np.concatenate([p for _, p in members[layout]]),
        )
        runs = _grid(
            layout, trips[numbers], trip, place, {name: values[rows] for name, values in columns.items()}, window
        )
        inside = runs.starting(*window)[trip]
        account.drop("on trips without times on their line", np.isnan(runs.start)[trip].sum())
        account.drop("on trips that start outside the window", np.sum(~inside & np.isfinite(runs.start)[trip]))
        account.drop(
            "at stops off the line, whose passengers are kept if they rode on it", np.sum(inside & (place == OFF_LINE))
        )
        for (route, direction), counts in takers.items():
            if counts.most_common(1)[0][0] == layout:
                runs = _with_unseen(runs, unseen.filter(route=route, direction=direction))
        order = np.lexsort((runs.start, runs.day))
        lines.append(runs.where(order[np.isfinite(runs.start[order])]))
    return lines


def _grid(
    layout: Layout,
    trips: pl.DataFrame,
    trip: np.ndarray,
    place: np.ndarray,
    calls: dict[str, np.ndarray],
    window: tuple[float, float],
) -> Runs:
    of_trip = {name: trips[name].to_numpy() for name in ("day", "plan", "block", "trip")}
    on_line, shape = place != OFF_LINE, (trips.height, len(layout.stops))
    grids = {name: np.full(shape, 0.0 if name == "hold" else np.nan) for name in _FIELDS}
    seen = np.zeros(shape, bool)
    seen[trip[on_line], place[on_line]] = True
    for name, grid in grids.items():
        grid[trip[on_line], place[on_line]] = calls[name][on_line]

    # Each call off the line follows some call on it, or comes before them all.
    latest = np.maximum.accumulate(np.where(on_line, np.arange(len(trip)), 0))
    before = ~on_line & ~(on_line[latest] & (trip[latest] == trip))
    joined, left = seen.argmax(axis=1), shape[1] - 1 - seen[:, ::-1].argmax(axis=1)
    after = ~on_line & ~before & (place[latest] == left[trip])
    detour = ~on_line & ~before & ~after
    on, off = np.nan_to_num(calls["boarded"]), np.nan_to_num(calls["alighted"])
    every = np.arange(trips.height)
    grids["boarded"][every, joined] += np.maximum(np.bincount(trip, before * (on - off)), 0)
    grids["alighted"][every, left] += np.maximum(np.bincount(trip, after * (off - on)), 0)
    _add_detours(grids, seen, trip=trip[detour], left_at=place[latest[detour]], on=on[detour], off=off[detour])

    time = np.where(np.isnan(grids["arrival"]), grids["departure"], grids["arrival"])
    time[every, joined] = np.fmax(time, grids["departure"] - grids["hold"])[every, joined]
    earliest = np.isfinite(time).argmax(axis=1)
    inside = (time[every, earliest] >= window[0]) & (time[every, earliest] < window[1])
    elapsed = _elapsed(time[inside] if inside.sum() >= 3 else time)
    implied = time - elapsed
    start, usual = implied[every, earliest], robust.median(implied.T)
    start = np.where(np.abs(start - usual) > 3600, usual, start)
    # A copy of the schedule says roughly when a trip ran, and nothing more.
    copied = on_line & calls["copied"]
    for name in ("arrival", "departure"):
        grids[name][trip[copied], place[copied]] = np.nan
    return Runs(
        layout=layout, elapsed=elapsed, start=start, counted=np.bincount(trip, on), seen=seen, **of_trip, **grids
    )


def _add_detours(
    grids: dict[str, np.ndarray],
    seen: np.ndarray,
    *,
    trip: np.ndarray,
    left_at: np.ndarray,
    on: np.ndarray,
    off: np.ndarray,
) -> None:
    """Share each detour's passengers among the stops that it went round, or else give them to those on either side."""
    for number, before in set(zip(trip.tolist(), left_at.tolist(), strict=True)):
        calls = (trip == number) & (left_at == before)
        missed = int(seen[number, before + 1 :].argmax())
        if missed:
            for name, counts in (("boarded", on), ("alighted", off)):
                if np.isfinite(grids[name][number]).any():
                    grids[name][number, before + 1 : before + 1 + missed] = counts[calls].sum() / missed
        else:
            grids["boarded"][number, before] += on[calls].sum()
            grids["alighted"][number, before + 1] += off[calls].sum()


def _elapsed(time: np.ndarray) -> np.ndarray:
    """Rising, even over stops that are never timed: those are spread evenly between their neighbours."""
    timed = np.flatnonzero(np.isfinite(time).sum(axis=0) > 0)
    if len(timed) < 2:
        return 60.0 * np.arange(time.shape[1])
    filled = interpolate(time, np.arange(time.shape[1], dtype=float))
    direct, across = robust.median(np.diff(time, axis=1)), robust.median(np.diff(filled, axis=1))
    links = np.nan_to_num(np.where(np.isnan(direct), across, direct), nan=60)
    return np.append(0, np.cumsum(np.clip(links, 1, 3600)))


def _with_unseen(runs: Runs, unseen: pl.DataFrame) -> Runs:
    """Add trips of which only the start is known, on the days that have records."""
    unseen = unseen.filter(pl.col("day").is_in(np.unique(runs.day).tolist()))
    more = ((0, unseen.height), (0, 0))
    grids: dict[str, Any] = {
        name: np.pad(getattr(runs, name), more, constant_values=0 if name == "hold" else np.nan) for name in _FIELDS
    }
    return dataclasses.replace(
        runs,
        day=np.append(runs.day, unseen["day"].to_numpy()),
        start=np.append(runs.start, unseen["start"].to_numpy()),
        plan=np.pad(runs.plan, more[0], constant_values=-1),
        block=np.append(runs.block, [None] * unseen.height),
        trip=np.append(runs.trip, [None] * unseen.height),
        counted=np.pad(runs.counted, more[0]),
        seen=np.pad(runs.seen, more),
        **grids,
    )
