"""Incidents and responses, in the reference simulator that moves one passenger at a time.

Orders are known from the start of the day. A trip is named by its line and its departure, and stops count from 0.
"""

import dataclasses
import math
from collections import defaultdict
from dataclasses import dataclass, field

from tests.reference import Bus, Day, Policy


@dataclass
class Added:
    """A trip from some stop, for a standby or for a bus that `turns`: (trip, its last stop, seconds to turn)."""

    line: str
    first_stop: int
    time: float
    turns: tuple | None = None
    instead_of: tuple | None = None
    goes_on_to: tuple | None = None


@dataclass
class Orders:
    later: dict = field(default_factory=dict)
    """By trip, the seconds by which it starts later."""
    held: dict = field(default_factory=dict)
    """By trip, a stop and the seconds."""
    closed: dict = field(default_factory=dict)
    """By trip, where it stops taking passengers on, where it begins again, and whether it skips the stops between."""
    added: list = field(default_factory=list)


class UpsetDay(Day):
    def __init__(self, scenario, policy, seed, spare_trips, orders):
        self.orders, self.first_trips, self.put_off = orders, [], 0
        self.cancelled, self.breaks_at, self.last_stop, self.turning = set(), {}, {}, {}
        self.closed, self.held, self.added, self.hold_ended = {}, {}, {}, {}
        self.hours = 0.0
        super().__init__(scenario, policy, seed, spare_trips)

    def bus(self, line, departure):
        return next(bus for bus in self.routes[line].buses if abs(bus.trip.planned - departure) < 1)

    def dispatch(self, margin):
        super().dispatch(margin)
        first_trips, self.first_trips = self.first_trips, None
        for incident in self.scenario.incidents:
            if incident.kind == "cancellation":
                self.cancelled.add(self.bus(incident.line, incident.departure))
            elif incident.kind == "breakdown":
                bus = self.bus(incident.line, incident.departure)
                while bus.previous_trip:
                    bus = bus.previous_trip
                self.breaks_at |= dict.fromkeys(rest_of_block(bus), incident.start)
        self.closed = {self.bus(*trip): order for trip, order in self.orders.closed.items()}
        self.held = {self.bus(*trip): order for trip, order in self.orders.held.items()}
        first_trips += filter(None, map(self.add, self.orders.added))
        shifts = {self.bus(*trip): seconds for trip, seconds in self.orders.later.items()}
        for bus, seconds in (shifts | {bus: seconds for bus, (_, seconds) in self.held.items()}).items():
            first = self.held.get(bus, (0,))[0]
            due_out = [time + seconds * (stop >= first) for stop, time in enumerate(bus.trip.due_out)]
            bus.trip = dataclasses.replace(bus.trip, planned=bus.trip.planned + shifts.get(bus, 0), due_out=due_out)
        for bus in first_trips:
            self.start(bus, -math.inf)

    def add(self, order):
        """Returns the trip if a standby runs it."""
        route = self.routes[order.line]
        usual = route.publish(0)
        bus = Bus(route, route.publish(order.time - usual.due_in[order.first_stop]), False, stop=order.first_stop - 1)
        self.added[bus] = order.time
        for trip in filter(None, (order.instead_of, order.goes_on_to)):
            if before := self.bus(*trip).previous_trip:
                before.next_trip = None
        if order.goes_on_to:
            bus.next_trip = self.bus(*order.goes_on_to)
            bus.next_trip.previous_trip = bus
            for each in rest_of_block(bus.next_trip) if not order.turns else ():
                self.breaks_at.pop(each, None)
        if not order.turns:
            return bus
        turned = self.bus(*order.turns[0])
        turned.next_trip, self.last_stop[turned], self.turning[bus] = bus, *order.turns[1:]
        return None

    def start(self, bus, free):
        if self.first_trips is not None:
            self.first_trips.append(bus)
        elif bus in self.added:
            self.send(bus, max(self.added[bus], free + self.turning.get(bus, 0)))
        elif bus not in self.cancelled:
            super().start(bus, free)
        elif bus.next_trip:
            empty = sum(stop.run_mean_s or 0 for stop in bus.line.spec.stops)
            self.start(bus.next_trip, max(bus.trip.planned, free + bus.line.spec.min_layover_s) + empty)

    def arrive(self, bus):
        stop, route = bus.stop + 1, bus.line
        is_broken = self.now >= self.breaks_at.get(bus, math.inf)
        if is_broken and stop == 0:
            return
        if stop < len(route.spec.stops) - 1 and (is_broken or stop >= self.last_stop.get(bus, math.inf)):
            bus.stop, bus.arrived, route.last_arrival[stop] = stop, self.now, self.now
            self.trip_times += [self.now - bus.dispatched] * bus.measured
            self.hours += (self.now - bus.dispatched) / 3600 * bus.measured
            self.alight(bus)
            self.put_off_until(bus, math.inf)
            if bus.next_trip and not is_broken:
                self.start(bus.next_trip, self.now)
            return
        first, reopens, skips = self.closed.get(bus, (0, 0, False))
        bus.is_closed = first <= stop < reopens
        super().arrive(bus)
        if bus.is_closed:
            bus.order = (-math.inf, 0)
            if skips and stop == first:
                self.put_off_until(bus, reopens)
        elif self.held.get(bus, (None,))[0] == stop:
            bus.order = (-math.inf, self.held[bus][1])
        if stop == len(route.spec.stops) - 1:
            self.hours += (self.now - bus.dispatched) / 3600 * bus.measured

    def put_off_until(self, bus, served):
        leaving = [passenger for passenger in bus.through if passenger.alights_at < served]
        bus.through = [passenger for passenger in bus.through if passenger not in leaving]
        bus.alighted += len(leaving)
        for passenger in leaving:
            self.put_off += passenger.measured
            passenger.close(self.now, "transfer")
            passenger.rides = self.choices(bus.line.spec.line, bus.stop, passenger.alights_at)
            for line, stop in passenger.rides:
                self.routes[line].queue[stop].append(passenger)

    def service_end(self, bus):
        first, reopens, skips = self.closed.get(bus, (0, 0, False))
        if skips and first < bus.stop < reopens:
            return bus.arrived
        return super().service_end(bus)

    def release(self, bus):
        self.hold_ended.setdefault((bus, bus.stop), self.now)
        for each in self.scenario.incidents:
            if (each.line, each.sequence) == (bus.line.spec.line, bus.stop + 1) and each.start <= self.now < each.end:
                return self.at(each.end, self.release, bus)
        return super().release(bus)

    def depart(self, bus):
        bus.released = self.hold_ended[bus, bus.stop]
        if bus.is_closed:
            bus.refused = []
        super().depart(bus)

    def expected_start(self, bus):
        return math.inf if bus in self.cancelled or bus in self.breaks_at else super().expected_start(bus)


def rest_of_block(bus):
    while bus:
        yield bus
        bus = bus.next_trip


def replicate(scenario, policy=None, orders=None, *, days, spare_trips=8):
    """As `reference.replicate`, with `put_off` too. `vehicle_hours` includes the trips that are cut short."""
    table = defaultdict(list)
    for number in range(days):
        day = UpsetDay(scenario, policy or Policy(), f"0/{number}", spare_trips, orders or Orders()).run()
        for name, value in (day.figures() | {"put_off": day.put_off, "vehicle_hours": day.hours}).items():
            table[name].append(value)
    return dict(table)
