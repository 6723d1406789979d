"""Who is on board the horizon's buses."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.window import Lineup, Window
from transitjax.numerics.indexing import as_index, take
from transitjax.numerics.kernels import along_days


def stop_columns(window: Window) -> Int[Array, "stop+1 line"]:
    """The columns of the window's stops in `NetworkArrays.destinations`. Nobody rides past the last."""
    stop = window.stop[0] + np.arange(len(window.stop) + 1)[:, None]
    return along_days(jnp.clip(stop, 0, as_index(window.rows.last_stop[0]) + 1))


def on_board(
    observation: Observation, window: Window, lineup: Lineup, lines: Any, columns: Int[Array, "... line"]
) -> Float[Array, "... bus line"]:
    """For some of the window's lines. A bus that is behind the window picks up the usual numbers on its way there."""
    network, buses = observation.network, lineup.buses
    next_stop, slot, version = buses.next_stop[:, lines], buses.slot[:, lines], buses.version[:, lines]
    entry, line, columns = jnp.maximum(window.entry[lines], next_stop), window.line[lines], columns[..., None, :]
    now = jnp.where(next_stop > 0, observation.riders(line, slot, version, columns), 0)
    at_entry, so_far = (take(network.usual_riders, (line, stop, columns)) for stop in (entry, next_stop))
    return along_days(now + (at_entry - so_far) * network.factors_at(line, entry, observation.now).demand)
