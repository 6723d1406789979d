"""Every trip as it stands at the time of a message, with its times at the stops to come."""

import math
from typing import NamedTuple

import numpy as np

from transitjax.live.feed.timetable import Run
from transitjax.live.tracking.assignment import LONGEST_LAYOVER_S
from transitjax.live.tracking.track import Told, Track
from transitjax.live.tracking.tracker import LOST_S, Tracker
from transitjax.scenario.schema.description import Scenario

FOLLOWERS = 4
"""Trips without a vehicle that a controller is shown on each line."""
# A bus at a halt reaches its next stops this much later than one at the usual speed, and one at twice that, sooner.
_HALT_S = 10


class Bus(NamedTuple):
    run: Run
    times: np.ndarray
    """Of each whole phase, past and forecast. A trip that is over has only those that it reached."""
    stop: int | None
    """Where it is, or is bound for. None once the trip is over."""
    track: Track | None = None
    """Of the vehicle that is on it, or is on its way to it from another trip."""
    told: dict[int, Told] = {}  # noqa: RUF012
    advised: bool = False
    skipped: frozenset[int] = frozenset()
    free: float = -math.inf
    """From when its vehicle could start it."""

    @property
    def arrivals(self) -> np.ndarray:
        return self.times[::2]

    @property
    def aboard(self) -> bool:
        """Whether its vehicle is on this trip now."""
        return self.track is not None and self.track.run is self.run


def expected_buses(tracker: Tracker, slots: int) -> list[list[Bus]]:
    """By line, in planned order: the last trips to have ended, those on the road, and the next to start."""
    now, lines = tracker.now, list[list[Bus]]()
    for each, ended in zip(tracker.scenario.lines, tracker.ended, strict=True):
        # The first bus of the morning has no leader.
        recent = [track for track in ended if track.times[-1] > now - max(3 * each.headway_s, 2 * LOST_S)]
        lines.append([Bus(track.run, np.array(track.times), None, track) for track in recent])
    next_trips: list[dict[object, tuple[Run, Track, bool, float]]] = [{} for _ in lines]
    for vehicle, track in tracker.tracks.items():
        advised = tracker.reasons.get(vehicle, "absent") is None
        track = track if advised else track.reckoned(now, tracker.paces[track.line])
        if not track.finished:
            lines[track.line].append(bus := _on_the_road(tracker, track, advised))
            end = bus.times[2 * track.run.course.last]
        else:
            # One that was first seen at its last stop may have been there for long.
            lines[track.line] += [Bus(track.run, np.array(track.times), None, track)] * any(track.observed)
            end = tracker.layover_began(track)
        if track.then:
            next_trips[track.then.course.line][track.then.key] = (track.then, track, advised, end)
    for line, buses in enumerate(lines):
        buses += _to_start(tracker, line, buses, next_trips[line])[: slots - len(buses)]
        buses.sort(key=lambda bus: bus.run.planned)
    return lines


def layover(scenario: Scenario, run: Run) -> float:
    """The least time before a trip."""
    return scenario.lines[run.course.line].min_layover_s + run.plan.deadhead


def _to_start(
    tracker: Tracker, line: int, buses: list[Bus], awaited: dict[object, tuple[Run, Track, bool, float]]
) -> list[Bus]:
    """A trip that is half a headway overdue is given up, unless its vehicle is known to be on its way."""
    now, taken = tracker.now, {bus.run.key for bus in buses}
    # A trip that is not in the timetable, nor said to be extra, stands for the one nearest to it.
    cancelled = [run for run in tracker.updates.cancelled if run.course.line == line]
    for run in [bus.run for bus in buses] + cancelled:
        near = None if run.extra or tracker.timetable.lists(run) else tracker.timetable.nearest(line, run.planned)
        if near and abs(near.planned - run.planned) <= near.headway / 2:
            taken.add(near.key)
    soon = [run.planned for run, *_ in awaited.values() if run.start - now <= LONGEST_LAYOVER_S]
    last = max([now, *soon, *(bus.run.planned for bus in buses if bus.advised)])
    runs = {key: run for key, (run, *_) in awaited.items() if run.planned <= last}
    runs |= {run.key: run for run in tracker.updates.extras if run.course.line == line and run.start > now}
    beyond = 0
    for run in tracker.timetable.after(line, now - tracker.timetable.longest_lead[line] - 1800):
        run = tracker.updates.as_it_runs(run)
        if run.start > now - min(run.headway / 2, 1800) and run.key not in taken and not tracker.updates.cancels(run):
            runs[run.key], beyond = run, beyond + (run.planned > last)
        if beyond == FOLLOWERS:
            break
    found = []
    for run in sorted(map(tracker.updates.as_it_runs, runs.values()), key=lambda run: run.planned):
        if run.key not in taken and not tracker.updates.cancels(run):
            _, track, advised, end = awaited.get(run.key, (run, None, False, -math.inf))
            told, first = track.told_then if track else {}, run.course.first
            free, marks = max(end + layover(tracker.scenario, run), now), tracker.paces[line].marks
            prediction = tracker.updates.prediction(tracker.updates.of(run), run, first)
            times = marks - marks[2 * first] + max(_start(run, told, prediction.arrivals), free)
            _hold(times, told, first)
            found.append(Bus(run, times, first, track, told, advised, prediction.skipped | run.course.passed, free))
    return found


def _start(run: Run, told: dict[int, Told], predicted: dict[int, float]) -> float:
    first = run.course.first
    # An agency that predicts an early departure does not order one.
    return max(run.start - (told[first].head_start if first in told else 0), predicted.get(first, 0) - _HALT_S)


def _on_the_road(tracker: Tracker, track: Track, advised: bool) -> Bus:
    run, report, pace, stop, past = track.run, track.report, tracker.paces[track.line], track.stop, len(track.times)
    update = tracker.updates.of(run if track.timetabled else None, report.trip)
    prediction = tracker.updates.prediction(update, run, stop + (track.standing and track.started))
    times = report.time + pace.marks - pace.seconds(track.phase)
    times[:past] = track.times
    free = track.ended_last + layover(tracker.scenario, run)
    if not track.started:
        scheduled = track.timetabled or run.plan.listed
        times[past - 1] = max(times[past - 1], free, _start(run, track.told, prediction.arrivals) * scheduled)
    if track.standing and not (track.moving and track.started):
        times[past:] += max(times[past - 1] + pace.marks[past] - pace.marks[past - 1] - times[past], 0)
    elif not track.standing and report.speed is not None:
        usual = tracker.paces.speed(track.line)
        lost = _HALT_S * (1 - min(report.speed / usual, 2))
        times[past:] += lost * (1 - np.exp(-(times[past:] - report.time) / (4 * _HALT_S)))
    # The agency's own prediction, where it gives one, knows of traffic that no bus has shown yet.
    for each, time in prediction.arrivals.items():
        if 2 * each >= past:
            times[2 * each :] += time - times[2 * each]
    if prediction.arrivals:
        times[past:] = np.maximum(np.minimum.accumulate(times[: past - 1 : -1])[::-1], times[past - 1])
    _hold(times, track.told, stop)
    return Bus(run, times, stop, track, track.told, advised, prediction.skipped | run.course.passed, free)


def _hold(times: np.ndarray, told: dict[int, Told], stop: int) -> None:
    """Move the times by the holds that stand, from a stop on."""
    for each, order in sorted(told.items()):
        if each >= stop and order.hold:
            leaves = min(order.depart_at, times[2 * each] + order.service + order.basis.longest)
            times[2 * each + 1 :] += max(leaves - times[2 * each + 1], 0)
