"""Short trips and branches: the lines into which a route and direction's trips divide."""

import string
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from transitjax.ingest.records.fit.dispatch import even_service
from transitjax.ingest.records.fit.layout import OFF_LINE, Layout, Pattern, align, best_layout, consensus, shared_stops
from transitjax.ingest.records.fit.runs import Runs

_LEAST_SHARE, _FEWEST_TRIPS = 0.08, 3
# Trips are listed this far on either side of the window.
_AROUND_S = 2 * 3600


def variants_of(
    families: Sequence[Layout], patterns: Mapping[tuple[str, str], Mapping[Pattern, int]]
) -> dict[Layout, list[Layout]]:
    """Each family's lines. The one with most stop visits has the family's name, and the others a letter more."""
    members: dict[Layout | None, Counter[Pattern]] = defaultdict(Counter)
    for (route, direction), trips in patterns.items():
        for pattern, count in trips.items():
            members[best_layout(route, direction, pattern, families)][pattern] += count
    found, taken = {}, {family.line for family in families}
    for family in families:
        names = (name for letter in string.ascii_lowercase[1:] if (name := family.line + letter) not in taken)
        lines = _distinct(members[family])
        found[family] = (
            [
                Layout(next(names) if i else family.line, stops, family.route, family.direction)
                for i, stops in enumerate(lines)
            ]
            if len(lines) > 1
            else [family]
        )
    return found


def _distinct(patterns: Counter[Pattern]) -> list[Pattern]:
    """By their two ends. A lost row or two at an end makes no line."""
    by_ends: dict[tuple[str, str], Counter[Pattern]] = defaultdict(Counter)
    for pattern, trips in sorted(patterns.items()):
        by_ends[pattern[0], pattern[-1]][pattern] = trips
    lines: dict[Pattern, int] = {}
    for group in sorted(by_ends.values(), key=lambda group: -group.total()):
        if group.total() >= max(_FEWEST_TRIPS, _LEAST_SHARE * patterns.total()) and len(stops := consensus(group)) > 1:
            differing = [len(stops) + len(line) - 2 * shared_stops(stops, line) - (len(line) > 12) for line in lines]
            if min(differing, default=2) >= 2:
                lines[stops] = group.total() * len(stops)
    return sorted(lines, key=lambda stops: -lines[stops])


def is_sample(runs: Runs, window: tuple[float, float]) -> bool:
    inside = runs.where(runs.starting(*window))
    even = even_service(inside.start - window[0], inside.day, window[1] - window[0])
    return even is None or even.patchy


def share_out(
    family: Runs, lines: Sequence[Runs], first: float, headway: float, window: tuple[float, float]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each line's share of the family's even service, and its starts when the lines take turns by those shares."""
    shifts = [_shift(family, runs) for runs in lines]
    trips = np.maximum(
        [runs.starting(*(time + shift for time in window)).sum() for runs, shift in zip(lines, shifts, strict=True)], 1
    )
    slots = first + headway * np.arange(-int(_AROUND_S // headway), int((window[1] + _AROUND_S - first) // headway))
    shares, owed, takers = trips / trips.sum(), np.zeros(len(lines)), []
    for _ in slots:
        owed += shares
        takers.append(int(owed.argmax()))
        owed[takers[-1]] -= 1
    starts = [(slots[np.equal(takers, i)] + shift).round() for i, shift in enumerate(shifts)]
    return shares, [own[own >= 0] for own in starts]


def _shift(family: Runs, runs: Runs) -> float:
    """How much later a line's trip starts than one from the family's first stop that it would run with."""
    places = align(runs.layout.stops, family.layout.stops)
    joins = int((places != OFF_LINE).argmax())
    return family.elapsed[max(places[joins], 0)] - runs.elapsed[joins]
