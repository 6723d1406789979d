"""The page about responses to incidents: what to do, what that saves, who loses, and the buses with and without it."""

import importlib.metadata
from types import SimpleNamespace
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from transitjax.report.line_charts import by_trip, clock_axis, pen_up, stop_axis
from transitjax.report.render import chart, render
from transitjax.report.style import INK, MUTED, colour
from transitjax.scenario.schema.parts import Line
from transitjax.study.respond.result import Responding
from transitjax.study.respond.streets import Streets

_MOST_LINES_DRAWN, _MOST_RESPONSES_SHOWN = 4, 8
# Seconds that are drawn before the first incident, and after the last.
_BEFORE_S, _AFTER_S = 900, 5400


def _time_space(axes: Axes, result: Responding, number: int, way: str, streets: Streets) -> None:
    """One line's buses, and those of the lines that share its street."""
    scenario, line = result.scenario, result.scenario.lines[number]
    km, visits = stop_axis(axes, line.stops), result.ways[way].visits
    places: dict[int, np.ndarray] = {}
    changed: dict[int, list[int]] = {}
    for trip in (trip for each in result.responses[result.shown_day] for trip in each._trips if way == "response"):
        changed.setdefault(trip.line, []).append(trip.number)
    for stop in range(len(km) - 1):
        for other, own in streets.alongside((number, stop)):
            places.setdefault(other, np.full(len(scenario.lines[other].stops), np.nan))[own : own + 2] = km[
                stop : stop + 2
            ]
    for other, heights in (places | {number: km}).items():
        rows = visits.filter(line=scenario.lines[other].line)
        is_added, is_changed = pl.col("planned_start_s").is_null(), pl.col("trip").is_in(changed.get(other, []))
        kinds = (
            (~is_added & ~is_changed, MUTED, 0.8),
            (~is_added & is_changed, colour(3), 1.6),
            (is_added, colour(1), 2),
        )
        for kind, tint, width in kinds:
            _paths(axes, rows.filter(kind), scenario.lines[other], heights, color=tint, linewidth=width)
    ends = visits.filter(line=line.line).sort("sequence").group_by("trip").last().filter(pl.col("sequence") < len(km))
    axes.plot(ends["arrival_s"] / 60, km[ends["sequence"].to_numpy() - 1], "x", color=INK)
    for each in scenario.incidents:
        if each.line == line.line and each.sequence and each.end:
            axes.plot(
                [each.start / 60, each.end / 60],
                [km[each.sequence - 1 : each.sequence + 1].mean()] * 2,
                color=INK,
                linewidth=3,
            )
    starts = [each.start for each in scenario.incidents]
    clock_axis(axes, (min(starts) - _BEFORE_S) / 60, min(max(starts) + _AFTER_S, min(starts) + 2 * _AFTER_S) / 60)


def _paths(axes: Axes, visits: pl.DataFrame, line: Line, heights: np.ndarray, **style: Any) -> None:
    times = np.stack([by_trip(visits, key, line) / 60 for key in ("arrival_s", "departure_s")], axis=-1)
    times = times.reshape(len(times), 2 * len(heights))
    axes.plot(pen_up(times), pen_up(np.broadcast_to(heights.repeat(2), times.shape)), **style)


def _lines_drawn(result: Responding, streets: Streets) -> list[int]:
    """Those that an incident or a response touches, each street once, by its longest line."""
    lines = result.scenario.lines
    touched = [i for i, line in enumerate(lines) if any(each.line == line.line for each in result.scenario.incidents)]
    touched += [trip.line for each in result.responses[result.shown_day] for trip in sorted(each._trips)]
    middles = [streets.alongside((i, (len(lines[i].stops) - 2) // 2)) for i in touched]
    longest = [max((line for line, _ in calls), key=lambda i: len(lines[i].stops)) for calls in middles]
    return list(dict.fromkeys(longest))[:_MOST_LINES_DRAWN]


def response_page(result: Responding) -> str:
    streets = Streets(result.scenario)
    diagrams = {
        result.scenario.lines[i].line: [
            chart(_time_space, result, i, way, streets, inches_high=3.2) for way in ("no response", "response")
        ]
        for i in _lines_drawn(result, streets)
    }
    versions = {name: importlib.metadata.version(name) for name in ("transitjax", "jax")}
    return render(
        "response.html",
        scenario=result.scenario,
        result=SimpleNamespace(seed=result.seed, versions=versions),
        days=len(result.responses),
        found=result,
        diagrams=diagrams,
        most_shown=_MOST_RESPONSES_SHOWN,
    )
