"""Messages in, advice out."""

import dataclasses
from typing import Any

from transitjax.control.base import Controller
from transitjax.live.control_room import ControlRoom, LiveOrder
from transitjax.live.message import STALE_S, Message
from transitjax.live.tracker import TrackedBus, Tracker
from transitjax.scenario.description import Scenario
from transitjax.solvers.base import Status

FORMAT = 1
OLDEST_REPORT_S = 120
"""No advice outlives the report that it rests on by more, nor its message by more than `STALE_S`."""

Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Advice:
    time: float | None = None
    """Of the message."""
    advice: list[Row] = dataclasses.field(default_factory=list)
    skipped: list[Row] = dataclasses.field(default_factory=list)
    withdrawn: str | None = None
    """Why there is no advice at all."""
    inputs: dict[str, Row] = dataclasses.field(default_factory=dict)
    """Vehicle: what its advice was based on."""
    buses: list[list[Row]] = dataclasses.field(default_factory=list)
    """By line, front to back: where each bus is, for the page."""

    def to_dict(self) -> Row:
        shown = {key: getattr(self, key) for key in ("time", "withdrawn", "advice", "skipped")}
        return {"format": FORMAT, **shown}

    def withdraw(self, reason: str) -> "Advice":
        skipped = [{"vehicle": row["vehicle"], "reason": reason} for row in self.advice]
        return Advice(self.time, skipped=skipped + self.skipped, withdrawn=reason)

    def at(self, now: float) -> "Advice":
        """What still stands."""
        if self.withdrawn is None and self.time is not None and now > self.time + STALE_S:
            return self.withdraw(f"the feed is stale: its last message is {now - self.time:,.0f} s old")
        expired = [row["vehicle"] for row in self.advice if row["expires"] < now]
        return dataclasses.replace(
            self,
            advice=[row for row in self.advice if row["vehicle"] not in expired],
            skipped=self.skipped + [{"vehicle": vehicle, "reason": "its advice has expired"} for vehicle in expired],
        )


class Adviser:
    """`take` every message in time order, and ask for `advice` after any of them."""

    def __init__(self, scenario: Scenario, controller: Controller) -> None:
        self.scenario = scenario
        self.room = ControlRoom(scenario, controller)
        self.tracker = Tracker(scenario, self.room.network, self.room.most_buses)

    def take(self, message: Message) -> None:
        self.tracker.take(message)

    def advice(self) -> Advice:
        tracker, buses = self.tracker, self.tracker.buses()
        coming = [tracker.coming(line, on_line) for line, on_line in enumerate(buses)]
        decided = self.room.orders(buses, coming, tracker.now, tracker.origin)
        reasons, rows, inputs = dict(tracker.reasons), [], {}
        for bus, decision in sorted(decided, key=lambda item: (item[0].track.line, -item[0].track.phase)):
            vehicle = bus.track.report.vehicle
            if decision.status == Status.FAILED:
                reasons[vehicle] = "the controller found no usable order"
            else:
                rows.append(self._row(bus, decision))
                inputs[vehicle] = _inputs(bus, decision)
        skipped = [{"vehicle": vehicle, "reason": reason} for vehicle, reason in reasons.items() if reason]
        return Advice(tracker.now, rows, skipped, None, inputs, [self._strip(on_line) for on_line in buses])

    def _row(self, bus: TrackedBus, decision: LiveOrder) -> Row:
        track, now = bus.track, self.tracker.now
        line = self.scenario.lines[track.line]
        # A bus that is standing may have served part of its hold already.
        hold = max(decision.hold - max(now - decision.ready, 0), 0)
        return {
            "vehicle": track.report.vehicle,
            "line": line.line,
            "stop": line.stops[track.stop].stop,
            "hold_s": _towards_zero(hold, 1),
            "speed_kmh": round(decision.speed, 2),
            "speed_change_kmh": _towards_zero(decision.speed_change, 2),
            "sequence": track.stop + 1,
            "at_stop": track.standing,
            "arrival": round(bus.arrival or now),
            "expires": min(now + STALE_S, track.report.time + OLDEST_REPORT_S),
        }

    def _strip(self, buses: list[TrackedBus]) -> list[Row]:
        rows: list[Row] = []
        ahead: float | None = None
        for track in sorted((bus.track for bus in buses if bus.arrival is not None), key=lambda track: -track.phase):
            pace = self.tracker.paces[track.line]
            seconds = pace.seconds(track.phase)
            gap = None if ahead is None or track.stop == 0 else round(ahead - seconds)
            rows.append({"vehicle": track.report.vehicle, "along": seconds / pace.marks[-1], "gap_s": gap})
            ahead = seconds
        return rows


def _towards_zero(value: float, digits: int) -> float:
    """Rounding to the nearest could pass a bound. The small allowance is for single precision."""
    return int(value * 10**digits * (1 + 1e-5)) / 10**digits


def _inputs(bus: TrackedBus, decision: LiveOrder) -> Row:
    report = bus.track.report
    return {
        "report": {**report._asdict(), "trip": report.trip._asdict()},
        "planned_start": bus.track.planned,
        "gap_ahead_s": round(decision.gap_ahead, 1),
        "gap_behind_s": round(decision.gap_behind, 1),
        "load": round(decision.load, 1),
    }
