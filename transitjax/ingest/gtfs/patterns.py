"""From the stop patterns of a route's trips to its lines."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.feed import counted
from transitjax.ingest.gtfs.timetable import When
from transitjax.scenario.schema.checks import MAX_LINES, MAX_STOPS, MAX_VISITS

# A gap is a break in service if it is over the longest, or over the shortest and several times the usual one.
_SHORTEST_BREAK_S, _LONGEST_GAP_S, _USUAL_GAPS = 45 * 60, 2 * 3600, 3


@dataclass
class Pattern:
    """Trips of one route and direction that serve the same stops alike, with no break in service: a line."""

    route: str
    direction: str | None
    stops: list[str]
    trips: pl.DataFrame
    """`trip_id`, `shape_id`, `block`, `departure` and whether times are `exact`, in and around the window, in order."""
    calls: pl.DataFrame
    """Trip after trip."""
    inside: np.ndarray
    """Which trips are in the window."""
    name: str = ""

    def by_trip(self, column: str) -> np.ndarray:
        return self.calls[column].to_numpy().reshape(-1, len(self.stops))

    @property
    def keeps_times(self) -> bool:
        """False for a line of which the feed promises only the gap between buses."""
        return bool(self.trips["exact"].to_numpy()[self.typical].any())

    @property
    def typical(self) -> np.ndarray:
        """The trips in the window, or all if there are none."""
        return self.inside if self.inside.any() else ~self.inside


def describe_trips(calls: pl.DataFrame) -> pl.DataFrame:
    """A row per trip: where its calls lie, its `pattern`, and whether it `carries` anyone."""
    place, service = pl.col("place"), pl.concat_str("stop_id", "boards", "alights", separator="\x1f")
    return (
        calls.with_row_index("place")
        .group_by("trip_id", maintain_order=True)
        .agg(
            first_call=place.min(),
            calls=pl.len(),
            pattern=service.str.join("\x1e"),
            carries=(place.filter("boards").min() < place.filter("alights").max()).fill_null(False),
            duration=(pl.col("arrival").max() - pl.col("departure").min()).fill_null(0),
        )
        .with_columns(pl.col("pattern").rank("dense"))
    )


def find_lines(leaving: pl.DataFrame, calls: pl.DataFrame, when: When) -> list[Pattern]:
    """In the order of their routes and directions in `leaving`, the busiest first."""
    if (visits := leaving["calls"].cast(pl.Int64).sum()) > MAX_VISITS:
        raise InputError(
            f"these routes make {visits:,} stop visits in and around the window, past the limit of {MAX_VISITS:,}; "
            "name fewer routes or shorten the window"
        )
    for route, stops in leaving.filter(pl.col("calls") > MAX_STOPS).select("route_id", "calls").rows()[:1]:
        raise InputError(f"route {route!r}: a trip of {counted(stops, 'stop')} is past the limit of {MAX_STOPS}")
    spells = []
    for _, trips in leaving.group_by("route_id", "direction_id", maintain_order=True):
        own = [spell for _, alike in trips.group_by("pattern", maintain_order=True) for spell in _spells(alike)]
        spells += sorted(own, key=lambda spell: (-spell.filter(when.inside()).height, -spell["calls"][0]))
    if len(spells) > MAX_LINES:
        raise InputError(f"these routes make {len(spells):,} lines, past the limit of {MAX_LINES:,}; name fewer")
    lines = [_pattern(spell, calls, when) for spell in spells]
    _name(lines)
    return lines


def _spells(trips: pl.DataFrame) -> list[pl.DataFrame]:
    """Cut at each break in service, since passengers come for as long as a line runs."""
    gaps = np.diff(trips["departure"].to_numpy())
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 0
    breaks = np.flatnonzero(gaps > np.clip(_USUAL_GAPS * usual, _SHORTEST_BREAK_S, _LONGEST_GAP_S)) + 1
    return [trips[start:end] for start, end in zip([0, *breaks], [*breaks, trips.height], strict=True)]


def _pattern(trips: pl.DataFrame, calls: pl.DataFrame, when: When) -> Pattern:
    count = trips["calls"][0]
    own = calls[(trips["first_call"].to_numpy()[:, None] + np.arange(count)).ravel()]
    inside = trips.select(when.inside()).to_series().to_numpy()
    listed = trips.select("trip_id", "shape_id", "block", "departure", "exact")
    return Pattern(
        trips["route_id"][0], trips["direction_id"][0], own["stop_id"][:count].to_list(), listed, own, inside
    )


def _name(lines: list[Pattern]) -> None:
    """The route's id, with the direction and then a letter where they are needed.

    They are joined by underscores, because a spreadsheet reads 10-1 as a date.
    """
    per_route = Counter(line.route for line in lines)
    stems = [
        f"{line.route}_{line.direction}" if line.direction and per_route[line.route] > 1 else line.route
        for line in lines
    ]
    per_stem, seen = Counter(stems), Counter[str]()
    taken = {stem for stem in stems if per_stem[stem] == 1}
    for line, stem in zip(lines, stems, strict=True):
        line.name = stem
        while per_stem[stem] > 1 and (line.name == stem or line.name in taken):
            line.name = f"{stem}_{chr(ord('a') + seen[stem]) if seen[stem] < 26 else seen[stem] + 1}"
            seen[stem] += 1
        taken.add(line.name)
