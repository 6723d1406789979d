"""The buses that will pass a stop just before and after the deciding one, on its own line or among its companions."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from transitjax.control.estimate.observation import Observation
from transitjax.numerics.table import NEVER, as_index, smallest, take


class Neighbours(NamedTuple):
    """Arrivals, nearest first. A bus that stayed long counts as having come late. A headway stands in for none."""

    ahead: list[Array]
    behind: list[Array]
    headway: Array

    @property
    def span(self) -> Array:
        return self.behind[-1] - self.ahead[-1]


class Passing(NamedTuple):
    """[place, line, bus], the own line first."""

    ahead: Array
    """-NEVER for the buses that come later, as `behind` is NEVER for those that come sooner."""
    behind: Array
    own_arrival: Float[Array, " place"]

    def nearest(self, count: int, headway: Array, *, all_lines: bool) -> Neighbours:
        def side(times: Array, sign: int) -> list[Array]:
            found = [self.own_arrival]
            for time in smallest(sign * (times if all_lines else times[:, :1]).reshape(len(times), -1), count)[0]:
                found.append(jnp.where(time < NEVER / 2, sign * time, found[-1] + sign * headway))
            return found[1:]

        return Neighbours(side(self.ahead, -1), side(self.behind, 1), headway)


def own_arrivals(observation: Observation, stops: Array, pace: ArrayLike = 1.0) -> Array:
    """When the deciding bus will reach later stops, if it takes `pace` times the usual time."""
    usual = observation.network.stops[observation.line, stops].arrival - observation.here.arrival
    return observation.arrival + (usual + observation.slowed_between(observation.line, observation.stop, stops)) * pace


def passing(observation: Observation, places: Int[Array, " place"], pace: ArrayLike = 1.0) -> Passing:
    """At stops of the own line, from the present one on."""
    network, lines, stops = observation.network, observation.line[None], places[:, None]
    if network.companions is not None:
        lines = jnp.append(lines, take(network.companions.lines, observation.line))
        stops = jnp.concatenate([stops, take(network.companions.stops, (observation.line, places))], axis=1)
    fleet, there = observation.fleet(lines), network.stops[lines, stops]
    usual = there.arrival[..., None] - fleet.offset
    times = (
        fleet.arrival + (usual + observation.slowed_between(lines[:, None], fleet.next_stop, stops[..., None])) * pace
    )
    deciding = (jnp.arange(len(lines))[:, None] == 0) & (jnp.arange(network.buses) == observation.visit.bus)
    other = (fleet.arrival < NEVER / 2) & ~deciding & (stops >= 0)[..., None]
    passed, own = other & (fleet.next_stop > stops[..., None]), own_arrivals(observation, places, pace)
    sooner = passed | (other & (times < own[:, None, None]))

    # The last bus to have passed was seen there. Those before it are reckoned back from where they are now.
    last = jnp.where(stops >= 0, observation.last_departure(lines, stops) - there.departure + there.arrival, -NEVER)
    is_last = passed & (times == jnp.where(passed, times, -NEVER).max(axis=-1, keepdims=True))
    ahead = jnp.where(sooner & ~is_last, jnp.where(passed, jnp.minimum(times, last[..., None]), times), -NEVER)
    return Passing(jnp.concatenate([ahead, last[..., None]], axis=-1), jnp.where(other & ~sooner, times, NEVER), own)


def among_all_lines(observation: Observation, count: int) -> tuple[Neighbours, Array]:
    """At the next stop that has companions, moved back to the clock of this one. Also that stop, or -1."""
    network = observation.network
    assert network.companions is not None
    stop = as_index(network.ridership[observation.line, observation.stop].next_shared)
    found = passing(observation, stop[None])
    near = found.nearest(count, network.ridership[observation.line, stop].shared_headway, all_lines=True)
    shift = observation.arrival - found.own_arrival[0]
    ahead, behind = ([time[0] + shift for time in side] for side in near[:2])
    shared = jnp.any(take(network.companions.stops, (observation.line, stop)) >= 0)
    return Neighbours(ahead, behind, near.headway), jnp.where(shared, stop, -1)
