"""From the stop patterns of a route's trips to its lines."""

import difflib
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.feed import counted, note
from transitjax.ingest.gtfs.timetable import When
from transitjax.scenario.checks import MAX_STOPS

ALIKE = 0.9
"""A pattern joins a busier one if they share, in order, this much of the longer one's stops."""
FEW_TRIPS, RARE = 2, 0.25
"""A pattern is left out if it has no more trips than this, and under this share of its direction's busiest line's."""
MAX_PATTERNS = 500


@dataclass
class Pattern:
    """Trips of one route and direction that call at the same stops. Those that are kept become lines."""

    route: str
    direction: str | None
    stops: list[str]
    trips: pl.DataFrame
    """`trip_id`, `shape_id` and `departure`, in and around the window."""
    calls: pl.DataFrame
    """The calls of the trips in the window, or of the others if there are none, trip after trip."""
    count: int
    """Trips in the window."""
    name: str = ""
    merged: list["Pattern"] = field(default_factory=list)

    def typical(self, column: str) -> pl.Series:
        """A column of the first trip's calls."""
        return self.calls[column].head(len(self.stops))

    def describe(self) -> str:
        return f"{counted(self.count, 'trip')} of {len(self.stops)} stops from {self.stops[0]!r} to {self.stops[-1]!r}"


def find_lines(leaving: pl.DataFrame, calls: pl.DataFrame, when: When) -> tuple[list[Pattern], int]:
    """The lines, in the order of their routes in `leaving`, and how many trips in the window were left out."""
    calls_of = calls.partition_by("trip_id", as_dict=True)
    leaving = leaving.join(calls.group_by("trip_id").agg(stops="stop_id"), on="trip_id", maintain_order="left")
    lines, left_out = [], 0
    for (route, direction), trips in leaving.group_by("route_id", "direction_id", maintain_order=True):
        patterns = []
        for (stops,), own in trips.group_by("stops", maintain_order=True):
            measured = own.filter(when.inside())
            timed = (measured if measured.height else own)["trip_id"].unique(maintain_order=True)
            own_calls = pl.concat([calls_of[(trip,)] for trip in timed])
            listed = own.select("trip_id", "shape_id", "departure")
            patterns.append(Pattern(route, direction, list(stops), listed, own_calls, measured.height))
        kept, dropped = _reduce(patterns)
        lines += kept
        left_out += sum(pattern.count for pattern in dropped)
        for pattern in dropped:
            note(f"route {route!r}: left out a rare pattern, {pattern.describe()}")
    _name(lines)
    for line in lines:
        for other in line.merged:
            note(f"line {line.name}: merged a nearly equal pattern, {other.describe()}")
    return lines, left_out


def _reduce(patterns: list[Pattern]) -> tuple[list[Pattern], list[Pattern]]:
    route = patterns[0].route
    if len(patterns) > MAX_PATTERNS:
        raise InputError(f"route {route!r} is past the limit of {MAX_PATTERNS} stop patterns; shorten the window")
    lines: list[Pattern] = []
    for pattern in sorted(patterns, key=lambda pattern: (-pattern.count, -len(pattern.stops), pattern.stops)):
        if len(pattern.stops) > MAX_STOPS:
            if pattern.count:
                raise InputError(f"route {route!r}: {pattern.describe()} is past the limit of {MAX_STOPS} stops")
        elif not any(_merge(line, pattern) for line in lines) and pattern.count:
            lines.append(pattern)
    busiest = max((line.count for line in lines), default=0)
    least = min(FEW_TRIPS + 1, RARE * busiest)
    return [line for line in lines if line.count >= least], [line for line in lines if line.count < least]


def _merge(line: Pattern, other: Pattern) -> bool:
    """Add the other's trips to the line if they are alike, timed so as to pass the first shared stop as they did."""
    needed = ALIKE * max(len(line.stops), len(other.stops))
    matcher = difflib.SequenceMatcher(None, line.stops, other.stops, autojunk=False)
    if (Counter(line.stops) & Counter(other.stops)).total() < needed:
        return False
    blocks = matcher.get_matching_blocks()
    if sum(block.size for block in blocks) < needed:
        return False
    shift = _time_to(other, blocks[0].b) - _time_to(line, blocks[0].a)
    shifted = other.trips.with_columns(pl.col("departure") + shift)
    line.trips = pl.concat([line.trips, shifted.filter(pl.col("departure") >= 0)])
    line.count += other.count
    line.merged += [other] if other.count else []
    return True


def _time_to(pattern: Pattern, stop: int) -> float:
    times = pattern.typical("departure").interpolate().to_numpy()
    return float(np.clip(np.nan_to_num(times[stop] - times[0]), 0, 3600).round())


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
