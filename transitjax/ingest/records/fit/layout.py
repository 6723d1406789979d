"""Which stops make a line, and where each recorded trip runs along it.

Recorded trips branch, turn short, leave from other platforms and miss rows, so few of them follow any one
list of stops. The line is the path that most of them share, and each trip is kept wherever it serves it.
"""

import dataclasses
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from transitjax.scenario.schema.parts import Line

Pattern = tuple[str, ...]
"""The stops of a trip, in order."""
_Call = tuple[str, int]
"""A stop, and how often the trip has been there before: loops come back."""

END_SHARE = 0.45
"""A route's path ends where fewer trips than this share go on."""
STOP_SHARE = 0.1
"""Between the ends, a stop with fewer calls than this share is a detour."""
SECOND_LINE_SHARE = 0.15
"""Trips that share little with a route's main line form another if there are this many."""
OFF_LINE = -1


@dataclasses.dataclass(frozen=True)
class Layout:
    """A line's stops, and the records that may serve it."""

    line: str
    stops: Pattern
    route: str
    direction: str | None
    """None takes the route's trips in any direction."""


def align(pattern: Pattern, stops: Pattern) -> np.ndarray:
    """For each of a trip's calls, its place on the line or OFF_LINE: a longest common subsequence."""
    where = defaultdict(list)
    for place, stop in enumerate(stops):
        where[stop].append(place)
    ends: list[int] = []
    chains: list[tuple[tuple[int, int], ...]] = []
    for call, stop in enumerate(pattern):
        for place in reversed(where.get(stop, ())):
            length = bisect_left(ends, place)
            if length == len(ends) or place < ends[length]:
                chain = (*(chains[length - 1] if length else ()), (call, place))
                ends[length : length + 1], chains[length : length + 1] = [place], [chain]
    places = np.full(len(pattern), OFF_LINE)
    for call, place in chains[-1] if chains else ():
        places[call] = place
    return places


def shared_stops(pattern: Pattern, stops: Pattern) -> int:
    return int(np.sum(align(pattern, stops) != OFF_LINE))


def place_calls(pattern: Pattern, stops: Pattern) -> np.ndarray:
    """`align`, where a single strange stop in the place of a single missing one is another platform of it."""
    places = align(pattern, stops)
    padded = [-1, *(None if place == OFF_LINE else int(place) for place in places), len(stops)]
    for call, stop in enumerate(pattern):
        before, here, after = padded[call : call + 3]
        if here is None and before is not None and after == before + 2 and stop not in stops:
            places[call] = before + 1
    return places


def find_lines(patterns: Mapping[Pattern, int]) -> list[Pattern]:
    """The stop lists that these trips run on, busiest first. Opposite directions come apart by themselves."""
    lines: list[Pattern] = []
    left = {pattern: trips for pattern, trips in sorted(patterns.items()) if len(pattern) >= 2}
    total = sum(left.values())
    while left and sum(left.values()) >= SECOND_LINE_SHARE * total:
        seed = max(left, key=lambda pattern: left[pattern] * len(pattern))
        line = consensus(_alike(left, seed))
        # Where most trips miss rows, one of them is a poor yardstick; their consensus is a better one.
        alike = _alike(left, line) | {seed: left[seed]}
        # Where no trip is whole, the path grows as the pieces that overlap it are added.
        while len(more := alike | _alike(left, consensus(alike))) > len(alike):
            alike = more
        if not lines or sum(alike.values()) >= SECOND_LINE_SHARE * total:
            lines.append(consensus(alike))
        left = {pattern: trips for pattern, trips in left.items() if pattern not in alike}
    return lines


def _enough(pattern: Pattern, stops: Pattern) -> float:
    return max(2, min(len(pattern), len(stops)) / 3)


def _alike(patterns: Mapping[Pattern, int], stops: Pattern) -> dict[Pattern, int]:
    return {each: trips for each, trips in patterns.items() if shared_stops(each, stops) >= _enough(each, stops)}


def _calls(pattern: Pattern) -> list[_Call]:
    seen: Counter[str] = Counter()
    calls = []
    for stop in pattern:
        calls.append((stop, seen[stop]))
        seen[stop] += 1
    return calls


def consensus(patterns: Mapping[Pattern, int]) -> Pattern:
    """The path through the most calls, along steps that some trip took."""
    visits: Counter[_Call] = Counter()
    steps: Counter[tuple[_Call, _Call]] = Counter()
    for pattern, trips in patterns.items():
        calls = _calls(pattern)
        visits.update(dict.fromkeys(calls, trips))
        steps.update(dict.fromkeys(pairwise(calls), trips))

    # The commonest steps settle the order. One that contradicts them comes from rows out of order.
    later: dict[_Call, set[_Call]] = {call: set() for call in visits}
    earlier: dict[_Call, set[_Call]] = {call: set() for call in visits}
    into = defaultdict(list)
    for (first, second), _ in steps.most_common():
        if first not in later[second]:
            into[second].append(first)
            if second not in later[first]:
                heads, tails = earlier[first] | {first}, later[second] | {second}
                for call in heads:
                    later[call] |= tails
                for call in tails:
                    earlier[call] |= heads

    busiest = max(visits.values())
    best: dict[_Call, tuple[float, tuple[_Call, ...]]] = {}
    for call in sorted(visits, key=lambda call: len(earlier[call])):
        worth, path = max((best[first] for first in into[call]), default=(0.0, ()))
        best[call] = (worth + visits[call] - STOP_SHARE * busiest, (*path, call))
    path = max(best.values())[1]
    line = tuple(stop for stop, _ in path)
    return _trim(line, patterns) if len(line) >= 2 else max(patterns, key=patterns.__getitem__)


def _trim(line: Pattern, patterns: Mapping[Pattern, int]) -> Pattern:
    passing = np.zeros(len(line))
    for pattern, trips in patterns.items():
        places = place_calls(pattern, line)
        if (places := places[places != OFF_LINE]).size:
            passing[places[0] : places[-1] + 1] += trips
    served = np.flatnonzero(passing >= END_SHARE * passing.max())
    return line[served[0] : served[-1] + 1] if len(served) >= 2 else line


def own_layouts(patterns: Mapping[tuple[str, str], Mapping[Pattern, int]]) -> list[Layout]:
    """Lines from the records alone, given each route and direction's patterns. No direction is ""."""
    layouts: dict[str, Layout] = {}
    for (route, direction), trips in sorted(patterns.items(), key=lambda item: (len(item[0][0]), item[0])):
        lines = find_lines(trips)
        for number, stops in enumerate(lines, 1):
            parts = (route or "line", direction, str(number) if len(lines) > 1 else "")
            name = "-".join(part for part in parts if part)
            while name in layouts:
                name += "+"
            layouts[name] = Layout(name, stops, route, direction)
    return list(layouts.values())


def given_layouts(lines: Sequence[Line], patterns: Mapping[tuple[str, str], Mapping[Pattern, int]]) -> list[Layout]:
    """A scenario's lines, each with the recorded route that runs it.

    Route ids decide where they agree. Records often use a route's public number instead, and their own
    words for directions, so otherwise the stops decide.
    """
    routes: dict[str, Counter[Pattern]] = defaultdict(Counter)
    for (route, _), trips in sorted(patterns.items()):
        routes[route].update(trips)
    commonest = {route: trips.most_common(20) for route, trips in routes.items()}
    claimed = {name for line in lines for name in (line.line, line.route_id)}
    layouts = []
    for line in lines:
        stops = tuple(stop.stop for stop in line.stops)
        named = [route for route in (line.line, line.route_id) if route in routes]
        fits = {route: _fit(commonest[route], stops) for route in routes if not named and route not in claimed}
        if found := named or [route for route in sorted(fits, key=lambda route: -fits[route]) if fits[route] >= 0.6]:
            layouts.append(Layout(line.line, stops, found[0], None))
    return layouts


def _fit(patterns: Sequence[tuple[Pattern, int]], stops: Pattern) -> float:
    """How well a route's closest pattern agrees with a line: 1 if they are the same."""
    known = set(stops)
    return max(
        (
            2 * shared_stops(pattern, stops) / (len(pattern) + len(stops))
            for pattern, _ in patterns
            if not known.isdisjoint(pattern)
        ),
        default=0.0,
    )


def best_layout(route: str, direction: str, pattern: Pattern, layouts: Sequence[Layout]) -> Layout | None:
    """The line that shares most stops with a trip, and of those the shortest."""
    scores = {}
    for layout in layouts:
        if layout.route == route and (not direction or layout.direction in (None, direction)):
            shared = shared_stops(pattern, layout.stops)
            # Opposite directions may share a few stops, so a trip of unknown direction must share more.
            if shared >= (2 if direction and layout.direction else _enough(pattern, layout.stops)):
                scores[layout] = (shared, -len(layout.stops))
    return max(scores, key=scores.__getitem__, default=None)
