"""Messages in, advice out."""

import dataclasses

from transitjax.control.controller import Controller
from transitjax.live import NOTICE_S
from transitjax.live.advice.agenda import Question
from transitjax.live.advice.control_room import Answer, ControlRoom
from transitjax.live.advice.orders import Dispatcher
from transitjax.live.advice.rows import Row, advice_row, inputs_row, strip_rows
from transitjax.live.advice.troubles import line_row
from transitjax.live.feed.message import STALE_S, Message
from transitjax.live.tracking.forecast import Bus, expected_buses
from transitjax.live.tracking.silence import Silence
from transitjax.live.tracking.track import Told
from transitjax.live.tracking.tracker import Tracker
from transitjax.scenario.schema.description import Scenario
from transitjax.solvers.base import Status

FORMAT = 1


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
    buses: list[Row] = dataclasses.field(default_factory=list)
    """Where each bus is, for the page."""
    lines: list[Row] = dataclasses.field(default_factory=list)
    """What is wrong with each line that has buses, or lacks them."""
    vehicles: dict[str, Row] = dataclasses.field(default_factory=dict)
    """For those that are skipped, their labels, and any line that they name."""
    alerts: dict[str, str] = dataclasses.field(default_factory=dict)
    """By route."""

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
    """`take` every message in time order, and ask for `advice` after any of them. Advice once given is remembered."""

    def __init__(self, scenario: Scenario, controller: Controller, notice_s: float = NOTICE_S) -> None:
        self.scenario, self.room = scenario, ControlRoom(scenario, controller)
        self.tracker = Tracker(scenario, self.room.service, self.room.most_buses)
        self.dispatcher, self._silence = Dispatcher(scenario, notice_s, self.tracker.amendments), Silence(self.tracker)

    def take(self, message: Message) -> None:
        self.tracker.take(message)
        self._silence.look()

    def buses(self) -> list[list[Bus]]:
        return expected_buses(self.tracker, self.room.network.buses)

    def advice(self, clock: float = 0) -> Advice:
        """The notice counts from the message's time, or from the `clock` if the message was slow to come."""
        tracker, buses, now = self.tracker, self.buses(), max(self.tracker.now, clock)

        def settle(question: Question, arrival: float, answer: Answer) -> Told:
            return self.dispatcher.settle(buses[question.line][question.slot], question, arrival, answer, now)

        focus = self.dispatcher.focus(buses, now)
        questions = [question for each in focus for question in each.questions]
        orders = self.room.orders(buses, questions, settle, tracker.paces.slowness, tracker.now, tracker.origin)
        reasons = {vehicle: reason or "it has finished its trip" for vehicle, reason in tracker.reasons.items()}
        rows, inputs = [], {}
        focus.sort(key=lambda each: (each.bus.run.course.line, -each.stop, each.bus.arrivals[each.stop]))
        for each in focus:
            assert each.bus.track is not None
            vehicle = each.bus.track.report.vehicle
            if any(orders[question].basis.status == Status.FAILED for question in each.questions):
                reasons[vehicle] = "the controller found no usable order"
                continue
            head_start = [orders[question].head_start for question in each.questions if question.early]
            for question in each.questions:
                buses[question.line][question.slot].told[question.stop] = orders[question]
            if head_start:
                each.bus.told[each.stop] = each.bus.told[each.stop]._replace(head_start=head_start[0])
            del reasons[vehicle]
            rows.append(advice_row(tracker, each, self.dispatcher.left_of(each.bus, each.stop, now), now))
            inputs[vehicle] = inputs_row(each)
        skipped = [{"vehicle": vehicle, "reason": reason} for vehicle, reason in reasons.items()]
        places, silent = [strip_rows(tracker, on_line) for on_line in buses], self._silence.by_line
        return Advice(
            time=tracker.now,
            advice=rows,
            skipped=skipped,
            inputs=inputs,
            buses=[row for on_line in places for row in on_line],
            lines=[line_row(i, buses[i], own, silent=silent[i]) for i, own in enumerate(places) if own or silent[i]],
            vehicles={name: {"label": tracker.labels[name], "line": tracker.named_lines.get(name)} for name in reasons},
            alerts=self._silence.alerts,
        )
