"""What is said of each bus: its advice, what that was based on, and its place on the page."""

from typing import Any

from transitjax.live.advice.causes import span, why_held
from transitjax.live.advice.orders import Focus, order_id
from transitjax.live.feed.message import STALE_S
from transitjax.live.tracking.forecast import Bus
from transitjax.live.tracking.tracker import Tracker
from transitjax.scenario.schema.description import Scenario

OLDEST_REPORT_S = 120
"""No advice outlives the report that it rests on by more, nor its message by more than `STALE_S`."""

OVERDUE_S = 60
"""A bus that is still at its terminal so long after its time needs to be sent."""

Row = dict[str, Any]


def advice_row(tracker: Tracker, focus: Focus, hold: float, now: float) -> Row:
    bus, stop, scenario, speed_line = focus.bus, focus.stop, tracker.scenario, focus.speed_bus.run.course.line
    run, track, told, driven = bus.run, bus.track, bus.told[stop], focus.speed_bus.told[focus.speed_stop]
    assert track is not None
    line, starting = scenario.lines[run.course.line], stop == run.course.first
    arrival, leave = float(bus.arrivals[stop]), told.depart_at
    if starting and told.head_start:
        arrival = max(run.start - told.head_start, bus.free)
    if starting and not told.hold:
        # Passengers board during the layover, so the bus need not wait past its published time.
        leave = arrival + min(max(run.due(stop) - run.start, 0) * (arrival <= run.start), told.service)
    # A day that runs fast is no reason to order more than the scenario allows.
    usual_speed = driven.basis.usual_speed * min(float(tracker.paces.slowness[speed_line]), 1)
    there = bus.aboard and track.standing and track.stop == stop
    is_waiting = starting and bus.aboard and (track.timetabled or run.plan.listed)
    late = max(now - run.due(stop), 0) * is_waiting
    is_moved = starting and run.course.unamended is not None and run.course.lead != run.course.unamended.lead
    is_response = bool(hold and tracker.amendments.hold_at(run, stop)) or (is_moved and late < OVERDUE_S)
    reason = _reason(scenario, bus, stop, hold=hold, late=late, is_response=is_response)
    kind = "hold" if hold and not starting else "start" if starting and (hold or told.head_start or is_moved) else None
    if late >= OVERDUE_S and not hold and bus.free <= now:
        kind, leave, arrival = "overdue", now, min(arrival, now)
    return {
        "order": order_id(run, stop),
        "kind": kind,
        "vehicle": track.report.vehicle,
        "label": track.report.label or track.report.vehicle,
        "line": line.line,
        "trip": run.plan.trip * track.timetabled or track.report.trip.trip * bus.aboard,
        "stop": line.stops[stop].stop,
        "sequence": stop + 1,
        "starts_trip": starting,
        "at_stop": there and (starting or not track.moving),
        "arrival": round(arrival if there else max(arrival, tracker.now)),
        "hold_s": max(_towards_zero(hold, 1), scenario.control.min_hold_s * bool(hold)),
        "depart_at": round(max(leave, arrival, now)),
        "reason": reason,
        "speed_kmh": round(usual_speed + driven.speed_change, 2),
        "speed_change_kmh": _towards_zero(driven.speed_change, 2),
        "speed_from": scenario.lines[speed_line].stops[focus.speed_stop].stop,
        "expires": min(tracker.now + STALE_S, track.report.time + OLDEST_REPORT_S),
    }


def inputs_row(focus: Focus) -> Row:
    assert focus.bus.track is not None
    report, answer = focus.bus.track.report, focus.bus.told[focus.stop].basis
    return {
        "report": {**report._asdict(), "trip": report.trip._asdict()},
        "planned_start": focus.bus.run.start,
        "gap_ahead_s": round(answer.gap_ahead, 1),
        "gap_behind_s": round(answer.gap_behind, 1),
        "load": round(answer.load, 1),
    }


def strip_rows(tracker: Tracker, buses: list[Bus]) -> list[Row]:
    """One line's buses, front to back. `along` counts stops from 0."""
    rows: list[Row] = []
    ahead: float | None = None
    on_line = [(bus.track, bus) for bus in buses if bus.track and bus.aboard and bus.stop is not None]
    for track, bus in sorted(on_line, key=lambda each: -each[0].phase):
        seconds, stop = tracker.paces[track.line].seconds(track.phase), track.stop
        if track.started:
            late = bus.times[2 * stop] + tracker.paces.service[track.line][stop] - bus.run.due(stop)
        else:
            late = max(bus.times[2 * stop], tracker.now) - bus.run.start
        rows.append(
            {
                "vehicle": track.report.vehicle,
                "label": track.report.label or track.report.vehicle,
                "line": track.line,
                "along": stop if track.standing else round(stop - 1 + track.phase % 1, 3),
                "gap_s": round(ahead - seconds) if ahead is not None and track.started else None,
                "headway_s": bus.run.headway,
                "late_s": round(late) if track.timetabled and not bus.run.extra else None,
            }
        )
        ahead = seconds
    return rows


def _towards_zero(value: float, digits: int) -> float:
    """Rounding to the nearest could pass a bound. The small allowance is for single precision."""
    return int(value * 10**digits * (1 + 1e-5)) / 10**digits


def _reason(scenario: Scenario, bus: Bus, stop: int, *, hold: float, late: float, is_response: bool) -> str:
    told, run = bus.told[stop], bus.run
    answer = told.basis
    if is_response:
        return "the response to an incident"
    if hold:
        return why_held(scenario, run, stop, answer, early=run.due(stop) - told.depart_at + told.hold)
    if stop != run.course.first:
        return ""
    if told.head_start:
        gaps = f"gap is {span(answer.gap_ahead)} ahead, {span(answer.gap_behind)} behind"
        return f"{span(told.head_start)} before its time: {gaps}"
    if bus.free > max(run.start + 30, run.due(stop) + late):
        return f"{span(bus.free - run.start)} late from its last trip"
    if late >= OVERDUE_S:
        # In whole minutes, so that it does not change at every message.
        return f"{late // 60:.0f} min late"
    return "as timetabled" if run.plan.listed else "on its headway"
