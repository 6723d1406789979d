"""The control room's estimate of one visit's passengers, from historical means and the gap ahead (eqs. 9-15, 24).

It is a fluid, and takes transfers as a steady stream. It is made once for each visit, from what has been reported.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.numerics.indexing import NEVER, take
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import positive, ratio
from transitjax.scenario.arrays.network import DueRow, NetworkArrays, StopRow
from transitjax.scenario.arrays.timing import service_time, stretch, time_to_first_boarding

# A counter may find people on a bus that was thought empty. This share of a usual load gives them destinations.
_TRACE_OF_USUAL = 1e-4


class LastBus(NamedTuple):
    """What is believed of the buses that have called at a stop. The times are -NEVER before the first."""

    own_departure: Array
    any_departure: Array
    """The last of the own line and its companions."""
    left_behind: Array
    """How many the own line's last bus left."""


class Demand(NamedTuple):
    """Those who want a bus at a stop. Rates are per second, and each kind comes from its own time on."""

    left_behind: Array
    own_rate: Array
    own_since: Array
    shared_rate: Array
    shared_since: Array
    timed_rate: Array
    timed_since: Array
    due: Array
    """The published departure, at which the timed aim."""
    gap: Array
    """The published gap, which is taken to repeat on both sides."""
    timed_span: Array
    """For how long before a published departure they come."""

    def by(self, time: Array) -> Array:
        """How many have come by a time."""
        timed = positive(self._timed_seconds(time) - self._timed_seconds(self.timed_since))
        at_random = self.own_rate * positive(time - self.own_since) + self.shared_rate * positive(
            time - self.shared_since
        )
        return self.left_behind + at_random + self.timed_rate * timed

    def _timed_seconds(self, time: Array) -> Array:
        """How many seconds' worth of the timed passengers have come by a time, counted from this trip's last."""
        trip = jnp.ceil((time - self.due) / self.gap)
        to_come = (self.due + trip * self.gap - time) / self.timed_span
        return self.gap * (trip - jnp.where(to_come < 1, to_come, 1))


class ExpectedVisit(NamedTuple):
    estimated_load: Array
    """On arrival, and before a passenger counter corrects it."""
    alighting: Array
    room: Array
    ready: Array
    """When everyone will have been served."""
    staying: Float[Array, " column"]
    destinations: Float[Array, " column"]
    demand: Demand
    last_bus: LastBus

    def leaving(self, departure: Array) -> tuple[Float[Array, " column"], Array]:
        """Who will be on board if the bus leaves at this time, and how many it will leave behind."""
        wanting = computed_once(self.demand.by(departure))
        boarded = computed_once(jnp.where(wanting < self.room, wanting, self.room))
        return self.staying + boarded * self.destinations, wanting - boarded


def expect_visit(
    network: NetworkArrays,
    here: StopRow,
    *,
    line: Array,
    stop: Array,
    arrival: Array,
    riders: Float[Array, " column"],
    counted_load: Array,
    last_bus: LastBus,
    demand_factor: Array,
    planned_start: Array,
    due: DueRow,
) -> ExpectedVisit:
    """`riders` are as the slot last reported them, and `counted_load` is -1 if nobody has counted."""
    counted = counted_load >= 0
    riders = computed_once(
        jnp.where(stop > 0, riders, 0) + counted * _TRACE_OF_USUAL * take(network.usual_riders, (line, stop))
    )
    load, through = along_days(take(riders, stop + jnp.arange(2)))
    correction = computed_once(jnp.where(counted, ratio(counted_load, load), 1))
    alighting, room = correction * (load - through), positive(here.capacity - correction * through)

    rates, dwell = network.ridership[line, stop], network.dwell_at(line, stop)
    # The day's first bus meets one headway's passengers.
    own_since, any_since = (
        jnp.where(departure > -NEVER / 2, departure, arrival + here.usual_dwell - headway)
        for departure, headway in (
            (last_bus.own_departure, here.headway),
            (last_bus.any_departure, rates.shared_headway),
        )
    )
    own_rate = rates.own + rates.timed * (1 - rates.timed_shared)
    gap = jnp.maximum(due.gap, 1)
    demand = Demand(
        # A companion that has come since has taken those who could use it.
        left_behind=last_bus.left_behind
        * jnp.where(any_since > own_since, ratio(own_rate, rates.own + rates.shared + rates.timed), 1),
        own_rate=demand_factor * rates.own,
        own_since=own_since,
        shared_rate=demand_factor * rates.shared * network.in_service(line, planned_start),
        shared_since=any_since,
        timed_rate=demand_factor * rates.timed,
        timed_since=own_since + rates.timed_shared * positive(any_since - own_since),
        due=planned_start + due.departure,
        gap=gap,
        timed_span=jnp.minimum(gap, network.timed_early),
    )
    # Eqs. 11, 22 and 24 together: boardings lengthen the dwell, which brings more boardings.
    cleared = arrival + time_to_first_boarding(dwell, alighting) + dwell.boarding * demand.left_behind
    came = demand.by(cleared) - demand.left_behind
    boarding = demand.left_behind + came * stretch(dwell, demand.own_rate + demand.shared_rate + demand.timed_rate)
    return ExpectedVisit(
        estimated_load=load,
        alighting=alighting,
        room=room,
        ready=computed_once(arrival + service_time(dwell, alighting, jnp.where(boarding < room, boarding, room))),
        staying=correction * riders,
        destinations=take(network.destinations, (line, stop)),
        demand=demand,
        last_bus=last_bus,
    )
