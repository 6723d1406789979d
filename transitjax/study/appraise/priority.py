"""Priority for buses on some stretches of street."""

import itertools
from collections.abc import Iterable, Sequence

from transitjax.errors import InputError
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line, Stop
from transitjax.study.appraise.names import line_number, unknown_stop
from transitjax.study.appraise.options import Priority

Link = tuple[int, int]
"""A line, and the stop after which the link comes."""


def _between(line: Line, stretch: Priority) -> range:
    """The line's links from the one stop to its next call at the other. It is empty if the line does not run so."""
    ids = [stop.stop for stop in line.stops]
    for start in (i for i, stop in enumerate(ids) if stop == stretch.from_stop):
        if stretch.to_stop in ids[start + 1 :]:
            return range(start, ids.index(stretch.to_stop, start + 1))
    return range(0)


def links_of(scenario: Scenario, stretch: Priority) -> list[Link]:
    lines = dict(enumerate(scenario.lines))
    if stretch.line is not None:
        lines = {(number := line_number(scenario, stretch.line)): scenario.lines[number]}
    for stop in (stretch.from_stop, stretch.to_stop):
        if not any(each.stop == stop for line in lines.values() for each in line.stops):
            raise unknown_stop(stop, list(lines.values()), on_line=stretch.line)
    links = [(number, link) for number, line in lines.items() for link in _between(line, stretch)]
    if not links:
        who = "no line runs" if stretch.line is None else f"line {stretch.line!r} does not run"
        raise InputError(
            f"the stretch runs backwards: {who} from stop {stretch.from_stop!r} to {stretch.to_stop!r}; "
            "swap them, or name the line of the other direction"
        )
    if stretch.line is not None:
        return links
    # A line that runs only a part of the stretch has the priority there.
    streets = {street(scenario.lines[line], link) for line, link in links}
    return [(i, k) for i, line in lines.items() for k in range(len(line.stops) - 1) if street(line, k) in streets]


def street(line: Line, link: int) -> tuple[str, str]:
    """What the links of all lines that run between the same two stops have in common."""
    return line.stops[link].stop, line.stops[link + 1].stop


def with_priority(scenario: Scenario, stretches: Iterable[Priority]) -> list[Line]:
    covered: dict[Link, Priority] = {}
    for stretch in stretches:
        for link in links_of(scenario, stretch):
            if covered.setdefault(link, stretch) is not stretch:
                start, end = street(scenario.lines[link[0]], link[1])
                raise InputError(f"two stretches cover the link from stop {start!r} to {end!r}; shorten one of them")

    def changed(stop: Stop, stretch: Priority | None) -> Stop:
        if stretch is None or stop.run_mean_s is None or stop.run_sd_s is None:
            return stop
        mean, sd = stop.run_mean_s * stretch.running_factor, stop.run_sd_s * stretch.spread_factor
        return stop.replace(run_mean_s=max(mean, 0.1), run_sd_s=sd)

    return [
        line.replace(stops=[changed(stop, covered.get((i, k))) for k, stop in enumerate(line.stops)])
        for i, line in enumerate(scenario.lines)
    ]


def length_km(scenario: Scenario, stretches: Sequence[Priority]) -> float:
    """A street that several lines run counts once."""
    links = itertools.chain.from_iterable(links_of(scenario, stretch) for stretch in stretches)
    metres = {street(scenario.lines[i], k): scenario.lines[i].stops[k].distance_m or 0 for i, k in links}
    return sum(metres.values()) / 1000
