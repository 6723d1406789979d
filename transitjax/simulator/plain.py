"""Most calls of a large network are plain: they serve few queues, and nobody changes lines there.

Days that run side by side all pay for the widest call at every event. So they take several plain events with narrow
tables, in which a day whose next event is not plain waits, and then one event of any kind.
"""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Bool

from transitjax.numerics.table import NOWHERE
from transitjax.scenario.arrays.network import NetworkArrays

IN_A_ROW = 3
_MOST_QUEUES = 3
# Queues and connections at the widest call, and the share of the calls that are plain, from which this pays.
_LEAST_WIDTH, _LEAST_SHARE = 16, 0.75


def plain_calls(network: NetworkArrays) -> Bool[Array, "line stop"] | None:
    """None where they are not worth a program of their own."""
    network = jax.device_get(network)
    none = len(network.connections.data) - 1
    connections = np.sum(network.incoming < none, axis=-1) + np.sum(network.outgoing < none, axis=-1)
    queues = 1 if network.sharing is None else np.sum(network.sharing.members.all.queue < NOWHERE, axis=-1)
    plain, real = (
        (connections == 0) & (queues <= _MOST_QUEUES),
        np.arange(network.shape[1]) <= network.stops.all.last_stop,
    )
    pays = np.max(connections + queues) >= _LEAST_WIDTH and plain[real].mean() >= _LEAST_SHARE
    return jax.device_put(plain) if pays else None


def narrowed(network: NetworkArrays) -> NetworkArrays:
    """The same, at its plain calls."""
    sharing = network.sharing
    if sharing is not None:
        sharing = sharing._replace(members=jax.tree.map(lambda rows: rows[:, :, :_MOST_QUEUES], sharing.members))
    none = network.incoming[..., :0]
    return dataclasses.replace(network, sharing=sharing, incoming=none, outgoing=none, rejoining=None)
