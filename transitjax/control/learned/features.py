"""An observation as a vector of numbers near 1 in size, for learned policies. docs/learning.md lists them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.control.estimate.neighbours import among_all_lines
from transitjax.control.estimate.observation import Observation
from transitjax.numerics.indexing import as_index, take
from transitjax.numerics.smooth import ratio

NAMES = (
    *("gap_ahead", "gap_behind", "second_gap_behind", "shared_gap_ahead", "shared_gap_behind", "shared"),
    *("lateness", "minutes_late", "leader_lateness", "load", "boarding", "boarding_next", "load_ahead", "progress"),
    *("timed_share", "timepoint", "hold_bound", "layover", "early_start", "receives_transfers"),
)
LARGEST = 4.0


def features(observation: Observation) -> Float[Array, " feature"]:
    network, here, arrival = observation.network, observation.here, observation.arrival
    headway, (first, second) = here.headway, observation.follower_arrivals(2)
    at_stop, boarding = (observation.line, observation.stop), here.rate + here.transfer_rate
    shared = [jnp.zeros(())] * 3
    if network.companions is not None:
        ((leader,), (follower,), together), stop = among_all_lines(observation, 1)
        gaps = (arrival - leader) / together - 1, (follower - arrival) / together - 1
        shared = [(stop >= 0) * each for each in (*gaps, jnp.where(stop == observation.stop, 1.0, 0.5))]
    ahead = as_index((observation.stop + here.last_stop) / 2)
    following = network.stops[observation.line, observation.stop + 1]
    values = {
        "gap_ahead": (arrival - observation.leader_arrival) / headway - 1,
        "gap_behind": (first - arrival) / headway - 1,
        "second_gap_behind": (second - first) / headway - 1,
        **dict(zip(("shared_gap_ahead", "shared_gap_behind", "shared"), shared, strict=True)),
        "lateness": observation.lateness / headway,
        "minutes_late": jnp.tanh(observation.lateness / 120),
        "leader_lateness": observation.leader_lateness / headway,
        "load": observation.load / here.capacity,
        "boarding": 5 * observation.arrival_rate * headway / here.capacity,
        "boarding_next": 5 * (following.rate + following.transfer_rate) * headway / here.capacity,
        "load_ahead": take(network.usual_riders, (observation.line, ahead, ahead)) / here.capacity,
        "progress": observation.stop / here.last_stop,
        "timed_share": ratio(network.ridership[at_stop].timed, boarding),
        "timepoint": here.timepoint,
        "hold_bound": 5 * observation.max_hold / headway,
        "layover": jnp.tanh(observation.layover_left / headway) - 1,
        "early_start": observation.early_start / 60,
        "receives_transfers": here.receives,
    }
    return jnp.clip(jnp.stack([values[name] for name in NAMES]), -LARGEST, LARGEST)
