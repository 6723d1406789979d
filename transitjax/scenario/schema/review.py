"""Timetables that are valid, and probably not what their author meant."""

import itertools
from collections import Counter
from collections.abc import Iterator

from transitjax.files.times import format_time
from transitjax.scenario.schema.parts import ScenarioParts
from transitjax.scenario.schema.record import Place
from transitjax.scenario.schema.timetable_checks import listed_blocks

BURST_S = 20 * 60
"""Trips that all leave within this time say nothing of a headway."""
_DAY = 24 * 3600
_HEADWAY_TOLERANCE = 1.2


def short_layovers(scenario: ScenarioParts) -> Counter[str]:
    """By line, the trips before which the timetable allows less than the line's `min_layover_s`."""
    short: Counter[str] = Counter()
    for block in listed_blocks(scenario).values():
        trips = [(scenario.lines[i], scenario.lines[i].trips[j]) for i, j in block]
        for (line_before, before), (line, trip) in itertools.pairwise(trips):
            if (duration := line_before.given_times(before)[-1]) is not None:
                layover = trip.departure - trip.deadhead_s - before.departure - duration
                short[line.line] += layover < line.min_layover_s
    return +short


def timetable_doubts(scenario: ScenarioParts) -> Iterator[tuple[Place, str]]:
    for i, line in enumerate(scenario.lines):
        times = [trip.departure for trip in line.trips]
        inside = sorted(time for time in times if scenario.start <= time < scenario.end)
        early = [j for j, time in enumerate(times) if time < scenario.start <= time + _DAY < scenario.end]
        if early and not any(time >= _DAY for time in inside):
            time = times[early[0]]
            yield (
                ("lines", i, "trips", early[0], "departure"),
                f"{format_time(time)} is before the window, and so are {len(early) - 1} more of line {line.line!r}; "
                f"if it is after midnight, write it like {format_time(time + _DAY)}",
            )
        if len(inside) > 2 and inside[-1] - inside[0] >= BURST_S:
            gap = (inside[-1] - inside[0]) / (len(inside) - 1)
            if not 1 / _HEADWAY_TOLERANCE <= line.headway_s / gap <= _HEADWAY_TOLERANCE:
                yield (
                    ("lines", i, "headway_s"),
                    f"is {line.headway_s:g}, but trips.csv runs this line every {gap:.0f} s; the trips set the "
                    "service, so edit them, or correct this",
                )
