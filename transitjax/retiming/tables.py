"""The sheets that a scheduler hands over. All are made from the two scenarios alone."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from transitjax.retiming.blocks import Blocks
from transitjax.retiming.feed_files import clock
from transitjax.retiming.times import Times, anchors
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Stop

_CHANGES = {
    **{"line": pl.String, "trip_id": pl.String, "stop_id": pl.String, "stop_sequence": pl.Int64},
    **{"old_time": pl.String, "new_time": pl.String, "change_s": pl.Float64},
}
_BLOCKS = {
    **dict.fromkeys(("block", "line", "trip_id", "from_stop", "leaves", "to_stop", "arrives"), pl.String),
    **dict.fromkeys(("empty_run_before_min", "layover_after_min"), pl.Float64),
}
_RUNNING = {
    **dict.fromkeys(("line", "from_stop", "to_stop", "first_leaves", "last_leaves"), pl.String),
    **{"trips": pl.Int64, "minutes": pl.Float64, "old_least_min": pl.Float64, "old_most_min": pl.Float64},
}


class LineChange(NamedTuple):
    """A line's trips in order of their old starts. Times are by [trip, stop], in seconds after midnight."""

    trips: list[str | None]
    blocks: list[str | None]
    old: np.ndarray
    new: np.ndarray


class Change(NamedTuple):
    before: Scenario
    after: Scenario
    old: Times
    new: Times

    @classmethod
    def of(cls, before: Scenario, after: Scenario) -> Self:
        return cls(before, after, Times.of(before), Times.of(after))

    def on_line(self, index: int) -> LineChange:
        """A line that lists no trips has those of the window."""
        line, scenario = self.after.lines[index], self.before
        old, new = (each.starts[index][:, None] + each.stops[index] for each in (self.old, self.new))
        if line.trips:
            order = np.argsort(old[:, 0], kind="stable")
            trips = [line.trips[j] for j in order]
            return LineChange([each.trip for each in trips], [each.block for each in trips], old[order], new[order])
        headway, offset = line.headway_s, scenario.lines[index].offset_s
        starts = np.arange(scenario.start + offset % headway, scenario.end, headway)[:, None]
        move = (line.offset_s - offset + headway / 2) % headway - headway / 2
        unnamed: list[str | None] = [None] * len(starts)
        return LineChange(unnamed, unnamed, starts + self.old.stops[index], starts + move + self.new.stops[index])


def _called(stop: Stop) -> str:
    return stop.name or stop.stop


def _clock_for(times: Times) -> Callable[[float], str]:
    """Seconds are shown on every time, unless no time has any."""
    whole = not any(np.any(np.round(each) % 60) for each in (*times.starts, *times.stops))
    return lambda seconds: clock(round(seconds) % (48 * 3600)).removesuffix(":00" * whole)


def changes(change: Change) -> pl.DataFrame:
    """A row for each published time that moves."""
    rows = []
    for i, line in enumerate(change.before.lines):
        own = change.on_line(i)
        moved = np.round(own.new - own.old, 1)
        for j, k in np.argwhere(np.abs(moved) >= 0.5).tolist():
            stop = line.stops[k]
            times = (clock(round(each[j, k]) % (48 * 3600)) for each in (own.old, own.new))
            sequence = k + 1 if stop.stop_sequence is None else stop.stop_sequence
            rows.append((line.line, own.trips[j], stop.stop, sequence, *times, moved[j, k]))
    return pl.DataFrame(rows, _CHANGES, orient="row")


def timetable(change: Change) -> pl.DataFrame:
    """One table under another, each with a line's timepoints as its heading. So the frame's own header says nothing."""
    rows, written = list[list[Any]](), _clock_for(change.new)
    for i, line in enumerate(change.after.lines):
        own, shown = change.on_line(i), anchors(line)
        rows += [[]] * bool(rows) + [["line", "trip_id", "block", *(_called(line.stops[k]) for k in shown)]]
        rows += [
            [line.line, *names, *map(written, times[shown])]
            for *names, times in zip(own.trips, own.blocks, own.new, strict=True)
        ]
    width = max(map(len, rows))
    return pl.DataFrame(
        [row + [None] * (width - len(row)) for row in rows],
        dict.fromkeys(map(str, range(width)), pl.String),
        orient="row",
    )


def running_times(change: Change) -> pl.DataFrame:
    """For each line from timepoint to timepoint, a row for each run of trips that are allowed the same time."""
    rows, written = [], _clock_for(change.new)
    for i, line in enumerate(change.after.lines):
        own = change.on_line(i)
        for a, b in itertools.pairwise(anchors(line)):
            old, new = (np.round((each[:, b] - each[:, a]) / 60, 2) for each in (own.old, own.new))
            for minutes, alike in itertools.groupby(range(len(new)), key=new.__getitem__):
                trips = list(alike)
                ends, leaves = (_called(line.stops[a]), _called(line.stops[b])), own.new[[trips[0], trips[-1]], a]
                rows.append(
                    (line.line, *ends, *map(written, leaves), len(trips), minutes, min(old[trips]), max(old[trips]))
                )
    return pl.DataFrame(rows, _RUNNING, orient="row")


def _block_rows(scenario: Scenario, times: Times) -> Iterator[tuple[Any, ...]]:
    layovers, trips = Blocks.of(scenario, times).layovers(times), times.trips(scenario)
    written = _clock_for(times)
    for t in np.argsort(trips.start, kind="stable"):
        line = scenario.lines[trips.line[t]]
        if line.trips and (trip := line.trips[trips.listed[t]]).block:
            leaves, arrives = (written(scenario.start + each[t]) for each in (trips.start, trips.end))
            ends = _called(line.stops[0]), leaves, _called(line.stops[-1]), arrives
            yield trip.block, line.line, trip.trip, *ends, round(trip.deadhead_s / 60, 2), round(layovers[t] / 60, 2)


def blocks(scenario: Scenario, times: Times) -> pl.DataFrame:
    """Bus after bus, in the order in which they come out."""
    rows = pl.DataFrame(list(_block_rows(scenario, times)), _BLOCKS, orient="row").fill_nan(None)
    return rows.group_by("block", maintain_order=True).all().explode(rows.columns[1:], empty_as_null=False)


def layovers(change: Change) -> pl.DataFrame:
    """By the terminal at which a trip ends, the published layovers before and after. Over an hour is a break."""
    minutes = pl.col("layover_after_min")
    old, new = (
        blocks(scenario, times)
        .filter(minutes <= 60)
        .group_by(terminal="to_stop", maintain_order=True)
        .agg(
            pl.len().alias(f"{when}_layovers"),
            minutes.min().alias(f"{when}_least_min"),
            minutes.mean().round(2).alias(f"{when}_mean_min"),
        )
        for when, scenario, times in (("old", change.before, change.old), ("new", change.after, change.new))
    )
    return old.join(new, on="terminal", how="full", coalesce=True, maintain_order="left_right")
