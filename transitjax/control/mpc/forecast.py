"""From an observation to the horizon model's inputs."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.horizon import Actions, Horizon, Stops
from transitjax.control.mpc.hub import followed_rates, forecast_hub
from transitjax.control.mpc.riders import on_board, stop_columns
from transitjax.control.mpc.window import Lineup, Size, Window
from transitjax.numerics.indexing import NEVER, take
from transitjax.numerics.kernels import along_days
from transitjax.numerics.smooth import later, positive, ratio
from transitjax.numerics.vectors import folded, least
from transitjax.scenario.arrays.network import Components
from transitjax.scenario.arrays.timing import running_time, speed_range


def forecast(observation: Observation, window: Window, lineup: Lineup, size: Size, weights: Components) -> Horizon:
    rows, buses, network, columns = window.rows, lineup.buses, observation.network, stop_columns(window)
    call = window.line, window.stop[:, None]
    # Transfers that are not followed feeder by feeder come as a steady stream.
    stream = positive(rows.transfer_rate - followed_rates(window, size)) if size.partners else rows.transfer_rate
    changing = along_days(ratio(stream, rows.rate + stream))
    if size.partners:
        by_kind = along_days(take(network.destinations_by_kind, (*call, np.arange(2)[:, None, None, None], columns)))
        staying = by_kind[0] + changing[:, None] * (by_kind[1] - by_kind[0])
    else:
        staying = take(network.destinations, (*call, columns))
    served, denied = _last_served(observation, window, lineup)
    stops = Stops(
        rate=jnp.where(window.inside, (rows.rate + stream) * window.factors.demand, 0),
        changing=changing,
        staying=staying,
        served=served,
        denied=denied,
        run=jnp.where(window.stop < rows.last_stop, rows.run_mean * window.factors.running, 0),
        next_bus=lineup.next_bus,
    )

    def at_entry(field: Array) -> Array:
        is_entry = (window.stop == window.entry).reshape(len(field), *[1] * (field.ndim - 2), -1)
        return folded(jnp.add, jnp.where(is_entry, field, 0))

    far, riders = buses.next_stop < window.entry, on_board(observation, window, lineup, slice(None), columns)
    load, scheduled, factor = at_entry(riders[:-1]), at_entry(rows.arrival), at_entry(window.paced_factor)
    fits, arrival = along_days(
        (
            jnp.where(far & (load > rows.capacity[0]), ratio(rows.capacity[0], load), 1),
            jnp.where(far, buses.reaches(scheduled, factor), buses.arrival),
        )
    )
    return Horizon(
        active=window.inside[:, None] & buses.exists & (buses.next_stop <= window.stop[:, None]),
        arrival=arrival,
        riders=riders * fits,
        capacity=rows.capacity[0],
        headway=rows.headway[0],
        stops=stops,
        dwell=network.dwell_at(observation.line, observation.stop),
        weights=weights,
        hub=forecast_hub(observation, window, lineup, stops, by_kind[:, size.pivot], size) if size.partners else None,
        linked=window.connected.any(),
    )


def _last_served(observation: Observation, window: Window, lineup: Lineup) -> tuple[Array, Array]:
    """By [stop, line], the last departure ahead of the horizon's buses, and how many it leaves behind."""
    rows, buses, ahead = window.rows, lineup.buses, lineup.ahead
    reported = observation.reported_at(window.line, window.stop)
    seen, pending = reported.departure - observation.now, ahead.exists & (ahead.next_stop <= window.stop)
    served = jnp.where(pending, later(seen, ahead.reaches(rows.departure, window.paced_factor)), seen)
    # The day's first bus meets one headway's passengers.
    leaves = jnp.where(buses.exists, buses.reaches(rows.departure[:, None], window.paced_factor[:, None]), NEVER)
    first = jnp.minimum(least(leaves.swapaxes(0, 1)), lineup.next_bus)
    served = jnp.where(served > -NEVER / 2, served, first - rows.headway)
    return along_days((served, jnp.where(window.inside & ~pending, reported.left_behind, 0)))


def bounds(window: Window, may_hold: Array, may_change_speed: Array) -> tuple[Actions, Actions]:
    """Eqs. 25 and 26, for the cells in which each action is allowed."""
    rows, factor = window.rows, window.factors.running
    changes = along_days(
        [running_time(rows, factor, change) - rows.run_mean * factor for change in speed_range(rows, factor)]
    )
    longest, shortest = (jnp.where(may_change_speed, change[:, None], 0) for change in changes)
    hold = jnp.where(may_hold, rows.max_hold[:, None], 0)
    return Actions(hold=jnp.zeros_like(hold), run_change=shortest), Actions(hold=hold, run_change=longest)
