"""What a controller is shown when a bus enters a stop. Nothing in it depends on the future."""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.control.estimate.history import History, SeenBuses, SeenStops
from transitjax.numerics.smooth import positive
from transitjax.numerics.table import NEVER, NOWHERE, as_index, smallest, take
from transitjax.passengers.crowd import Crowd
from transitjax.passengers.queues import Queue
from transitjax.passengers.timing import speed_range
from transitjax.passengers.visit import Visit
from transitjax.scenario.arrays.network import DueRow, NetworkArrays, StopRow


class ForecastBuses(NamedTuple):
    """[..., bus]: a line's slots. An empty one arrives NEVER."""

    next_stop: Array
    arrival: Array
    """Forecast, at the next stop."""
    offset: Array
    """The usual time from the start to the next stop."""
    trip: Array
    next_start: Array
    """Forecast, of the trip that will take the slot next."""


class Observation(eqx.Module):
    """Times are seconds after the scenario's start; lines and stops are numbered from 0."""

    network: NetworkArrays
    """Historical means. It knows the factors by time of day, but no disruption."""
    now: Array
    visit: Visit
    """The bus to be given an order. Its arrival is `now`, or a forecast when it is asked ahead."""
    _history: History

    @classmethod
    def of(cls, network: NetworkArrays, now: Array, visit: Visit, history: History) -> Self:
        return cls(network, now, visit, history.as_of(network.seen_by(now)))

    @property
    def line(self) -> Array:
        return self.visit.line

    @property
    def stop(self) -> Array:
        return self.visit.stop

    @property
    def arrival(self) -> Array:
        return self.visit.arrival

    @property
    def here(self) -> StopRow:
        return self.network.stops[self.line, self.stop]

    @property
    def planned_start(self) -> Array:
        return self.network.trips[self.line, self.visit.trip].planned

    @property
    def planned_headway(self) -> Array:
        return self.network.trips[self.line, self.visit.trip].headway

    @property
    def _due(self) -> DueRow:
        return self.network.due_at(self.line, self.visit.trip, self.stop)

    @property
    def published_departure(self) -> Array:
        return self.planned_start + self._due.departure

    @property
    def at_timepoint(self) -> Array:
        return self.here.timepoint > 0

    @property
    def lateness(self) -> Array:
        """Against the published departure, less the usual dwell."""
        return self.arrival - self.planned_start - self._due.arrival

    @property
    def max_hold(self) -> Array:
        """Here, and within what is left of the trip's budget."""
        return jnp.minimum(self.here.max_hold, self.hold_left)

    @property
    def hold_left(self) -> Array:
        return positive(self.network.limits.max_trip_hold - self.visit.held)

    @property
    def min_hold(self) -> Array:
        return self.network.limits.min_hold

    @property
    def early_start(self) -> Array:
        """Above zero, the trip has not begun, and a hold down to minus this sends it early."""
        return jnp.asarray(self.visit.early, float)

    @property
    def usual_departure(self) -> Array:
        return self.arrival + self.here.departure - self.here.arrival

    @property
    def layover_left(self) -> Array:
        """The delay that the vehicle can still take and start its next trip on time. NEVER if it has none."""
        if self.network.blocks is None:
            return jnp.asarray(NEVER)
        block, last = self.network.blocks[self.line, self.visit.trip], as_index(self.here.last_stop)
        end = self.arrival + self.here.to_end + self.slowed_between(self.line, self.stop, last)
        return jnp.where(block.next_line < NOWHERE, block.next_planned - block.layover - end, NEVER)

    def slowed_between(self, line: Array, start: Array, end: Array) -> Array:
        """What the factors of this time of day add to the usual time from arrival at one stop to arrival at another."""
        return self.network.slowed_at(line, end, self.now) - self.network.slowed_at(line, start, self.now)

    @property
    def speed_range(self) -> tuple[Array, Array]:
        """The least and the greatest change of speed allowed on the next link, in km/h."""
        return speed_range(self.here, self.network.factors_at(self.line, self.stop, self.now)[1])

    @property
    def arrival_rate(self) -> Array:
        """Passengers per second at this stop, transfers included."""
        return (self.here.rate + self.here.transfer_rate) * self.network.factors_at(self.line, self.stop, self.now)[0]

    @property
    def load(self) -> Array:
        """The estimated number on board on arrival."""
        return jnp.where(self.stop > 0, take(self.crowd.loads, (self.line, self.visit.bus)), 0)

    @property
    def crowd(self) -> Crowd:
        """Estimated loads, queues and transfers over the whole network."""
        return self._history.crowd

    @property
    def has_leader(self) -> Array:
        return self.last_arrival(self.line, self.stop) > -NEVER / 2

    @property
    def leader_arrival(self) -> Array:
        """Of the last bus to reach this stop. The day's first bus is shown one a planned headway ahead."""
        seen = self.last_arrival(self.line, self.stop)
        return jnp.where(self.has_leader, seen, self.arrival - self.planned_headway)

    @property
    def leader_departure(self) -> Array:
        """A forecast while the leader still stands here."""
        usual = self.leader_arrival + self.here.departure - self.here.arrival
        return jnp.where(self.has_leader, self.last_departure(self.line, self.stop), usual)

    @property
    def leader_lateness(self) -> Array:
        return jnp.where(self.has_leader, self._seen_stops(self.line, self.stop).lateness, self.lateness)

    def follower_arrivals(self, count: int = 1) -> Float[Array, " count"]:
        """When the next buses will reach this stop, from their last stop and the usual times (eq. 27).

        Factors count, and trips that have not started, as late as their vehicles make them. Where there are no more,
        a planned headway is added.
        """
        seen = self._seen(self.line)
        behind = (seen.next_stop <= self.stop) & (jnp.arange(self.network.buses) != self.visit.bus)
        slowed = self.slowed_between(self.line, jnp.where(behind, seen.next_stop - 1, 0), self.stop)
        starts, _ = smallest(jnp.where(behind, seen.start, seen.next_start) + slowed, count)
        arrivals = [self.arrival]
        for start in starts:
            forecast = jnp.maximum(start + self.here.arrival, self.arrival)
            arrivals.append(jnp.where(start < NEVER / 2, forecast, arrivals[-1] + self.here.headway))
        return jnp.stack(arrivals[1:])

    @property
    def seen_by(self) -> Array:
        """What other buses have done since this time is not yet known."""
        return self.network.seen_by(self.now)

    def _seen(self, line: Array) -> SeenBuses:
        seen = SeenBuses(*(take(field, line) for field in self._history.buses))
        if self._history.starts is None:
            return seen
        start, next_start = (self.expected_start(line[..., None], seen.trip + i * self.network.buses) for i in (0, 1))
        return seen._replace(start=jnp.where(seen.next_stop > 0, seen.start, start), next_start=next_start)

    def _seen_stops(self, line: Array, stop: Array) -> SeenStops:
        return SeenStops(*(take(field, (line, stop)) for field in self._history.stops))

    def _if_past(self, real: Array, expected: Array) -> Array:
        return jnp.where(real <= self.seen_by, real, jnp.maximum(expected, self.seen_by))

    def expected_start(self, line: Array, trip: Array) -> Array:
        """Of any trips, given where their vehicles are. Only where there are blocks."""
        return take(self._history.starts, (line, trip))

    def last_arrival(self, line: Array, stop: Array) -> Array:
        """At any stops. -NEVER before the first bus."""
        return self._seen_stops(line, stop).arrival

    def last_departure(self, line: Array, stop: Array) -> Array:
        """From any stops: seen if it has happened, else forecast. -NEVER before the first bus."""
        seen = self._seen_stops(line, stop)
        return self._if_past(seen.departure, seen.due)

    def left_behind(self, line: Array, stop: Array) -> Queue:
        """At any stops: the estimate summed over the queues that the line serves. Only its numbers of people hold."""
        if self.network.sharing is None:
            return self.crowd.queues[self.network.own_queue(line, stop)]
        queues = self.crowd.queues[as_index(self.network.sharing.members[line, stop].queue)]
        return Queue(*(field.sum(axis=-1) for field in queues))

    def fleet(self, line: Array) -> ForecastBuses:
        """Where the buses of one or several lines are heading, and when they should get there."""
        seen = self._seen(line)
        on_the_road = self._if_past(seen.departure, seen.due) + seen.run
        arrival = jnp.maximum(jnp.where(seen.next_stop > 0, on_the_road, seen.start), self.seen_by)
        deciding = (jnp.asarray(line) == self.line)[..., None] & (jnp.arange(self.network.buses) == self.visit.bus)
        arrival = jnp.where(deciding, self.arrival, arrival)
        return ForecastBuses(
            seen.next_stop, arrival, seen.offset, seen.trip, jnp.maximum(seen.next_start, self.seen_by)
        )
