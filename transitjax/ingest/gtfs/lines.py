"""The parts of a line: its stops, its headway and its links."""

import math
from itertools import pairwise

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.assumed import Assumed
from transitjax.ingest.gtfs.blocks import Run
from transitjax.ingest.gtfs.distances import (
    DETOUR,
    SHORTEST_LINK_M,
    read_shapes,
    shape_links,
    stated_lengths,
    straight_m,
)
from transitjax.ingest.gtfs.feed import Feed, counted, note, some
from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.published import Published
from transitjax.scenario.schema.review import BURST_S

_LONGEST_LINK_M = 500_000

Roads = dict[tuple[str, str], np.ndarray]
"""By the ids of two stops, the latitudes and longitudes between them."""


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


def headway_of(line: Pattern) -> float:
    """The mean gap in the window, or else around it. For a lone trip or a brief burst, an hour over their number."""
    times = line.trips["departure"].to_numpy()
    inside = times[line.inside]
    if doubles := len(inside) - len(np.unique(inside)):
        note(f"line {line.name}: kept {counted(doubles, 'trip')} due at the same time as another; see trips.csv")
    spread = 3600 / len(times)
    chosen = inside if len(inside) > 1 and np.ptp(inside) >= BURST_S else times
    gap = np.ptp(chosen) / max(len(chosen) - 1, 1)
    # Two trips a minute apart do not make a frequent line.
    return float(np.clip(round(spread if np.ptp(times) < BURST_S and gap < spread / 3 else gap), 10, 24 * 3600))


def link_lengths(feed: Feed, lines: list[Pattern], places: list[np.ndarray]) -> tuple[list[np.ndarray], int, Roads]:
    """Each line's links in metres, how many of them are guessed from straight lines, and the shapes of the others."""
    straight = [straight_m(own[:-1], own[1:]) for own in places]
    lengths = stated_lengths(feed, [line.by_trip("travelled")[line.typical] for line in lines], straight)
    wanted = {i: shape for i, line in enumerate(lines) if (shape := line.trips["shape_id"][int(line.typical.argmax())])}
    try:
        shapes = read_shapes(feed, list(wanted.values()))
    except InputError as error:
        if any(np.isnan(lengths[i]).any() for i in wanted):
            raise
        note(f"live advice will take links to be straight: {error}")
        shapes = {}
    guessed, roads = 0, Roads()
    for i, line in enumerate(lines):
        for link in np.flatnonzero(straight[i] * DETOUR > _LONGEST_LINK_M):
            raise InputError(
                f"{feed.path}: stops {some(line.stops[link : link + 2])} follow each other but are "
                f"{straight[i][link] / 1000:,.0f} km apart; correct stop_lat and stop_lon in stops.txt"
            )
        if wanted.get(i) in shapes:
            along, points = shape_links(shapes[wanted[i]], places[i], straight[i])
            roads |= {link: road for link, road in zip(pairwise(line.stops), points, strict=True) if len(road)}
            lengths[i] = np.where(np.isnan(lengths[i]), along, lengths[i])
        guessed += int(np.isnan(lengths[i]).sum())
        lengths[i] = np.where(np.isnan(lengths[i]), DETOUR * straight[i], lengths[i]).clip(SHORTEST_LINK_M).round()
    return lengths, guessed, roads


def positions(line: Pattern, stops: pl.DataFrame) -> np.ndarray:
    unplaced = stops.filter(pl.col("lat").is_null())["stop_id"]
    if unplaced.len() > stops.height / 2:
        raise InputError(f"stops.txt has no position for stops {some(unplaced)}; fill in stop_lat and stop_lon")
    if unplaced.len():
        note(f"line {line.name}: stops {some(unplaced)} have no position, and are put between their neighbours")
    return stops.select(pl.col("lat", "lon").interpolate().forward_fill().backward_fill()).to_numpy()


def make_line(
    line: Pattern,
    label: str,
    stops: pl.DataFrame,
    links: np.ndarray,
    times: Published,
    runs: list[Run],
    assumed: Assumed,
) -> dict[str, object]:
    """Most fields of a `Line`. `links` has a row of metres and a row of running seconds."""
    (metres, seconds), place = links, pl.int_range(pl.len())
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
        station=pl.when(pl.col("station") != pl.col("stop_id")).then("station"),
        scheduled_s=times.usual,
        # Buses that run by their gaps are sent from the terminal on time, and wait for no time after that.
        timepoint=times.timepoints & ((np.arange(stops.height) == 0) | line.keeps_times),
        no_pickup=~pl.col("boards") & (place < pl.len() - 1),
        no_drop_off=~pl.col("alights") & (place > 0),
        control=pl.col("boards") | pl.col("alights") if assumed.hold_everywhere else times.timepoints,
    )
    own_times = np.where(times.times == times.usual, np.nan, times.times).tolist()
    trips = [
        {
            "departure": run.start,
            "trip": trip,
            "block": run.block,
            "deadhead_s": run.deadhead_s,
            "scheduled_s": [None if math.isnan(time) else time for time in own],
        }
        for run, trip, own in zip(runs, line.trips["trip_id"], own_times, strict=True)
    ]
    return {
        "line": line.name,
        "name": f"{label}: {stops['name'][0] or line.stops[0]} - {stops['name'][-1] or line.stops[-1]}",
        "route_id": line.route,
        "direction_id": line.direction,
        "capacity": assumed.capacity,
        "dispatch_sd_s": assumed.dispatch_sd_s,
        "min_layover_s": min([assumed.min_layover_s, *(run.layover_s for run in runs if run.layover_s is not None)]),
        "whole_service": True,
        "stops": rows.to_dicts(),
        "trips": trips,
    }
