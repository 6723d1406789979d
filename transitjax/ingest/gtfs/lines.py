"""The parts of a line: its stops, its headway and its links."""

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.assumed import Assumed
from transitjax.ingest.gtfs.distances import (
    DETOUR,
    SHORTEST_LINK_M,
    read_shapes,
    shape_lengths,
    stated_lengths,
    straight_m,
)
from transitjax.ingest.gtfs.feed import Feed, counted, note, some
from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.timetable import When

_LONGEST_LINK_M = 500_000
_LONG_GAP_S = 20 * 60


def stops_of(line: Pattern, stops: pl.DataFrame) -> pl.DataFrame:
    """The line's stops in order, with their GTFS `sequence` and whether anyone `boards` and `alights`."""
    own = line.calls.head(len(line.stops)).join(stops, on="stop_id", how="left", maintain_order="left")
    boards, alights = own["boards"].arg_true(), own["alights"].arg_true()
    if boards.is_empty() or alights.is_empty() or boards[0] >= alights[-1]:
        note(f"line {line.name}: pickup_type and drop_off_type allow no journey, so they are ignored")
        own = own.with_columns(boards=True, alights=True)
    return own.select(
        "stop_id", "sequence", "name", "lat", "lon", "boards", "alights", station=pl.coalesce("station", "stop_id")
    )


def headway_of(line: Pattern, when: When) -> float:
    """The mean gap in the window, or else around it. For a brief burst of trips, the window over their number."""
    inside = line.trips.filter(when.inside())["departure"].sort()
    if doubles := inside.len() - inside.n_unique():
        note(f"line {line.name}: kept {counted(doubles, 'trip')} due at the same time as another; see trips.csv")
    if inside.len() == 1:
        note(f"line {line.name} has a single trip in the window, so there is no headway to control")
    around = line.trips["departure"].sort()
    previous = around.filter(around < when.start).tail(1).to_list() or [when.start]
    longest = np.diff([*previous, *inside]).max()
    if inside.n_unique() > 1 and longest > max(_LONG_GAP_S, 3 * np.median(np.diff(inside.unique()))):
        note(f"line {line.name}: passengers pile up during {longest / 60:.0f} min with no trip; try another window")
    # Two trips a minute apart do not make a frequent line.
    spread = (when.end - when.start) / max(inside.len(), 1)
    times = inside if inside.n_unique() > 1 else around
    gap = (times[-1] - times[0]) / (times.len() - 1) if times.len() > 1 else 0
    return float(np.clip(round(gap if gap >= spread / 3 else spread), 10, 24 * 3600))


def link_lengths(feed: Feed, lines: list[Pattern], stops: list[pl.DataFrame]) -> tuple[list[np.ndarray], int]:
    """Each line's links in metres, and how many of them are guessed from straight lines."""
    places = [_positions(line, own) for line, own in zip(lines, stops, strict=True)]
    straight = [straight_m(own[:-1], own[1:]) for own in places]
    lengths = [
        stated_lengths(line.typical("travelled").to_numpy(), direct)
        for line, direct in zip(lines, straight, strict=True)
    ]
    wanted = {
        i: shape
        for i, line in enumerate(lines)
        if np.isnan(lengths[i]).any() and (shape := line.trips.filter(trip_id=line.calls["trip_id"][0])["shape_id"][0])
    }
    shapes = read_shapes(feed, list(wanted.values()))
    guessed = 0
    for i, line in enumerate(lines):
        for link in np.flatnonzero(straight[i] * DETOUR > _LONGEST_LINK_M):
            raise InputError(
                f"{feed.path}: stops {some(line.stops[link : link + 2])} follow each other but are "
                f"{straight[i][link] / 1000:,.0f} km apart; correct stop_lat and stop_lon in stops.txt"
            )
        if wanted.get(i) in shapes:
            along = shape_lengths(shapes[wanted[i]], places[i], straight[i])
            lengths[i] = np.where(np.isnan(lengths[i]), along, lengths[i])
        guessed += int(np.isnan(lengths[i]).sum())
        lengths[i] = np.where(np.isnan(lengths[i]), DETOUR * straight[i], lengths[i]).clip(SHORTEST_LINK_M).round()
    return lengths, guessed


def _positions(line: Pattern, stops: pl.DataFrame) -> np.ndarray:
    unplaced = stops.filter(pl.col("lat").is_null())["stop_id"]
    if unplaced.len() > stops.height / 2:
        raise InputError(f"stops.txt has no position for stops {some(unplaced)}; fill in stop_lat and stop_lon")
    if unplaced.len():
        note(f"line {line.name}: stops {some(unplaced)} have no position, and are put between their neighbours")
    return stops.select(pl.col("lat", "lon").interpolate().forward_fill().backward_fill()).to_numpy()


def make_line(
    line: Pattern, label: str, stops: pl.DataFrame, headway: float, links: np.ndarray, assumed: Assumed
) -> dict[str, object]:
    """The fields of a `Line`. `links` has a row of metres and a row of running seconds."""
    metres, seconds = links
    columns = {
        "distance_m": metres,
        "run_mean_s": seconds.round(1),
        "run_sd_s": (seconds * assumed.running_cv).round(1),
    }
    rows = stops.select(
        "name",
        "lat",
        "lon",
        *(pl.Series(name, [*values, None], pl.Float64) for name, values in columns.items()),
        stop="stop_id",
        stop_sequence="sequence",
    )
    return {
        "line": line.name,
        "name": f"{label}: {stops['name'][0] or line.stops[0]} - {stops['name'][-1] or line.stops[-1]}",
        "route_id": line.route,
        "direction_id": line.direction,
        "headway_s": headway,
        "capacity": assumed.capacity,
        "dispatch_sd_s": assumed.dispatch_sd_s,
        "stops": rows.to_dicts(),
        "trips": line.trips.sort("departure", "trip_id").select("departure", trip="trip_id").to_dicts(),
    }
