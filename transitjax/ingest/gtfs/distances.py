"""The lengths of a line's links: as the feed states them, else along its shape, else from straight lines."""

import warnings

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.feed import Feed, among
from transitjax.scenario.earth import RADIUS_M

DETOUR = 1.15
"""Road distance over straight distance, where nothing better is known."""
SHORTEST_LINK_M = 10

_UNITS_M = (1, 1000, 1609.344, 0.3048)
# Most links are nearly straight, so the median link tells kilometres from miles where the total cannot.
_MEDIAN_DETOUR = 1.05
_MOST_DETOUR = 3.2
_FEWEST_LINKS = 5
"""A line with fewer cannot show that it has a unit of its own, since one winding road could pass for feet."""
_OFF_SHAPE_M = 200
_SHAPE_POINTS = 10_000


def straight_m(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Great-circle distances between positions whose last axis is latitude and longitude."""
    a, b = np.radians(a), np.radians(b)
    half = np.sin((b - a) / 2) ** 2
    chord = half[..., 0] + np.cos(a[..., 0]) * np.cos(b[..., 0]) * half[..., 1]
    return 2 * RADIUS_M * np.arcsin(np.sqrt(np.minimum(chord, 1)))


def in_space(positions: np.ndarray) -> np.ndarray:
    """Metres from the Earth's centre along three axes."""
    lat, lon = np.radians(positions).T
    return RADIUS_M * np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def stated_lengths(feed: Feed, travelled: list[np.ndarray], straight: list[np.ndarray]) -> list[np.ndarray]:
    """Each line's metres from `shape_dist_traveled` by [trip, stop]. NaN where coordinates contradict it.

    The unit is the feed's secret. It is found from many of the feed's links, whichever routes are imported.
    """
    steps = [
        pl.DataFrame(np.diff(np.clip(own, 0, 1e12)), orient="row").fill_nan(None).median().to_numpy()[0].astype(float)
        for own in travelled
    ]
    pairs = list(zip(steps, straight, strict=True))
    ratios = [(own / np.maximum(direct, 1))[(own > 0) & (direct > SHORTEST_LINK_M)] for own, direct in pairs]
    usual = _unit(np.concatenate([*ratios, _ratios_in_feed(feed)]), _UNITS_M) if any(map(len, ratios)) else np.nan
    units = [_unit(ratio, (usual,), _UNITS_M) if len(ratio) >= _FEWEST_LINKS else usual for ratio in ratios]
    return [_believable(own * unit, direct) for (own, direct), unit in zip(pairs, units, strict=True)]


def _ratios_in_feed(feed: Feed) -> np.ndarray:
    """Stated length over straight distance, for each different link in the first few megabytes of stop times."""
    try:
        # These rows are not imported, so their faults need not be told.
        with warnings.catch_warnings(action="ignore"):
            calls = next(feed.chunks("stop_times", "trip_id stop_id stop_sequence", "shape_dist_traveled"))
            stops = feed.table("stops", "stop_id stop_lat stop_lon", keep=among("stop_id", calls.frame["stop_id"]))
        places = stops.frame.select(
            "stop_id", *(stops.numbers(name, strict=False) for name in ("stop_lat", "stop_lon"))
        )
        numbers = (calls.numbers(name, strict=False) for name in ("stop_sequence", "shape_dist_traveled"))
        rows = calls.frame.select("trip_id", "stop_id", *numbers).join(places.unique("stop_id"), on="stop_id")
    except InputError:
        return np.empty(0)
    rows = rows.sort("trip_id", "stop_sequence")
    links = rows.with_columns(pl.all().shift().name.suffix("_before")).filter(
        pl.col("trip_id") == pl.col("trip_id_before")
    )
    links = links.drop_nulls().unique(["stop_id", "stop_id_before"], keep="first")
    direct = straight_m(*(links.select(f"stop_lat{end}", f"stop_lon{end}").to_numpy() for end in ("", "_before")))
    stated = (links["shape_dist_traveled"] - links["shape_dist_traveled_before"]).to_numpy()
    return (stated / np.maximum(direct, 1))[(stated > 0) & (direct > SHORTEST_LINK_M)]


def _unit(ratios: np.ndarray, *choices: tuple[float, ...]) -> float:
    """The smallest unit that makes roads no shorter than straight lines, from the first choices that have one."""
    if not len(ratios):
        return np.nan
    ratio = float(np.median(ratios))
    for units in choices:
        if fitting := [unit for unit in units if 0.95 <= ratio * unit < _MOST_DETOUR]:
            return min(fitting)
    return _MEDIAN_DETOUR / max(ratio, 1e-12)


def read_shapes(feed: Feed, ids: list[str]) -> dict[str, np.ndarray]:
    if not ids:
        return {}
    columns = ["shape_pt_sequence", "shape_pt_lat", "shape_pt_lon"]
    table = feed.table_if_any("shapes", f"shape_id {' '.join(columns)}", keep=among("shape_id", ids))
    points = pl.DataFrame([table.frame["shape_id"], *map(table.numbers, columns)]).drop_nulls()
    points = points.filter(pl.col("shape_pt_lat").abs() <= 90, pl.col("shape_pt_lon").abs() <= 180)
    return {
        shape: own.sort(columns[0]).select(columns[1:]).to_numpy()
        for (shape,), own in points.group_by("shape_id")
        if own.height > 1
    }


def shape_links(shape: np.ndarray, stops: np.ndarray, straight: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """Metres along the shape between stops, and each link's points: NaN and none where it cannot be believed.

    The stops are placed in order, since a loop passes some places twice.
    """
    shape = shape[np.unique(np.linspace(0, len(shape) - 1, _SHAPE_POINTS).astype(int))]

    def flat(positions: np.ndarray) -> np.ndarray:
        north, east = np.radians((positions - stops[0] + 180) % 360 - 180).T
        return RADIUS_M * (east * np.cos(np.radians(stops[0, 0])) + 1j * north)

    corners = flat(shape)
    sides, offsets = np.diff(corners), flat(stops)[:, None] - corners[:-1]
    lengths = np.abs(sides)
    share = np.clip((offsets * sides.conj()).real / np.maximum(lengths**2, 1e-9), 0, 1)
    misses = np.abs(offsets - share * sides)
    reach = np.cumsum(lengths) - lengths + share * lengths
    # The least total miss with a stop on each side, and the stop before it on an earlier side or on the same one,
    # where a step backwards counts as a miss.
    totals, stays = misses.copy(), np.zeros(misses.shape, bool)
    for stop in range(1, len(stops)):
        earlier = np.concatenate([[np.inf], np.minimum.accumulate(totals[stop - 1])[:-1]])
        same = totals[stop - 1] + np.maximum(reach[stop - 1] - reach[stop], 0)
        totals[stop] += np.minimum(earlier, same)
        stays[stop] = same <= earlier
    along, side = np.full(len(stops), np.nan), int(totals[-1].argmin())
    for stop in reversed(range(len(stops))):
        if misses[stop, side] <= _OFF_SHAPE_M:
            along[stop] = reach[stop, side]
        if stop and not stays[stop, side]:
            side = int(totals[stop - 1, :side].argmin())
    metres, marks = _believable(np.diff(along), straight), np.append(0, np.cumsum(lengths))
    roads = []
    for start, length in zip(along[:-1], metres, strict=True):
        at = np.array([start, *marks[(marks > start) & (marks < start + length)], start + length] if length > 0 else [])
        roads.append(np.column_stack([np.interp(at, marks, np.unwrap(degrees, period=360)) for degrees in shape.T]))
    return metres, roads


def _believable(lengths: np.ndarray, straight: np.ndarray) -> np.ndarray:
    # Stops stand beside the road, so a link can be a little shorter than the line between them.
    return np.where((lengths >= 0.9 * straight - 30) & (lengths <= 5 * straight + 3000), lengths, np.nan)
