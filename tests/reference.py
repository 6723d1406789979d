"""A plain Python simulator that moves one passenger at a time, to check the JAX one against.

It reads a `Scenario` and shares nothing else with the package: its own trips, schedule, random numbers and books.

    figures = simulate(scenario, Policy(even_headway()), seed=1)
    figures["waiting_s"], figures["visits"]
"""

import bisect
import functools
import heapq
import itertools
import math
import random
import statistics
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from tests.reference_plan import Plan, Published, choices, factor, service_time

COMPONENTS = ("riding", "dwell", "holding", "waiting", "transfer", "denied")


@dataclass
class Policy:
    """A holding rule, given (day, bus) as the bus arrives, returns (earliest departure, least hold)."""

    rule: Callable | None = None
    fastest: bool = False
    capped: bool = False


def schedule(slack_s=0.0):
    def rule(day, bus):
        return bus.trip.due_out[bus.stop] + slack_s * bus.stop, 0

    return rule


def timetable(day, bus):
    return bus.trip.due_out[bus.stop] if bus.line.spec.stops[bus.stop].timepoint else -math.inf, 0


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
    reached: float = 0.0
    rides: dict = field(default_factory=dict)
    """For this leg: where each acceptable call would set them down."""
    alights_at: int = -1
    denied_on: set = field(default_factory=set)
    """The legs on which a bus had no room for them."""
    seconds: dict = field(default_factory=lambda: dict.fromkeys(COMPONENTS, 0.0))

    def close(self, now, next_spell):
        self.seconds[self.spell] += now - self.since
        self.spell, self.since = next_spell, now


@dataclass(eq=False)
class Bus:
    line: "Route"
    trip: Published
    measured: bool
    previous_trip: "Bus | None" = None
    next_trip: "Bus | None" = None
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
    is_closed: bool = False

    @property
    def room(self):
        return 0 if self.is_closed else self.line.spec.capacity - len(self.through) - len(self.boarded)


class Route(Plan):
    """A line with its queues and the buses at each stop."""

    def __init__(self, scenario, spec):
        super().__init__(scenario, spec)
        count = len(spec.stops)
        self.published, self.buses = [], []
        self.queue = [[] for _ in range(count)]
        self.standing = [[] for _ in range(count)]
        self.last_arrival = [None] * count
        self.last_due = [-math.inf] * count
        self.headways = [[] for _ in range(count)]

    def edges(self, stop):
        """The published departures from a stop, after one a headway before the first."""
        due = sorted(trip.due_out[stop] for trip in self.published)
        return [due[0] - self.spec.headway_s, *due]

    def gap(self, trip, stop):
        edges = self.edges(stop)
        return trip.due_out[stop] - edges[bisect.bisect_left(edges, trip.due_out[stop], 1) - 1]


class Day:
    def __init__(self, scenario, policy, seed, spare_trips):
        self.scenario, self.policy, self.random = scenario, policy, random.Random(seed)
        self.routes = {spec.line: Route(scenario, spec) for spec in scenario.lines}
        self.periods = scenario.factors + scenario.disruptions
        self.events, self.tickets, self.now = [], itertools.count(), -math.inf
        self.passengers, self.trip_times, self.lateness, self.start_delays = [], [], [], []
        self.calls, self.holds, self.layovers = [], [], []
        self.visits, self.choices = 0, functools.cache(functools.partial(choices, scenario))
        margin = max(route.due_in[-1] + spare_trips * route.spec.headway_s for route in self.routes.values())
        self.dispatch(margin + max(flow.walk_s or 0 for flow in scenario.demand))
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

    def is_measured(self, trip):
        return self.scenario.start <= trip.planned < self.scenario.end

    def dispatch(self, margin):
        blocks = defaultdict(list)
        for route in self.routes.values():
            route.published = route.trips(margin)
            for trip in route.published:
                blocks[trip.block or id(trip)].append(Bus(route, trip, self.is_measured(trip)))
        for buses in blocks.values():
            buses.sort(key=lambda bus: bus.trip.planned)
            if self.random.random() >= buses[0].line.spec.absent_share:
                for bus, following in itertools.pairwise(buses):
                    bus.next_trip, following.previous_trip = following, bus
                for bus in buses:
                    bus.line.buses.append(bus)
                self.start(buses[0], -math.inf)

    def start(self, bus, free):
        spec = bus.line.spec
        self.send(bus, max(bus.trip.planned + self.random.gauss(0, spec.dispatch_sd_s), free + spec.min_layover_s))

    def generate(self, flow):
        """A Poisson process while the line runs, thinned where demand varies. A timed passenger is then moved."""
        route, stop = self.routes[flow.line], flow.origin - 1
        edges, planned = route.edges(stop), [trip.planned for trip in route.published]
        low, high = (edges[bisect.bisect_left(planned, time)] for time in (self.scenario.start, self.scenario.end))
        peak, time = math.prod(max(period.demand_factor, 1) for period in self.periods), edges[0]
        while flow.per_hour and (time := time + self.random.expovariate(peak * flow.per_hour / 3600)) < edges[-1]:
            if self.random.random() * peak < factor(self.periods, "demand_factor", flow.line, stop, time):
                came = time
                if self.random.random() < route.spec.timed_share:
                    aim = bisect.bisect(edges, time)
                    early = min(self.scenario.passengers.timed_early_s, edges[aim] - edges[aim - 1])
                    came = edges[aim] - early * self.random.random()
                self.passengers.append(Passenger(flow, came, measured=low < time <= high))
                self.at(came, self.reach_stop, self.passengers[-1])

    def reach_stop(self, passenger):
        flow, passenger.reached = passenger.flow, self.now
        leg = (
            (flow.to_line, flow.to_origin, flow.to_destination)
            if passenger.leg
            else (flow.line, flow.origin, flow.destination)
        )
        passenger.rides = self.choices(leg[0], leg[1] - 1, leg[2] - 1)
        standing = [bus for line, stop in passenger.rides for bus in self.routes[line].standing[stop]]
        for bus in sorted(standing, key=lambda bus: bus.arrived):
            if bus.room:
                bus.boarded.append(passenger)
                return
            bus.refused.append((passenger, passenger.leg))
        for line, stop in passenger.rides:
            self.routes[line].queue[stop].append(passenger)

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
            if bus.measured and (before := bus.previous_trip):
                self.layovers.append((route.spec, self.now - before.arrived))
        gap = None if bus.leader_arrival is None else self.now - bus.leader_arrival
        self.calls.append((bus, bus.stop, self.now, gap))
        last = bus.stop == len(route.spec.stops) - 1
        if bus.measured:
            if last or not bus.trip.given:
                self.lateness.append(self.now - bus.trip.due_in[bus.stop])
            if bus.leader_arrival is not None:
                route.headways[bus.stop].append(self.now - bus.leader_arrival)
            if last:
                self.trip_times.append(self.now - bus.dispatched)
                self.start_delays.append(bus.dispatched - bus.trip.planned)
        self.alight(bus)
        if last:
            if bus.next_trip:
                self.start(bus.next_trip, self.now)
            return
        queue = route.queue[bus.stop]
        self.random.shuffle(queue)
        bus.boarded = queue[: bus.room]
        for passenger in bus.boarded:
            for line, stop in passenger.rides:
                self.routes[line].queue[stop].remove(passenger)
        bus.refused = [(passenger, passenger.leg) for passenger in queue]
        route.standing[bus.stop].append(bus)
        bus.obeys = self.random.random() < self.scenario.control.compliance
        controlled = self.policy.rule and bus.obeys and route.spec.stops[bus.stop].control
        controlled = controlled or self.policy.rule is timetable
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
                self.at(self.now + (flow.walk_s or 0), self.reach_stop, passenger)
            else:
                passenger.close(self.now, "arrived")
        bus.alighted = len(riders) - len(bus.through)

    def service_end(self, bus):
        return bus.arrived + service_time(self.scenario.dwell, len(bus.boarded), bus.alighted)

    def finish_service(self, bus):
        end = self.service_end(bus)
        if end > self.now:
            self.at(end, self.finish_service, bus)
            return
        earliest, least = bus.order
        hold = max(earliest - self.now, least, 0)
        if self.policy.capped:
            hold = min(hold, self.scenario.control.max_hold_share * bus.line.spec.headway_s)
        bus.ready = self.now
        self.holds += [hold] * (bus.measured and hold > 0)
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
            passenger.alights_at = passenger.rides[route.spec.line, stop]
        if bus.measured and bus.trip.given:
            self.lateness.append(self.now - bus.trip.due_out[stop])
        for passenger, leg in bus.refused:
            passenger.denied_on.add(leg)
            # Some have since left on a bus that came later.
            if passenger.leg == leg and passenger.spell in ("waiting", "transfer"):
                passenger.close(self.now, "denied")
        self.send(bus, self.now + self.running_time(bus))

    def running_time(self, bus):
        link = bus.line.spec.stops[bus.stop]
        slowdown = factor(self.periods, "running_factor", bus.line.spec.line, bus.stop, self.now)
        mean, sd = link.run_mean_s * slowdown, link.run_sd_s * slowdown
        if self.policy.fastest and bus.obeys:
            mean = link.distance_m / (link.distance_m / mean + self.scenario.control.faster_kmh / 3.6)
        variance = math.log(1 + (sd / mean) ** 2)
        return self.random.lognormvariate(math.log(mean) - variance / 2, math.sqrt(variance))

    def predicted_followers(self, bus):
        """When the buses that have yet to reach this stop should, by the schedule from their last stop."""
        due = bus.line.due_in
        return sorted(
            self.expected_start(other) + due[bus.stop]
            if other.stop < 0
            else other.arrived + due[bus.stop] - due[other.stop]
            for other in bus.line.buses
            if other.stop < bus.stop
        )

    def expected_start(self, bus):
        before = bus.previous_trip
        if before is None or before.stop < 0:
            return bus.trip.planned
        free = before.arrived + before.line.due_in[-1] - before.line.due_in[before.stop]
        return max(bus.trip.planned, free + bus.line.spec.min_layover_s)

    def strand(self, passenger):
        """They wait until the stop's passengers stop being counted, and then a further headway."""
        flow = passenger.flow
        line, stop = (flow.to_line, flow.to_origin) if passenger.leg else (flow.line, flow.origin)
        route = self.routes[line]
        through = sum(trip.planned < self.scenario.end for trip in route.published)
        end = max(route.edges(stop - 1)[through], passenger.since, passenger.reached)
        passenger.close(end + route.spec.headway_s, "stranded")

    def excess_waits(self, names):
        for route in map(self.routes.get, names):
            for stop, gaps in enumerate(route.headways):
                if gaps:
                    planned = [route.gap(trip, stop) for trip in route.published[1:] if self.is_measured(trip)]
                    yield random_wait(gaps) - random_wait(planned)

    def at_shared_stops(self):
        """Over all the lines that leave a stop for the same next one: excess waits by stop, and each gap's size."""
        came, due, excess, sizes = defaultdict(list), defaultdict(list), [], []
        for bus, stop, time, _ in self.calls:
            came[tuple(each.stop for each in bus.line.spec.stops[stop : stop + 2])].append((time, bus.measured))
        for route in self.routes.values():
            for stop, link in enumerate(itertools.pairwise(each.stop for each in route.spec.stops)):
                due[link] += [(trip.due_out[stop], self.is_measured(trip), route.spec.line) for trip in route.published]
        for link, trips in due.items():
            gaps, planned = (
                [b[0] - a[0] for a, b in itertools.pairwise(sorted(x)) if b[1]] for x in (came[link], trips)
            )
            if len({line for _, measured, line in trips if measured}) > 1 and gaps:
                excess.append(random_wait(gaps) - random_wait(planned))
                sizes += [gap / statistics.fmean(planned) for gap in gaps]
        return {
            "shared_excess_wait_s": ratio(sum(excess), len(excess)),
            "shared_bunched_pct": 100 * ratio(sum(size < 0.25 for size in sizes), len(sizes)),
            "shared_big_gap_pct": 100 * ratio(sum(size > 2 for size in sizes), len(sizes)),
        }

    def of_lines(self, names):
        """The figures of the buses of some lines."""
        calls = [call for call in self.calls if call[0].measured and call[0].line.spec.line in names]
        sizes = [ratio(gap, bus.line.gap(bus.trip, stop)) for bus, stop, _, gap in calls if gap is not None]
        ends = [time - bus.dispatched for bus, stop, time, _ in calls if stop == len(bus.line.spec.stops) - 1]
        layovers = [(time, time < spec.min_layover_s + 0.1) for spec, time in self.layovers if spec.line in names]
        excess = list(self.excess_waits(names))
        return {
            "excess_wait_s": ratio(sum(excess), len(excess)),
            "bunched_pct": 100 * ratio(sum(size < 0.25 for size in sizes), len(sizes)),
            "big_gap_pct": 100 * ratio(sum(size > 2 for size in sizes), len(sizes)),
            "vehicle_hours": sum(ends) / 3600,
            "layover_s": ratio(sum(time for time, _ in layovers), len(layovers)),
            "short_layover_pct": 100 * ratio(sum(short for _, short in layovers), len(layovers)),
        }

    def figures(self, by_line=False):
        window = self.scenario.on_time
        people = [passenger for passenger in self.passengers if passenger.measured]
        stranded = [passenger for passenger in people if passenger.spell != "arrived"]
        ends = any(line.whole_service or line.absent_share for line in self.scenario.lines)
        assert ends or not stranded, "the buses ran out; raise spare_trips"
        for passenger in stranded:
            self.strand(passenger)
        total = {name: sum(passenger.seconds[name] for passenger in people) for name in COMPONENTS}
        each = {f"{name}_s": ratio(total[name], len(people)) for name in COMPONENTS}
        walking = ratio(sum(passenger.flow.extra_walk_s for passenger in people), len(people))
        weights = self.scenario.weights
        denied = sum(len(passenger.denied_on) for passenger in people)
        spreads = [statistics.pstdev(gaps) for route in self.routes.values() for gaps in route.headways if gaps[1:]]
        return {
            "passengers": len(people),
            **each,
            "walking_s": walking,
            "weighted_s": weights.walking * walking + sum(each[f"{n}_s"] * getattr(weights, n) for n in COMPONENTS),
            "denied_passengers": denied,
            "wait_per_transfer_s": ratio(total["transfer"], sum(passenger.leg for passenger in people)),
            "wait_per_denied_s": ratio(total["denied"], denied),
            "on_time_pct": 100 * statistics.fmean(-window.early_s <= late <= window.late_s for late in self.lateness),
            "trip_s": statistics.fmean(self.trip_times),
            "headway_sd_s": ratio(sum(spreads), len(spreads)),
            "start_delay_s": statistics.fmean(self.start_delays),
            "holds_per_trip": len(self.holds) / len(self.trip_times),
            "hold_s_per_trip": sum(self.holds) / len(self.trip_times),
            **self.of_lines(self.routes),
            **self.at_shared_stops(),
            **{(name, key): value for name in self.routes if by_line for key, value in self.of_lines([name]).items()},
            "stranded_passengers": len(stranded),
            "visits": self.visits,
        }


def random_wait(gaps):
    return ratio(sum(gap**2 for gap in gaps), 2 * sum(gaps))


def ratio(part, whole):
    return part / whole if whole else math.nan


def simulate(scenario, policy=None, seed=0, spare_trips=5, by_line=False):
    """One day's figures, named as in `compare --json`, and `visits`: the stop visits simulated, warm-up included."""
    return Day(scenario, policy or Policy(), seed, spare_trips).run().figures(by_line)


def replicate(scenario, policy=None, replications=10, seed=0, spare_trips=5, by_line=False):
    """Each figure as a list over independent days. `by_line` adds some under keys of a line and a name."""
    table = defaultdict(list)
    for replication in range(replications):
        for name, value in simulate(scenario, policy, f"{seed}/{replication}", spare_trips, by_line).items():
            table[name].append(value)
    return dict(table)
