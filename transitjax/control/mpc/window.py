"""Which stops and buses a decision looks at (eqs. 1 and 2). The axes are those of `horizon.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from transitjax.control.estimate.observation import Fleet, Observation
from transitjax.numerics.extremes import minimum, place_of
from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.kernels import along_days, computed_once, fields_along_days
from transitjax.numerics.vectors import least
from transitjax.scenario.arrays.network import Factors, NetworkArrays, PartnerRow, StopRow


class Size(NamedTuple):
    buses: int
    stops: int
    upstream: int
    """The stops behind the deciding bus in which followers are modelled visit by visit."""
    partners: int

    def on(self, network: NetworkArrays) -> "Size":
        return self._replace(partners=min(self.partners, network.most_partners))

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
    """Which stops lie from there to the horizon's last."""
    rows: StopRow  # stop line
    factors: Factors  # stop line
    paced_factor: Float[Array, "stop line"]
    """The factor of running times for buses outside the horizon, which may be expected to hurry."""
    column: Array | int
    """The column of the stop that the deciding bus is entering."""
    partners: PartnerRow | None  # partner
    """Those at the own line's next transfer stop, whether or not the horizon reaches it."""
    hub: Int[Array, " line"]
    """That stop's number on each partner's line, after the deciding bus's own stop."""
    connected: Bool[Array, " partner"]
    """Which partners are in the horizon."""


class HorizonBuses(NamedTuple):
    """By [bus, line], or by [line] for one bus of each."""

    slot: Array
    version: Array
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
    network, own_stop = observation.network, observation.stop
    line, pivot, partners, connected = observation.line[None], own_stop[None], None, jnp.zeros(0, bool)
    hub = pivot
    column: Array | int = size.pivot
    if size.partners:
        own_hub = as_index(observation.here.next_hub)
        partners = jax.tree.map(lambda field: field[: size.partners], network.partners[observation.line, own_hub])
        in_reach = own_hub < own_stop + size.stops
        connected = (partners.exists > 0) & (own_hub <= observation.here.last_stop) & in_reach
        line, hub, pivot = along_days(
            (
                jnp.append(observation.line, as_index(partners.line)),
                jnp.append(own_stop, as_index(partners.stop)),
                jnp.append(jnp.where(in_reach, own_hub, own_stop), as_index(partners.stop)),
            )
        )
        column = size.pivot - (pivot[0] - own_stop)
    stop = pivot + np.arange(-size.pivot, size.stops)[:, None]
    rows, factors = network.stops[line, stop], network.factors_at(line, stop, observation.now)
    own = np.arange(len(line)) == 0
    entry = jnp.maximum(jnp.where(own, own_stop - size.upstream, stop[0]), 0)
    inside = (stop >= entry) & (stop <= rows.last_stop) & (stop < hub + size.stops) & jnp.append(True, connected)
    return Window(
        line=line,
        stop=stop,
        entry=entry,
        inside=along_days(inside),
        rows=rows,
        factors=factors,
        paced_factor=factors.running * pace,
        column=column,
        partners=partners,
        hub=hub,
        connected=connected,
    )


def _in_order(times: Float[Array, "line bus"], count: int) -> list[Int[Array, " line"]]:
    """The slots that have the `count` least times, or -1 where those run out."""
    slots = []
    for _ in range(count):
        soonest = computed_once(minimum(times))
        slots.append(computed_once(jnp.where(soonest < NEVER / 2, place_of(soonest, times), -1)))
        times = jnp.where(np.arange(times.shape[-1]) == slots[-1][:, None], NEVER, times)
    return slots


def line_up(observation: Observation, window: Window, fleet: Fleet, size: Size) -> Lineup:
    """The own line's nearest leader, the deciding bus and its followers; and the partners' next buses at the hub."""
    own, place = np.arange(len(window.line)) == 0, window.hub[:, None]
    deciding = own[:, None] & (np.arange(observation.network.buses) == observation.visit.bus)
    # A bus that has not been reported here is our leader if its forecast gets it here before us.
    pace = take(window.paced_factor, (window.column, 0))
    sooner = own[:, None] & (fleet.arrival + (observation.here.arrival - fleet.offset) * pace < observation.arrival)
    passed = ((fleet.next_stop > place) | sooner) & ~deciding
    order = fleet.arrival - fleet.offset
    # A slot whose bus has passed stands for its next trip too, so that the number of slots changes no decision.
    next_start = jnp.where(fleet.next_stop > 0, fleet.next_start, NEVER)
    behind = _in_order(
        computed_once(jnp.where(deciding, NEVER, jnp.where(passed, next_start, order))), size.buses + 2 * (len(own) > 1)
    )
    ahead = _in_order(computed_once(jnp.where(passed, -order, NEVER)), 2)

    own_slots = [ahead[1][0], ahead[0][0], observation.visit.bus, *(slots[0] for slots in behind[: size.buses])]
    slot = jnp.stack(own_slots)[:, None]
    if size.partners:
        slot = jnp.concatenate([slot, jnp.stack([ahead[0], *behind])[:, 1:]], axis=1)
    slot = along_days(slot)
    fields = jnp.stack([*fleet._replace(version=fleet.version.astype(float)), passed.astype(float)], axis=-1)
    *picked, has_passed = fields_along_days(take(computed_once(fields), (np.arange(len(own)), slot)))
    seen, exists = Fleet(*picked), slot >= 0
    renewed = (has_passed > 0) & (np.arange(len(slot))[:, None] >= np.where(own, 2, 1))
    next_stop, arrival, offset, trip = along_days(
        (
            jnp.where(renewed, 0, seen.next_stop),
            jnp.where(exists, jnp.where(renewed, seen.next_start, seen.arrival) - observation.now, 0),
            jnp.where(renewed, 0, seen.offset),
            jnp.where(renewed, seen.next_trip, seen.trip),
        )
    )
    found = HorizonBuses(
        slot=slot,
        version=as_index(seen.version),
        next_stop=as_index(next_stop),
        arrival=arrival,
        offset=offset,
        trip=as_index(trip),
        exists=exists,
    )
    candidates = jax.tree.map(lambda field: field[1:], found)
    joins = candidates.exists & (np.arange(size.buses + 2) <= size.buses)[:, None]
    rows, factor = window.rows, window.paced_factor
    if size.partners:
        # Eq. 2: a partner's bus joins if it reaches the hub before the own line's last could have left it.
        at_hub = candidates.reaches(rows.arrival[size.pivot], factor[size.pivot])
        stay = (rows.usual_dwell + rows.max_hold)[size.pivot, 0]
        deadline = stay - least(jnp.where(candidates.exists[:-1, 0], -at_hub[:-1, 0], NEVER))
        joins = along_days(joins & (own | (at_hub <= deadline)))

    leaves = candidates.reaches(rows.departure[:, None], factor[:, None]).swapaxes(0, 1)
    left_out = least(jnp.where((candidates.exists & ~joins)[:, None], leaves, NEVER))
    after_last = rows.headway - least(jnp.where(joins[:, None], -leaves, 0))
    return Lineup(
        buses=jax.tree.map(lambda field: field[:-1], candidates._replace(exists=joins)),
        ahead=jax.tree.map(lambda field: field[0], found),
        next_bus=along_days(jnp.where(left_out < NEVER / 2, left_out, after_last)),
    )
