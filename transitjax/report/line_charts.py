"""Charts along one line. Each draws on the axes it is given."""

import textwrap
from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from transitjax.files.times import format_time
from transitjax.report.facts import of_line
from transitjax.report.style import FAINT, INK, MUTED, colour, dashes, marker, plain
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Line, Stop
from transitjax.simulator.totals import BUNCHED
from transitjax.study.compare.comparison import Comparison

_HEADWAYS_SHOWN, _STOPS_NAMED, _STOPS_NAMED_ALONG = 24, 9, 4
_CLOCK_STEPS_MIN = (1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 360, 720)


def headway(axes: Axes, result: Comparison, line: Line) -> None:
    _profile(axes, result, line, "headway_cv", "Headway sd / mean", len(line.stops))
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.1))


def holds(axes: Axes, result: Comparison, line: Line) -> None:
    _profile(axes, result, line, "hold_s", "Mean hold (s)", len(line.stops) - 1)
    top = max(axes.get_ylim()[1], 1)
    axes.set_ylim(-0.05 * top, top)


def speed(axes: Axes, result: Comparison, line: Line) -> None:
    _profile(axes, result, line, "speed_change_kmh", "Speed change (km/h)", len(line.stops) - 1)
    low, high = axes.get_ylim()
    axes.set_ylim(min(low, -0.5), max(high, 0.5))


def load(axes: Axes, result: Comparison, line: Line) -> None:
    usual = of_line(result.stops, next(iter(result.runs)), line).head(-1)
    axes.bar(usual["sequence"], usual["load"].to_numpy(), 0.85, color=FAINT, label="mean load, baseline")
    load, error = usual["load"].to_numpy(), _intervals(usual, "load")
    axes.plot(
        pen_up(usual["sequence"].to_numpy()[:, None] + np.zeros(2)),
        pen_up(np.column_stack([load - error, load + error])),
        color=MUTED,
        linewidth=0.8,
    )
    if result.trajectories is not None:
        measured = {name: one_day(result, name, line, 0).filter("measured") for name in result.runs}
        _traces(
            axes,
            {
                name: np.nanmax(by_trip(visits, "load", line), axis=0, initial=0)[:-1]
                for name, visits in measured.items()
            },
        )
    axes.axhline(line.capacity, color=INK, linewidth=0.9, linestyle="dashed")
    axes.text(0.01, line.capacity * 1.02, f"capacity {line.capacity:,}", transform=axes.get_yaxis_transform())
    axes.set_ylim(0, line.capacity * 1.12)
    _along(axes, result.scenario, line, "Passengers on board")


def time_space(axes: Axes, result: Comparison, line: Line, controller: str, replication: int) -> None:
    km = stop_axis(axes, line.stops)
    visits = one_day(result, controller, line, replication)
    arrival, departure = (by_trip(visits, key, line) / 60 for key in ("arrival_s", "departure_s"))
    start, end = (time / 60 for time in _window(result.scenario, line))
    # One path for all buses and one for all bunched links keeps a page small.
    times = np.stack([arrival, departure], axis=-1).reshape(len(arrival), 2 * len(km))
    tint = colour(list(result.runs).index(controller))
    axes.plot(pen_up(times), pen_up(np.broadcast_to(km.repeat(2), times.shape)), color=tint, linewidth=0.9)
    trip, stop = np.nonzero(bunched(arrival, line.headway_s / 60)[:, 1:])
    links = np.stack([departure[trip, stop], arrival[trip, stop + 1], departure[trip, stop + 1]], axis=-1)
    places = np.stack([km[stop], km[stop + 1], km[stop + 1]], axis=-1)
    axes.plot(pen_up(links), pen_up(places), color=INK, linewidth=1.5, solid_capstyle="round", label="bunched")
    clock_axis(axes, start, end)


def stop_axis(axes: Axes, stops: Sequence[Stop]) -> np.ndarray:
    """Stops to scale, of which as many are named as have room. Returns their kilometres."""
    km = np.concatenate([[0], np.cumsum([stop.distance_m or 0 for stop in stops[:-1]])]) / 1000
    named, room = [0], km[-1] / _STOPS_NAMED
    for i in range(1, len(km)):
        if i == len(km) - 1 or min(km[i] - km[named[-1]], km[-1] - km[i]) >= room:
            named.append(i)
    axes.set_yticks(km[named], [plain(stops[i].name or stops[i].stop, 26) for i in named], fontsize=7)
    axes.set_ylim(0, km[-1])
    return km


def clock_axis(axes: Axes, start: float, end: float) -> None:
    """In minutes after midnight."""
    step = next(step for step in _CLOCK_STEPS_MIN if (end - start) / step <= 5)
    ticks = np.arange(np.ceil(start / step) * step, end + 1e-6, step)
    axes.set_xticks(ticks, [format_time(60 * tick) for tick in ticks])
    axes.set_xlim(start, end)
    axes.grid(False)


def bunched(arrival: np.ndarray, planned_headway: float) -> np.ndarray:
    """For arrivals by trip and stop: which come close behind another, in the order on the road."""
    order = np.argsort(arrival, axis=0)
    gaps = np.diff(np.take_along_axis(arrival, order, axis=0), axis=0, prepend=-np.inf)
    return np.take_along_axis(gaps, np.argsort(order, axis=0), axis=0) < BUNCHED * planned_headway


def _window(scenario: Scenario, line: Line) -> tuple[float, float]:
    """As much of the day as stays legible, from just before the line's first disruption if it has one."""
    span = min(scenario.end - scenario.start, _HEADWAYS_SHOWN * line.headway_s)
    upsets = [period.start - span / 6 for period in scenario.disruptions if period.line in (None, line.line)]
    upsets += [incident.start - span / 6 for incident in scenario.incidents if incident.line == line.line]
    first_trip = min((trip.departure for trip in line.trips), default=scenario.start)
    start = float(np.clip(min(upsets, default=first_trip), scenario.start, scenario.end - span))
    return start, start + span


def one_day(result: Comparison, controller: str, line: Line, replication: int) -> pl.DataFrame:
    assert result.trajectories is not None
    return of_line(result.trajectories, controller, line).filter(pl.col("replication") == replication)


def by_trip(visits: pl.DataFrame, column: str, line: Line) -> np.ndarray:
    """By [trip, stop]. A visit that an incident has prevented is NaN."""
    trips, rows = np.unique(visits["trip"].to_numpy(), return_inverse=True)
    values = np.full((len(trips), len(line.stops)), np.nan)
    values[rows, visits["sequence"].to_numpy() - 1] = visits[column].to_numpy()
    return values


def pen_up(rows: np.ndarray) -> np.ndarray:
    return np.pad(rows, ((0, 0), (0, 1)), constant_values=np.nan).ravel()


def _intervals(stops: pl.DataFrame, column: str) -> np.ndarray:
    """They are NaN in results from an earlier release."""
    return stops[f"{column}_ci95"].to_numpy() if f"{column}_ci95" in stops else np.full(stops.height, np.nan)


def _profile(axes: Axes, result: Comparison, line: Line, column: str, label: str, stops: int) -> None:
    rows = {name: of_line(result.stops, name, line).head(stops) for name in result.runs}
    _traces(axes, {name: each[column].to_numpy() for name, each in rows.items()})
    for i, each in enumerate(rows.values()):
        mean, error = each[column].to_numpy(), _intervals(each, column)
        if np.any(error > 0):
            axes.fill_between(each["sequence"], mean - error, mean + error, color=colour(i), alpha=0.2, linewidth=0)
    _along(axes, result.scenario, line, label)


def _traces(axes: Axes, by_controller: dict[str, np.ndarray]) -> None:
    """Controllers often tie, at no hold or at top speed. A line that would hide others gets gaps."""
    known = np.nan_to_num(list(by_controller.values()))
    for i, (name, values) in enumerate(by_controller.items()):
        hidden = int((np.abs(known[:i] - known[i]).mean(axis=1) <= 0.01 * np.ptp(known)).sum())
        axes.plot(
            np.arange(len(values)) + 1,
            values,
            color=colour(i),
            linestyle=(0, (6 / hidden, 12 - 6 / hidden)) if hidden else dashes(i),
            marker=marker(i) if len(values) < 6 else "",
            markersize=max(6 - 1.5 * hidden, 2),
            label=plain(name),
        )


def _along(axes: Axes, scenario: Scenario, line: Line, label: str) -> None:
    flows = [flow for flow in scenario.demand if flow.to_line is not None and flow.per_hour > 0]
    hubs = {flow.destination for flow in flows if flow.line == line.line}
    hubs |= {flow.to_origin for flow in flows if flow.to_line == line.line and flow.to_origin}
    # An empty line that is not clipped would count as lying in the figure's corner, and push the axes away from it.
    if hubs:
        foot = axes.get_xaxis_transform()
        axes.plot(sorted(hubs), [0] * len(hubs), "^", color=MUTED, markersize=5, transform=foot, clip_on=False)
    named = np.unique(np.linspace(0, len(line.stops) - 1, _STOPS_NAMED_ALONG).round().astype(int))
    names = (plain(line.stops[i].name or line.stops[i].stop, 26) for i in named)
    axes.set_xticks(named + 1, ["\n".join(textwrap.wrap(name, 14)[:2]) for name in names], fontsize=7)
    labels = axes.get_xticklabels()
    labels[0].set_horizontalalignment("left")
    labels[-1].set_horizontalalignment("right")
    axes.set(xlim=(0.4, len(line.stops) + 0.6), xlabel="▲ Transfers" * bool(hubs), ylabel=label)
