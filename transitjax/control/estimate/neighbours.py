"""The buses that will pass a stop just before and after the deciding one, on its own line or among its companions."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from transitjax.control.estimate.observation import Observation
from transitjax.numerics.extremes import lowest_of, maximum, smallest
from transitjax.numerics.indexing import NEVER, as_index
from transitjax.numerics.kernels import along_days, computed_once


class Neighbours(NamedTuple):
    """Arrivals, nearest first. A bus that stayed long counts as having come late. A headway stands in for none."""

    ahead: list[Array]
    behind: list[Array]
    headway: Array

    @property
    def span(self) -> Array:
        return self.behind[-1] - self.ahead[-1]


class Passing(NamedTuple):
    """When buses reach some places, by [place, line, bus], with the own line first."""

    minus_ahead: Array
    """Negated, so that the nearest is the least on both sides. It is NEVER for the buses that come later."""
    behind: Array
    """It is NEVER for those that come sooner."""
    last_seen: Float[Array, "place line"]
    """The last bus to have passed, which `minus_ahead` leaves out. It is -NEVER before the first."""
    own_arrival: Float[Array, " place"]

    def nearest(self, count: int, headway: Array, *, all_lines: bool) -> Neighbours:
        lines = slice(None if all_lines else 1)

        def side(signed: Array, sign: int, others: Sequence[Array] = ()) -> list[Array]:
            found, least = [self.own_arrival], smallest(signed[:, lines].reshape(len(signed), -1), count)
            for time in lowest_of([*least, *(sign * time for time in others)], count):
                found.append(jnp.where(time < NEVER / 2, sign * time, found[-1] + sign * headway))
            return along_days(found[1:])

        ahead = side(self.minus_ahead, -1, jnp.unstack(self.last_seen[:, lines], axis=1))
        return Neighbours(ahead=ahead, behind=side(self.behind, 1), headway=headway)


def passing(observation: Observation, places: Int[Array, " place"], pace: ArrayLike = 1.0) -> Passing:
    """At stops of the own line, from the present one on, if buses take `pace` times the usual time."""
    network, lines, stops = observation.network, observation.lines_around(), observation.stops_around(places)
    fleet = observation.fleet(lines)
    arrival, departure = (computed_once(network.stops.field((lines, stops), name)) for name in ("arrival", "departure"))
    next_stop = as_index(fleet.next_stop)
    # Each bus's time anywhere is its own origin plus the paced usual time from the line's start to that place.
    to_place = computed_once((arrival + network.slowed_at(lines, stops, observation.now)) * pace)
    so_far = fleet.offset + observation.slowed_by_bus(lines)
    is_own = (jnp.arange(len(lines))[:, None] == 0) & (jnp.arange(network.buses) == observation.visit.bus)
    origin = computed_once(jnp.where(is_own, NEVER, fleet.arrival - so_far * pace))
    own = computed_once(
        observation.arrival + to_place[:, 0] - (observation.here.arrival + observation.factors.slowed) * pace
    )

    times, other = origin + to_place[..., None], (origin < NEVER / 2) & (stops >= 0)[..., None]
    passed = other & (computed_once(next_stop) > stops[..., None])
    sooner = passed | (other & (times < own[:, None, None]))
    # The last bus to have passed was seen there. Those before it are reckoned back from where they are now.
    seen = computed_once(
        jnp.where(stops >= 0, observation.last_departure(lines, stops) - (departure - arrival), -NEVER)
    )
    is_last = passed & (times == computed_once(maximum(jnp.where(passed, times, -NEVER)))[..., None])
    ahead = jnp.where(sooner & ~is_last, jnp.where(passed, jnp.minimum(times, seen[..., None]), times), -NEVER)
    return Passing(
        minus_ahead=computed_once(-ahead),
        behind=computed_once(jnp.where(other & ~sooner, times, NEVER)),
        last_seen=seen,
        own_arrival=own,
    )


def among_all_lines(observation: Observation, count: int) -> tuple[Neighbours, Array]:
    """The neighbours at the next stop that has companions, by the clock of this one; and that stop, or -1."""
    network = observation.network
    stop = as_index(network.ridership[observation.line, observation.stop].next_shared)
    found = passing(observation, stop[None])
    near = found.nearest(count, network.ridership[observation.line, stop].shared_headway, all_lines=True)
    shift = observation.arrival - found.own_arrival[0]
    ahead, behind = ([time[0] + shift for time in side] for side in (near.ahead, near.behind))
    shared = jnp.any(observation.stops_around(stop)[1:] >= 0)
    return Neighbours(ahead=ahead, behind=behind, headway=near.headway), jnp.where(shared, stop, -1)
