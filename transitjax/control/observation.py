"""What a controller is shown when a bus enters a stop. Nothing in it depends on the future."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.control.history import History
from transitjax.model.crowd import Crowd
from transitjax.model.timing import speed_range
from transitjax.model.visit import Visit
from transitjax.scenario.network import Network, StopRow
from transitjax.scenario.table import NEVER, take


class Fleet(NamedTuple):
    """[..., bus]: a line's slots. An empty one arrives NEVER."""

    next_stop: Array
    arrival: Array
    """Forecast, at the next stop."""
    offset: Array
    """The next stop's place in the schedule."""
    planned: Array


def smallest(values: Float[Array, "*rows n"], count: int) -> tuple[list[Array], list[Array]]:
    """The `count` least values along the last axis, in order, and where they are. NEVER once they run out."""
    found, places = [], []
    # Counted from the end, since XLA would build 0, 1, 2... anew for each row, and loads this from memory.
    after = np.arange(values.shape[-1], dtype=np.int32)[::-1]
    for _ in range(count):
        found.append(values.min(axis=-1))
        # Two plain reductions vectorise on a CPU; argmin does not.
        left = jnp.where(values == found[-1][..., None], after, 0).max(axis=-1)
        places.append(after[0] - left)
        values = jnp.where(after == left[..., None], NEVER, values)
    return found, places


class Observation(eqx.Module):
    """Times are seconds after the scenario's start; lines and stops are numbered from 0."""

    network: Network
    """Historical means. It knows the factors by time of day, but no disruption."""
    now: Array
    visit: Visit
    """The bus to be given an order. Its arrival is `now`, or a forecast when advice is given ahead."""
    _history: History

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
    def lateness(self) -> Array:
        """Against the planned start plus mean running and dwell times."""
        return self.arrival - self.planned_start - self.here.arrival

    @property
    def max_hold(self) -> Array:
        return self.here.max_hold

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
        return jnp.where(self.stop > 0, self.crowd.loads[self.line, self.visit.bus].people, 0)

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
        planned = take(self._history.stops.planned, (self.line, self.stop))
        return jnp.where(self.has_leader, self.leader_arrival - planned - self.here.arrival, self.lateness)

    def follower_arrivals(self, count: int = 1) -> Float[Array, " count"]:
        """When the next buses will reach this stop, from their last stop and the schedule (eq. 27).

        Buses that have not left the terminal count. Where there are no more, a planned headway is added.
        """
        log = self._history.buses
        behind = (take(log.next_stop, self.line) <= self.stop) & (jnp.arange(self.network.buses) != self.visit.bus)
        starts, _ = smallest(jnp.where(behind, take(log.shift, self.line), NEVER), count)
        arrivals = [self.arrival]
        for start in starts:
            forecast = jnp.maximum(start + self.here.arrival, self.arrival)
            arrivals.append(jnp.where(start < NEVER / 2, forecast, arrivals[-1] + self.here.headway))
        return jnp.stack(arrivals[1:])

    def _if_past(self, real: Array, expected: Array) -> Array:
        return jnp.where(real <= self.now, real, jnp.maximum(expected, self.now))

    def last_arrival(self, line: Array, stop: Array) -> Array:
        """At any stops. -NEVER before the first bus."""
        return take(self._history.stops.arrival, (line, stop))

    def last_departure(self, line: Array, stop: Array) -> Array:
        """From any stops: seen if it has happened, else forecast. -NEVER before the first bus."""
        return self._if_past(take(self._history.stops.departure, (line, stop)), self.crowd.queues[line, stop].served)

    def fleet(self, line: Array) -> Fleet:
        """Where the buses of one or several lines are heading, and when they should get there."""
        log = type(self._history.buses)(*(take(field, line) for field in self._history.buses))
        arrival = jnp.maximum(self._if_past(log.departure, log.due) + log.run, self.now)
        deciding = (jnp.asarray(line) == self.line)[..., None] & (jnp.arange(self.network.buses) == self.visit.bus)
        return Fleet(log.next_stop, jnp.where(deciding, self.arrival, arrival), log.offset, log.planned)
