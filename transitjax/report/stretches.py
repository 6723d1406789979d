"""Stretches of road that several lines share, and a time-space diagram with all their buses."""

import itertools
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from transitjax.report.line_charts import by_trip, clock_axis, one_day, pen_up, stop_axis
from transitjax.report.style import colour, plain
from transitjax.scenario.arrays.gaps import Link, shared_links
from transitjax.scenario.schema.parts import Line, Stop
from transitjax.study.compare.comparison import Comparison

LINE_COLOURS = ("#1f2933", "#c2185b", "#8d6e00", "#7cb342", "#3949ab", "#00acc1", "#f48fb1")
"""For the lines of a stretch, and unlike the controllers' colours. Any more lines are grey."""
_BUSES_SHOWN, _SHORTEST_S = 24, 1200
# A stretch ends where the sharing falls under this share of its peak.
_THIN = 0.3

Run = list[tuple[int, Link]]
"""Successive links of a line, with their numbers."""


class Stretch(NamedTuple):
    stops: tuple[Stop, ...]
    lines: list[tuple[Line, list[tuple[int, int]]]]
    """Those with most trips first. Each has its links on the stretch: their numbers on the line and on the stretch."""
    minutes: tuple[float, float]
    """As much of the middle of the window as stays legible."""


def _thick_part(run: Run, sharing: dict[Link, int]) -> Run:
    least = _THIN * max(sharing[link] for _, link in run)
    thick = [i for i, (_, link) in enumerate(run) if sharing[link] >= least]
    return run[thick[0] : thick[-1] + 1]


def _crossed_within(seconds: float, line: Line, run: Run, sharing: dict[Link, int]) -> Run:
    """The busiest part that a bus runs in this time. On a longer one, the strokes would lie too flat to tell apart."""
    reach = np.cumsum([0, *(line.stops[k].run_mean_s or 0 for k, _ in run)])
    ends = np.searchsorted(reach, reach[:-1] + seconds, "right") - 1
    parts = (run[i : max(end, i + 1)] for i, end in enumerate(ends))
    return max(parts, key=lambda part: sum(sharing[link] for _, link in part))


def busiest_stretches(result: Comparison, most: int) -> list[Stretch]:
    """By the trips on each link other than those of its main line. No two overlap. It needs trajectories."""
    assert result.trajectories is not None
    scenario, links = result.scenario, shared_links(result.scenario)
    day = result.trajectories.filter(controller=result.baseline, replication=0)
    counted = dict(day.filter("measured", sequence=1)["line"].value_counts().rows())
    trips = [counted.get(line.line, 0) for line in scenario.lines]
    by_link = {link: [trips[i] for i in {i for i, _ in calls}] for link, calls in links.items()}
    sharing = {link: sum(own) - max(own) for link, own in by_link.items() if sum(own) > max(own)}
    paths = [list(enumerate(itertools.pairwise(stop.place for stop in line.stops))) for line in scenario.lines]
    found: list[Stretch] = []
    while sharing and len(found) < most:
        runs = [
            (line, _thick_part(list(run), sharing))
            for line, path in zip(scenario.lines, paths, strict=True)
            for shared, run in itertools.groupby(path, lambda each: each[1] in sharing)
            if shared
        ]
        line, run = max(runs, key=lambda each: sum(sharing[link] for _, link in each[1]))
        window, middle = scenario.end - scenario.start, (scenario.start + scenario.end) / 2
        half = min(window, max(_BUSES_SHOWN * window / max(sum(by_link[link]) for _, link in run), _SHORTEST_S)) / 2
        whole, run = run, _crossed_within(2 * half, line, run, sharing)
        seen = set(day.filter((pl.col("arrival_s") - middle).abs() <= half)["line"])
        members = defaultdict(list)
        for _, link in whole:
            sharing.pop(link, None)
        for place, (_, link) in enumerate(run):
            for i, k in links[link]:
                members[i].append((k, place))
        order = sorted(
            (i for i in members if scenario.lines[i].line in seen), key=lambda i: -trips[i] * len(members[i])
        )
        stops, minutes = line.stops[run[0][0] : run[-1][0] + 2], ((middle - half) / 60, (middle + half) / 60)
        found.append(Stretch(stops, [(scenario.lines[i], members[i]) for i in order], minutes))
    return found


def diagram(axes: Axes, result: Comparison, stretch: Stretch, controller: str, replication: int = 0) -> None:
    """Each line has the colour of its place in `stretch.lines`, counting from 1."""
    km, (start, end) = stop_axis(axes, stretch.stops), stretch.minutes
    for i, (line, links) in enumerate(stretch.lines, 1):
        visits, (stop, place) = one_day(result, controller, line, replication), np.array(links).T
        arrival, departure = (by_trip(visits, key, line) / 60 for key in ("arrival_s", "departure_s"))
        times = np.stack([arrival[:, stop], departure[:, stop], arrival[:, stop + 1]], axis=-1)
        places = np.broadcast_to(np.stack([km[place], km[place], km[place + 1]], axis=-1), times.shape)
        seen = (times[..., 2] >= start) & (times[..., 0] <= end)
        tint, label = (LINE_COLOURS[i - 1], plain(line.line, 18)) if i <= len(LINE_COLOURS) else (colour(0), None)
        axes.plot(pen_up(times[seen]), pen_up(places[seen]), color=tint, label=label, lw=1.1, solid_capstyle="round")
    clock_axis(axes, start, end)
