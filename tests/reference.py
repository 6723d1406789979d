"""A plain Python simulator that moves one passenger at a time, to check the JAX one against.

It reads a `Scenario` and shares nothing else with the package: its own trips, schedule, random numbers and books.

    figures = simulate(scenario, Policy(even_headway()), seed=1)
    figures["waiting_s"], figures["visits"]
"""

import heapq
import itertools
import math
import random
import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

COMPONENTS = ("riding", "dwell", "holding", "waiting", "transfer", "denied")


@dataclass
class Policy:
    """A holding rule, given (day, bus) as the bus arrives, returns (earliest departure, least hold)."""

    rule: Callable | None = None
    fastest: bool = False
    capped: bool = False


def schedule(slack_s=0.0):
    def rule(day, bus):
        return bus.planned + bus.line.due_out[bus.stop] + slack_s * bus.stop, 0

    return rule


def even_headway(alpha=0.8):
    def rule(day, bus):
        leader, followers = bus.leader_arrival, day.predicted_followers(bus)
        if leader is None or not followers:
            return -math.inf, 0
        return min((leader + followers[0]) / 2, leader + alpha * bus.line.spec.headway_s), 0

    return rule


def forward_headway(alpha=0.4, slack_s=30.0):
    def rule(day, bus):
        if bus.leader_arrival is None:
            return -math.inf, slack_s
        b = bus.line.boarding_rate[bus.stop] * day.scenario.dwell.boarding_s
        return -math.inf, slack_s + (alpha + b) * (bus.line.spec.headway_s - (bus.arrived - bus.leader_arrival))

    return rule


@dataclass(eq=False)
class Passenger:
    flow: object
    since: float
    """When the spell that is now running began."""
    spell: str = "waiting"
    leg: int = 0
    measured: bool = False
    denied_on: set = field(default_factory=set)
    """The legs on which a bus had no room for them."""
    seconds: dict = field(default_factory=lambda: dict.fromkeys(COMPONENTS, 0.0))

    def close(self, now, next_spell):
        self.seconds[self.spell] += now - self.since
        self.spell, self.since = next_spell, now

    @property
    def alights_at(self):
        return (self.flow.to_destination if self.leg else self.flow.destination) - 1


@dataclass(eq=False)
class Bus:
    line: "Route"
    planned: float
    measured: bool
    stop: int = -1
    """The stop it last reached."""
    arrived: float = 0.0
    dispatched: float = 0.0
    leader_arrival: float | None = None
    through: list = field(default_factory=list)
    boarded: list = field(default_factory=list)
    refused: list = field(default_factory=list)
    alighted: int = 0
    ready: float | None = None
    """When service ended; None while it goes on."""
    released: float | None = None
    """When its hold ended; None until then."""
    order: tuple = (-math.inf, 0)
    obeys: bool = True

    @property
    def room(self):
        return self.line.spec.capacity - len(self.through) - len(self.boarded)


class Route:
    """A line with its schedule, queues and the buses at each stop."""

    def __init__(self, scenario, spec):
        self.spec, count = spec, len(spec.stops)
        self.boarding_rate, alighting_rate = [0.0] * count, [0.0] * count
        for flow in scenario.demand:
            legs = [(flow.line, flow.origin, flow.destination), (flow.to_line, flow.to_origin, flow.to_destination)]
            for line, origin, destination in legs:
                if line == spec.line:
                    self.boarding_rate[origin - 1] += flow.per_hour / 3600
                    alighting_rate[destination - 1] += flow.per_hour / 3600
        self.due_in, self.due_out, clock = [], [], 0.0
        for stop, on, off in zip(spec.stops, self.boarding_rate, alighting_rate, strict=True):
            self.due_in.append(clock)
            clock += service_time(scenario.dwell, on * spec.headway_s, off * spec.headway_s)
            self.due_out.append(clock)
            clock += stop.run_mean_s or 0
        self.buses = []
        self.queue = [[] for _ in range(count)]
        self.standing = [[] for _ in range(count)]
        self.last_arrival = [None] * count
        self.last_due = [-math.inf] * count
        self.headways = [[] for _ in range(count)]

    def starts(self, scenario, margin):
        """Planned starts from `margin` before the window to `margin` after it."""
        headway, first, last = self.spec.headway_s, scenario.start - margin, scenario.end + margin
        listed = sorted(trip.departure for trip in self.spec.trips)
        if not listed:
            origin = scenario.start + self.spec.offset_s
            steps = range(math.floor((first - origin) / headway), math.ceil((last - origin) / headway))
            return [origin + step * headway for step in steps]
        earlier = [listed[0] - step * headway for step in range(1, int((listed[0] - first) / headway) + 1)]
        later = [listed[-1] + step * headway for step in range(1, int((last - listed[-1]) / headway) + 1)]
        return sorted(listed + [start for start in earlier + later if not scenario.start <= start < scenario.end])


def service_time(dwell, boarders, alighters):
    on, off = boarders * dwell.boarding_s, alighters * dwell.alighting_s
    return dwell.door_s + (on + off if dwell.doors == "shared" else max(on, off))


class Day:
    def __init__(self, scenario, policy, seed, spare_trips):
        self.scenario, self.policy, self.random = scenario, policy, random.Random(seed)
        self.routes = {spec.line: Route(scenario, spec) for spec in scenario.lines}
        self.periods = scenario.factors + scenario.disruptions
        self.events, self.tickets, self.now = [], itertools.count(), -math.inf
        self.passengers, self.trip_times, self.lateness, self.visits = [], [], [], 0
        margin = max(route.due_in[-1] + spare_trips * route.spec.headway_s for route in self.routes.values())
        margin += max(flow.walk_s or 0 for flow in scenario.demand)
        for route in self.routes.values():
            self.dispatch(route, margin)
        for flow in scenario.demand:
            self.generate(flow)

    def at(self, time, action, *arguments):
        # At one instant, passengers reach a stop before a bus leaves it.
        rank = action in (self.finish_service, self.release)
        heapq.heappush(self.events, (time, rank, next(self.tickets), action, arguments))

    def run(self):
        while self.events:
            self.now, _, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
        return self

    def factor(self, name, line, stop, time):
        return math.prod(
            getattr(period, name)
            for period in self.periods
            if period.start <= time < period.end
            and period.line in (None, line)
            and (period.first_stop or 1) <= stop + 1 <= (period.last_stop or math.inf)
        )

    def dispatch(self, route, margin):
        for planned in route.starts(self.scenario, margin):
            bus = Bus(route, planned, self.scenario.start <= planned < self.scenario.end)
            route.buses.append(bus)
            self.send(bus, planned + self.random.gauss(0, route.spec.dispatch_sd_s))

    def generate(self, flow):
        """A Poisson process for as long as buses pass the origin, thinned where demand varies."""
        route, stop = self.routes[flow.line], flow.origin - 1
        peak = math.prod(max(period.demand_factor, 1) for period in self.periods)
        time = route.buses[0].planned + route.due_in[stop] - route.spec.headway_s
        end = route.buses[-1].planned + route.due_out[stop]
        while flow.per_hour and (time := time + self.random.expovariate(peak * flow.per_hour / 3600)) < end:
            if not self.periods or self.random.random() * peak < self.factor("demand_factor", flow.line, stop, time):
                self.passengers.append(Passenger(flow, time))
                self.at(time, self.reach_stop, self.passengers[-1], route, stop)

    def reach_stop(self, passenger, route, stop):
        for bus in route.standing[stop]:
            if bus.room:
                bus.boarded.append(passenger)
                return
            bus.refused.append((passenger, passenger.leg))
        route.queue[stop].append(passenger)

    def send(self, bus, arrival):
        route, stop = bus.line, bus.stop + 1
        if stop > 0 and not route.spec.overtaking:
            arrival = route.last_due[stop] = max(arrival, route.last_due[stop])
        self.at(arrival, self.arrive, bus)

    def arrive(self, bus):
        route, self.visits = bus.line, self.visits + 1
        bus.stop, bus.arrived, bus.ready, bus.released = bus.stop + 1, self.now, None, None
        bus.leader_arrival, route.last_arrival[bus.stop] = route.last_arrival[bus.stop], self.now
        if bus.stop == 0:
            bus.dispatched = self.now
        if bus.measured:
            self.lateness.append(self.now - bus.planned - route.due_in[bus.stop])
            if bus.leader_arrival is not None:
                route.headways[bus.stop].append(self.now - bus.leader_arrival)
        self.alight(bus)
        if bus.stop == len(route.spec.stops) - 1:
            if bus.measured:
                self.trip_times.append(self.now - bus.dispatched)
            return
        queue = route.queue[bus.stop]
        self.random.shuffle(queue)
        bus.boarded, queue[:] = queue[: bus.room], queue[bus.room :]
        bus.refused = [(passenger, passenger.leg) for passenger in queue]
        route.standing[bus.stop].append(bus)
        bus.obeys = self.random.random() < self.scenario.control.compliance
        controlled = self.policy.rule and bus.obeys and route.spec.stops[bus.stop].control
        bus.order = self.policy.rule(self, bus) if controlled else (-math.inf, 0)
        self.at(self.now, self.finish_service, bus)

    def alight(self, bus):
        riders, bus.through, bus.boarded = bus.through + bus.boarded, [], []
        for passenger in riders:
            flow = passenger.flow
            if passenger.alights_at != bus.stop:
                passenger.close(self.now, "dwell")
                bus.through.append(passenger)
            elif passenger.leg == 0 and flow.to_line is not None:
                passenger.close(self.now, "transfer")
                passenger.leg = 1
                onward = self.routes[flow.to_line]
                self.at(self.now + (flow.walk_s or 0), self.reach_stop, passenger, onward, flow.to_origin - 1)
            else:
                passenger.close(self.now, "arrived")
        bus.alighted = len(riders) - len(bus.through)

    def finish_service(self, bus):
        end = bus.arrived + service_time(self.scenario.dwell, len(bus.boarded), bus.alighted)
        if end > self.now:
            self.at(end, self.finish_service, bus)
            return
        earliest, least = bus.order
        hold = max(earliest - self.now, least, 0)
        if self.policy.capped:
            hold = min(hold, self.scenario.control.max_hold_share * bus.line.spec.headway_s)
        bus.ready = self.now
        self.at(self.now + hold, self.release, bus)

    def release(self, bus):
        bus.released = self.now
        standing = bus.line.standing[bus.stop]
        if bus.line.spec.overtaking:
            self.depart(bus)
        else:
            while standing and standing[0].released is not None:
                self.depart(standing[0])

    def depart(self, bus):
        route, stop = bus.line, bus.stop
        route.standing[stop].remove(bus)
        for passenger in bus.through:
            passenger.close(bus.ready, "holding")
            passenger.close(bus.released, "dwell")
            passenger.close(self.now, "riding")
        for passenger in bus.boarded:
            passenger.close(self.now, "riding")
            passenger.measured |= bus.measured and passenger.leg == 0
        for passenger, leg in bus.refused:
            passenger.denied_on.add(leg)
            # Some have since left on a bus that came later.
            if passenger.leg == leg and passenger.spell in ("waiting", "transfer"):
                passenger.close(self.now, "denied")
        self.send(bus, self.now + self.running_time(bus))

    def running_time(self, bus):
        link = bus.line.spec.stops[bus.stop]
        factor = self.factor("running_factor", bus.line.spec.line, bus.stop, self.now)
        mean, sd = link.run_mean_s * factor, link.run_sd_s * factor
        if self.policy.fastest and bus.obeys:
            mean = link.distance_m / (link.distance_m / mean + self.scenario.control.faster_kmh / 3.6)
        variance = math.log(1 + (sd / mean) ** 2)
        return self.random.lognormvariate(math.log(mean) - variance / 2, math.sqrt(variance))

    def predicted_followers(self, bus):
        """When the buses that have yet to reach this stop should, by the schedule from their last stop."""
        due = bus.line.due_in
        return sorted(
            other.planned + due[bus.stop] if other.stop < 0 else other.arrived + due[bus.stop] - due[other.stop]
            for other in bus.line.buses
            if other.stop < bus.stop
        )

    def figures(self):
        people = [passenger for passenger in self.passengers if passenger.measured]
        assert all(passenger.spell == "arrived" for passenger in people), "the buses ran out; raise spare_trips"
        total = {name: sum(passenger.seconds[name] for passenger in people) for name in COMPONENTS}
        each = {f"{name}_s": ratio(total[name], len(people)) for name in COMPONENTS}
        denied = sum(len(passenger.denied_on) for passenger in people)
        spreads = [statistics.pstdev(gaps) for route in self.routes.values() for gaps in route.headways if gaps[1:]]
        return {
            "passengers": len(people),
            **each,
            "weighted_s": sum(each[f"{name}_s"] * getattr(self.scenario.weights, name) for name in COMPONENTS),
            "denied_passengers": denied,
            "wait_per_transfer_s": ratio(total["transfer"], sum(passenger.leg for passenger in people)),
            "wait_per_denied_s": ratio(total["denied"], denied),
            "on_time_pct": 100 * statistics.fmean(-60 <= late <= 180 for late in self.lateness),
            "trip_s": statistics.fmean(self.trip_times),
            "headway_sd_s": ratio(sum(spreads), len(spreads)),
            "visits": self.visits,
        }


def ratio(part, whole):
    return part / whole if whole else math.nan


def simulate(scenario, policy=None, seed=0, spare_trips=5):
    """One day's figures, named as in `compare --json`, and `visits`: the stop visits simulated, warm-up included."""
    return Day(scenario, policy or Policy(), seed, spare_trips).run().figures()


def replicate(scenario, policy=None, replications=10, seed=0, spare_trips=5):
    """Each figure as a list over independent days."""
    table = defaultdict(list)
    for replication in range(replications):
        for name, value in simulate(scenario, policy, f"{seed}/{replication}", spare_trips).items():
            table[name].append(value)
    return dict(table)
