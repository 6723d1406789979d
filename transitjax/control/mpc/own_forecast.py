"""A user's own forecast of running times, as the optimiser takes it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.estimate.observation import Observation, Slowness
from transitjax.numerics.indexing import as_index
from transitjax.numerics.returned import as_numbers, name_of


class Links(NamedTuple):
    """Some links, each named by the stop that it leaves. The three arrays have one shape."""

    line: Array
    stop: Array
    usual_s: Array
    """The mean running time at this time of day, with no order of speed."""


Forecast = Callable[[Observation, Links], Any]


def slowness_by(forecast: Forecast, observation: Observation) -> Slowness:
    """A forecast that is not a positive number becomes NaN, so that the decision fails and is counted."""
    network = observation.network

    def slowness(line: Array, stop: Array) -> Array:
        line, stop = jnp.broadcast_arrays(line, stop)
        last = as_index(network.stops[line, 0].last_stop)
        # The user is asked about real links only.
        link = jnp.clip(stop, 0, last - 1)
        usual = network.stops[line, link].run_mean * network.factors_at(line, link, observation.now).running
        who, remedy = f"running_time, {name_of(forecast)},", " as links.usual_s is, with the seconds for each link"
        seconds = as_numbers(forecast(observation, Links(line, link, usual)), usual.shape, who, remedy)
        return jnp.where(link == stop, jnp.where(seconds > 0, seconds / usual, jnp.nan), 1)

    return slowness
