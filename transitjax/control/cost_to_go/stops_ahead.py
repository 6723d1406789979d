"""The deciding bus at a few stops ahead of it: when it should be there, who waits, and which buses are around it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from transitjax.control.estimate.neighbours import Neighbours, passing
from transitjax.control.estimate.observation import Observation
from transitjax.numerics.indexing import as_index
from transitjax.numerics.smooth import ratio

# The sampled stops past the horizon, as shares of the stops that are left.
# They are no NumPy array, because JAX remembers such a constant in the precision in which it first met it.
_PLACES = (0, 0.07, 0.17, 0.33, 0.55, 0.84)


class StopsAhead(NamedTuple):
    """The fields are by sampled stop."""

    stop: Array
    arrival: Array
    dwell: Array
    demand: Array
    """The factor of demand at this time of day."""
    sharing: Array
    """A further factor for shared queues, which are shorter while some of their lines do not run."""
    own: Neighbours
    among: Neighbours
    """The neighbours among the buses of all lines."""
    own_share: Array
    """The own line's share of the buses around it. Where that is 1, a shared queue is as good as the line's own."""
    due: Array
    """The published departure."""
    published_gap: Array
    missing: Array
    """What leaving a second early costs timed passengers, in seconds late."""


def stops_ahead(observation: Observation, stops: int, pace: ArrayLike) -> tuple[StopsAhead, StopsAhead]:
    """Two samples: each of the horizon's `stops`, and a few over the rest of the trip, beginning with the next."""
    network, line, last = observation.network, observation.line, as_index(observation.here.last_stop)
    first = jnp.minimum(observation.stop + stops, last)
    steps = jnp.maximum(np.arange(len(_PLACES)), as_index(jnp.round((last - first) * jnp.array(_PLACES))))
    beyond = jnp.minimum(first + steps, jnp.maximum(last - 1, first))
    stop = jnp.concatenate([jnp.minimum(observation.stop + np.arange(stops), last), beyond])

    found, rows, riders = passing(observation, stop, pace), network.stops[line, stop], network.ridership[line, stop]
    own = among = found.nearest(2, rows.headway, all_lines=False)
    if network.companions is not None:
        among = found.nearest(2, rows.headway, all_lines=True)
    due = network.due_at(line, observation.visit.trip, stop)
    next_bus = own.behind[0] + riders.timed_shared * (among.behind[0] - own.behind[0])
    everywhere = StopsAhead(
        stop=stop,
        arrival=found.own_arrival,
        dwell=rows.departure - rows.arrival,
        demand=network.factors_at(line, stop, observation.now).demand,
        sharing=jnp.broadcast_to(network.in_service(line, observation.planned_start), stop.shape),
        own=own,
        among=among,
        own_share=jnp.clip(ratio(among.span, own.span, 1.0), 0, 1),
        due=observation.planned_start + due.departure,
        published_gap=due.gap,
        missing=jnp.maximum((next_bus - found.own_arrival) / jnp.clip(due.gap, 1, network.timed_early), 1),
    )
    return jax.tree.map(lambda field: field[:stops], everywhere), jax.tree.map(lambda field: field[stops:], everywhere)
