"""Which stops and buses a decision looks at (eqs. 1 and 2). The axes are those of `model.horizon`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from transitjax.control.estimate.observation import ForecastBuses, Observation
from transitjax.numerics.smooth import computed_once
from transitjax.numerics.table import NEVER, as_index, smallest
from transitjax.scenario.arrays.network import NetworkArrays, PartnerRow, StopRow


class Size(NamedTuple):
    buses: int
    stops: int
    upstream: int
    """Stops behind the deciding bus in which followers are modelled visit by visit."""
    partners: int

    def on(self, network: NetworkArrays) -> "Size":
        return self._replace(partners=min(self.partners, network.partners.data.shape[2]))

    @property
    def pivot(self) -> int:
        """The column of the transfer stop, or of the deciding bus where the horizon has none."""
        return self.upstream + (self.stops - 1 if self.partners else 0)


class Window(NamedTuple):
    line: Int[Array, " line"]
    stop: Int[Array, "stop line"]
    entry: Int[Array, " line"]
    """The first stop that is modelled. Buses further back reach it by the schedule."""
    inside: Bool[Array, "stop line"]
    """From there to the horizon's last stop."""
    rows: StopRow  # stop line
    running_factor: Float[Array, "stop line"]
    paced_factor: Float[Array, "stop line"]
    """The same for buses outside the horizon, which may be expected to hurry."""
    demand_factor: Float[Array, "stop line"]
    column: Array
    """Of the stop that the deciding bus is entering."""
    partners: PartnerRow  # partner
    """At the own line's next transfer stop, whether or not the horizon reaches it."""
    hub: Int[Array, " line"]
    """That stop's number on each line."""
    connected: Bool[Array, " partner"]


class HorizonBuses(NamedTuple):
    """[bus, line], or [line] for one bus of each."""

    slot: Array
    next_stop: Array
    arrival: Array
    """At the next stop, in seconds from now."""
    offset: Array
    trip: Array
    exists: Array

    def reaches(self, scheduled: Array, running_factor: Array) -> Array:
        """When it would pass a place in the schedule, without further control."""
        return self.arrival + (scheduled - self.offset) * running_factor


class Lineup(NamedTuple):
    buses: HorizonBuses  # bus line
    ahead: HorizonBuses  # line
    """The nearest bus in front of those. It is forecast, and takes no orders."""
    next_bus: Float[Array, "stop line"]
    """When the first bus behind them will leave."""


def lay_out(observation: Observation, size: Size, pace: ArrayLike) -> Window:
    network, hub = observation.network, as_index(observation.here.next_hub)
    partners = PartnerRow(*(field[: size.partners] for field in network.partners[observation.line, hub]))
    in_reach = (hub < observation.stop + size.stops) & (size.partners > 0)
    exists = (partners.exists > 0) & (hub <= observation.here.last_stop)
    line = jnp.append(observation.line, as_index(partners.line))
    pivot = jnp.append(jnp.where(in_reach, hub, observation.stop), as_index(partners.stop))
    line, stop = computed_once((line, pivot + jnp.arange(-size.pivot, size.stops)[:, None]))
    rows = network.stops[line, stop]
    end = pivot.at[0].set(observation.stop) + size.stops
    entry = jnp.maximum(stop[0].at[0].set(observation.stop - size.upstream), 0)
    inside = (stop >= entry) & (stop <= rows.last_stop) & (stop < end) & jnp.append(True, exists & in_reach)
    entry, inside = computed_once((entry, inside))
    demand, running = (jnp.broadcast_to(each, stop.shape) for each in network.factors_at(line, stop, observation.now))
    return Window(
        *(line, stop, entry, inside, rows, running, running * pace, demand),
        column=size.pivot - (pivot[0] - observation.stop),
        partners=partners._replace(exists=exists),
        hub=pivot.at[0].set(hub),
        connected=exists & in_reach,
    )


def line_up(observation: Observation, window: Window, fleet: ForecastBuses, size: Size) -> Lineup:
    """The own line's nearest leader, the deciding bus and its followers; the partners' next buses at the hub."""
    own = jnp.arange(len(window.line)) == 0
    place = jnp.where(own, observation.stop, window.hub)[:, None]
    deciding = own[:, None] & (jnp.arange(observation.network.buses) == observation.visit.bus)
    sooner = own[:, None] & (fleet.next_stop == place) & (fleet.arrival < observation.arrival)
    passed = ((fleet.next_stop > place) | sooner) & ~deciding
    order = fleet.arrival - fleet.offset
    behind, behind_slots = smallest(
        jnp.where(deciding, -NEVER, jnp.where(passed, fleet.next_start, order)), size.buses + 2
    )
    ahead, ahead_slots = smallest(jnp.where(passed, -order, NEVER), 2)

    def in_order(ahead: list[Array], behind: list[Array]) -> Array:
        return jnp.where(own, jnp.stack([*ahead[::-1], *behind[:-1]]), jnp.stack([ahead[0], *behind]))

    slot, exists = in_order(ahead_slots, behind_slots), in_order(ahead, behind) < NEVER / 2
    picked = (jnp.arange(len(own)), slot)
    next_stop, arrival, offset, trip, next_start = (field[picked] for field in fleet)
    # A slot whose bus has passed stands for its next trip, so that the number of slots changes no decision.
    renewed = passed[picked] & (jnp.arange(len(slot))[:, None] >= jnp.where(own, 2, 1))
    arrival = jnp.where(exists, jnp.where(renewed, next_start, arrival) - observation.now, 0)
    trip += renewed * observation.network.buses
    found = jax.tree.map(
        computed_once, HorizonBuses(slot, next_stop * ~renewed, arrival, offset * ~renewed, trip, exists)
    )
    candidates = jax.tree.map(lambda field: field[1:], found)

    # Eq. 2: a partner's bus joins if it reaches the hub before the own line's last could have left it.
    rows, factor = window.rows, window.paced_factor
    at_hub = candidates.reaches(rows.arrival[size.pivot], factor[size.pivot])
    stay = (rows.departure - rows.arrival + rows.max_hold)[size.pivot, 0]
    deadline = jnp.where(candidates.exists[:-1, 0], at_hub[:-1, 0], -NEVER).max() + stay
    joins = candidates.exists & (own | (at_hub <= deadline)) & (jnp.arange(size.buses + 2) <= size.buses)[:, None]

    joins, leaves = computed_once((joins, candidates.reaches(rows.departure[:, None], factor[:, None])))
    left_out = candidates.exists & ~joins
    after_last = jnp.where(joins, leaves, 0).max(axis=1) + rows.headway
    next_bus = jnp.where(left_out.any(axis=0), jnp.where(left_out, leaves, NEVER).min(axis=1), after_last)
    buses = jax.tree.map(lambda field: field[:-1], candidates._replace(exists=joins))
    return Lineup(buses, jax.tree.map(lambda field: field[0], found), next_bus)
