"""Which stop a driver can still be told of, and whether an order that has been shown should change."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from transitjax.live.advice.agenda import Question
from transitjax.live.advice.control_room import Answer
from transitjax.live.feed.timetable import Run
from transitjax.live.tracking.amendments import Amendments
from transitjax.live.tracking.assignment import LONGEST_LAYOVER_S
from transitjax.live.tracking.forecast import Bus
from transitjax.live.tracking.track import Told
from transitjax.scenario.schema.description import Scenario

# The cost of a wrong departure goes with the square of its share of the headway. Within this share, or twice the
# shortest hold, an order stands.
_TOLERANCE = 0.03
# A hold can wait to be shown until this long before the driver must be told. The time beyond is the doubt about it.
_NEAR_S = 90
_SPEED_TOLERANCE_KMH = 1.0


class Focus(NamedTuple):
    """What a vehicle's row is about."""

    bus: Bus
    stop: int
    speed_bus: Bus
    speed_stop: int
    """From which its speed order holds."""
    questions: list[Question]


def order_id(run: Run, stop: int) -> str:
    """It is the same at every message and after a restart, and whichever vehicle runs the trip."""
    return f"{run.course.line}-{round(run.planned)}-{stop + 1}"


class Dispatcher:
    def __init__(self, scenario: Scenario, notice_s: float, amendments: Amendments) -> None:
        self._scenario, self._limits, self._notice_s = scenario, scenario.control, notice_s
        self._amendments = amendments
        self.declined: Collection[str] = ()
        """The ids of the orders that a person has declined."""
        self.given: Mapping[str, Any] = {}
        """By id, the holds that drivers have been given, with `hold_s` and `depart_at`. They outlast a restart."""
        self._shortest = max(scenario.control.min_hold_s, 1)
        self.orders_speed = scenario.control.slower_kmh > 0 or scenario.control.faster_kmh > 0

    def focus(self, buses: list[list[Bus]], now: float) -> list[Focus]:
        """For each vehicle that is to be advised."""
        trips: dict[int, dict[bool, tuple[int, Bus]]] = {}
        for on_line in buses:
            for slot, bus in enumerate(on_line):
                if bus.advised:
                    trips.setdefault(id(bus.track), {})[bus.aboard] = slot, bus
        found = (self._focus(own.get(True), own.get(False), now) for own in trips.values())
        return [each for each in found if each]

    def _focus(self, current: tuple[int, Bus] | None, following: tuple[int, Bus] | None, now: float) -> Focus | None:
        """The first control stop in time. Past its last, the start of its next trip, or else just its next stop."""
        if following and following[1].run.start - now > LONGEST_LAYOVER_S:
            following = None
        if current is None:
            return following and self._at_start(*following, now)
        slot, bus = current
        assert bus.track is not None
        if not bus.track.started:
            return self._at_start(slot, bus, now)
        course, ahead = bus.run.course, bus.track.stop
        stops = self._scenario.lines[course.line].stops
        while ahead < course.last and not self._in_time(bus, ahead, now):
            if self.left_of(bus, ahead, now):
                return Focus(bus, ahead, bus, ahead, [])
            ahead += 1
        served = [stop for stop in range(ahead, course.last) if stop not in bus.skipped]
        controls = [stop for stop in served if stops[stop].control and self._limits.max_hold_share]
        # A driver waits for the published time even where no hold may be ordered.
        controls = controls or [stop for stop in served if stops[stop].timepoint]
        # A hold that a response has ordered comes before any stop on the way to it.
        control = next(iter([stop for stop in self._amendments.held_stops(bus.run) if stop >= ahead] or controls), None)
        driven = []
        if self.orders_speed and ahead not in (control, course.last):
            driven = [self._question(slot, bus, ahead)._replace(speed_only=True)]
        if control is not None:
            return Focus(bus, control, bus, ahead if driven else control, [*driven, self._question(slot, bus, control)])
        if following:
            start = self._at_start(*following, now)
            return Focus(start.bus, start.stop, bus, ahead, driven + start.questions) if driven else start
        return Focus(bus, ahead, bus, ahead, [self._question(slot, bus, ahead)._replace(speed_only=True)])

    def _at_start(self, slot: int, bus: Bus, now: float) -> Focus:
        first, soonest, questions = bus.run.course.first, now + self._notice_s, []
        told = bus.told.get(first)
        if told is None or max(told.depart_at * bool(told.hold), bus.times[2 * first]) >= soonest:
            room = min(self._limits.early_start_s, bus.run.start - max(bus.free, soonest))
            if first == 0 and room >= self._shortest and (not bus.aboard or bus.times[0] >= soonest):
                questions.append(Question(bus.run.course.line, slot, 0, early=room))
            questions.append(self._question(slot, bus, first))
        return Focus(bus, first, bus, first, questions)

    def _question(self, slot: int, bus: Bus, stop: int) -> Question:
        held = sum(told.hold for each, told in bus.told.items() if each < stop)
        return Question(bus.run.course.line, slot, stop, held)

    def _in_time(self, bus: Bus, stop: int, now: float) -> bool:
        """Before it gets there. A bus that stands there can be told for as long as it is expected to stay."""
        assert bus.track is not None
        time = bus.times[2 * stop]
        if stop == bus.track.stop and bus.track.standing and not bus.track.moving:
            waits = self._scenario.lines[bus.track.line].stops[stop].timepoint
            time = max(bus.times[2 * stop + 1], bus.run.due(stop) * waits)
        return bool(time >= now + self._notice_s)

    def left_of(self, bus: Bus, stop: int, now: float) -> float:
        """Of the hold that was ordered. Nothing, once that is less than the shortest."""
        if (told := bus.told.get(stop)) is None or stop in bus.skipped:
            return 0.0
        left = min(told.hold, told.depart_at - max(now, bus.times[2 * stop]))
        return float(left) if left >= self._shortest - 0.01 else 0.0

    def settle(self, bus: Bus, question: Question, arrival: float, answer: Answer, now: float) -> Told:
        """The order that stands after the controller's answer."""
        old, hold, speed = bus.told.get(question.stop), answer.hold, answer.speed_change
        tolerance = max(2 * self._limits.min_hold_s, _TOLERANCE * bus.run.headway)
        # A vehicle's first advice is the controller's own answer, since it may be the only one asked for.
        doubt = max(arrival - now - self._notice_s - _NEAR_S, 0) if bus.track and bus.track.told else 0
        if old and abs(speed - old.speed_change) <= _SPEED_TOLERANCE_KMH:
            speed = old.speed_change
        stretch, ready = answer.usual_speed / (answer.usual_speed + speed), arrival + answer.service
        told = Told(0.0, ready, answer.service, speed, stretch, old.head_start if old else 0.0, answer)
        if order_id(bus.run, question.stop) in self.declined:
            return told._replace(head_start=0.0, depart_at=ready + answer.hold * answer.waits)
        if question.early:
            stands = old is not None and abs(answer.head_start - old.head_start) <= tolerance
            return told._replace(head_start=min(told.head_start, question.early) if stands else answer.head_start)
        if question.speed_only or question.stop in bus.skipped:
            return told
        if ordered := self._amendments.hold_at(bus.run, question.stop):
            # A response to an incident is not bound by the limits on a controller's holds.
            return told._replace(hold=ordered, depart_at=ready + ordered, basis=answer._replace(longest=ordered))
        if old is None and (given := self.given.get(order_id(bus.run, question.stop))):
            old = told._replace(hold=given["hold_s"], depart_at=given["depart_at"])
        if old and old.hold:
            hold, leave = _standing(old, arrival, answer, tolerance, doubt)
            # It is too late to send a bus sooner than the driver can be told.
            leave = max(leave, min(old.depart_at, now + self._notice_s))
        else:
            # "No hold" stands too. Far ahead, a hold must be of a size, and for a cause, that will last.
            large = hold >= min(max(tolerance * bool(old), doubt / 2), 0.9 * answer.longest)
            cause = max((answer.gap_behind - answer.gap_ahead) / 2, bus.run.due(question.stop) - ready, hold)
            hold *= large and cause >= doubt
            leave = ready + hold
        if hold > answer.longest:
            hold, leave = answer.longest, ready + answer.longest
        if hold >= self._shortest - 0.01:
            return told._replace(hold=hold, depart_at=leave)
        return told._replace(depart_at=ready + answer.hold * answer.waits)


def _standing(old: Told, arrival: float, answer: Answer, tolerance: float, doubt: float) -> tuple[float, float]:
    """A hold and its end. When the bus is sooner or later than was forecast, only one of the two can stand."""
    ready, wanted = arrival + answer.service, answer.hold
    until_end = old.depart_at - ready
    by_hold, by_end = abs(old.hold - wanted), abs(until_end - wanted)
    if min(by_hold, by_end) > tolerance + doubt / 2 or (answer.waits and wanted and by_end > 1):
        return wanted, ready + wanted
    if -min(answer.service, tolerance) <= until_end - old.hold <= tolerance:
        return old.hold, old.depart_at
    if by_end < by_hold and until_end > tolerance / 2:
        return until_end, old.depart_at
    return old.hold, ready + old.hold
