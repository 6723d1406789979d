"""From an observation to the horizon model's inputs."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.estimate.observation import Observation
from transitjax.control.mpc.horizon import Actions, Horizon, Hub, Stops
from transitjax.control.mpc.window import Lineup, Size, Window
from transitjax.numerics.smooth import computed_once, positive, ratio
from transitjax.numerics.table import NEVER, as_index, take
from transitjax.numerics.vectors import summed
from transitjax.passengers.timing import running_time, service_time, speed_range
from transitjax.scenario.arrays.network import Components, ConnectionRow

# The scale of a logistic distribution with unit standard deviation.
LOGISTIC = 0.55
# Seconds. Even a feeder that has arrived meets a bus whose dwell is uncertain.
LEAST_SD = 5.0


def links(observation: Observation, window: Window) -> tuple[Array, ConnectionRow]:
    """The connections into the own line at its next transfer stop, one per partner, then those out."""
    index = as_index(jnp.concatenate([window.partners.inbound, window.partners.outbound]))
    none = len(observation.network.connections.data) - 1
    index = jnp.where(jnp.tile(window.partners.exists, 2), index, none)
    return index, observation.network.connections[index]


def feeder_of(partners: int) -> Array:
    """Each link's feeder, as a place on the line axis."""
    return jnp.concatenate([jnp.arange(1, partners + 1), jnp.zeros(partners, jnp.int32)])


def _columns(window: Window) -> Array:
    """[stop + 1, line]: the stops' columns in `NetworkArrays.destinations`. Nobody rides past the last."""
    stop = jnp.concatenate([window.stop, window.stop[-1:] + 1])
    return computed_once(jnp.clip(stop, 0, as_index(window.rows.last_stop[0]) + 1))


def _on_board(observation: Observation, window: Window, lineup: Lineup, line: Array, columns: Array) -> Array:
    """[..., bus, line]. A bus that is behind the window picks up the usual numbers on its way there."""
    network, next_stop, slot = observation.network, lineup.buses.next_stop[:, line], lineup.buses.slot[:, line]
    entry, line, columns = jnp.maximum(window.entry[line], next_stop), window.line[line], columns[..., None, :]
    now = jnp.where(next_stop > 0, take(observation.crowd.riders, (line, slot, 0, columns)), 0)
    usual = [take(network.usual_riders, (line, stop, columns)) for stop in (entry, next_stop)]
    return now + (usual[0] - usual[1]) * observation.network.factors_at(line, entry, observation.now)[0]


def _stops(observation: Observation, window: Window, lineup: Lineup, stream: Array, staying: Array) -> Stops:
    rows, buses, ahead = window.rows, lineup.buses, lineup.ahead
    seen = observation.last_departure(window.line, window.stop) - observation.now
    pending = ahead.exists & (ahead.next_stop <= window.stop)
    served = jnp.where(pending, jnp.maximum(seen, ahead.reaches(rows.departure, window.paced_factor)), seen)
    # The day's first bus meets one headway's passengers.
    first = jnp.where(buses.exists, buses.reaches(rows.departure[:, None], window.paced_factor[:, None]), NEVER)
    served = jnp.where(served > -NEVER / 2, served, jnp.minimum(first.min(axis=1), lineup.next_bus) - rows.headway)
    changing = ratio(stream, rows.rate + stream)
    return Stops(
        rate=jnp.where(window.inside, (rows.rate + stream) * window.demand_factor, 0),
        changing=changing,
        staying=staying[0] + changing[:, None] * (staying[1] - staying[0]),
        served=served,
        denied=jnp.where(window.inside & ~pending, observation.left_behind(window.line, window.stop).denied, 0),
        run=jnp.where(window.stop < rows.last_stop, rows.run_mean * window.running_factor, 0),
        next_bus=lineup.next_bus,
    )


def _hub(observation: Observation, window: Window, lineup: Lineup, stops: Stops, staying: Array, size: Size) -> Hub:
    network, at = observation.network, size.pivot
    index, link = links(observation, window)
    live = jnp.tile(window.connected, 2) & (link.rate > 0)
    feeder, column = feeder_of(size.partners), as_index(link.column)
    bound_for = take(network.destinations, (window.line[feeder], window.stop[:at, feeder], 0, column))
    walking = observation.crowd.walking[index]
    if network.reports:
        # Until a feeder is seen to arrive, its passengers are counted as on board.
        seen = walking.ready - link.walk <= observation.seen_by
        walking = walking._replace(people=jnp.where(seen, walking.people, 0))
    ready = jnp.where(live & (walking.people > 0), walking.ready - observation.now, 0)
    so_far = network.stops[window.line, lineup.buses.next_stop - 1].run_variance
    variance = jnp.where(lineup.buses.arrival > 0, positive(window.rows.run_variance[at] - so_far), 0)
    # The deciding bus's own uncertainty blurs every connection that it is to make.
    variance = jnp.concatenate([variance[:, feeder], jnp.zeros_like(ready)]) + variance[1, 0] * (feeder > 0)
    queue = observation.left_behind(window.line, window.stop[at])
    return Hub(
        aboard=jnp.where(live, _on_board(observation, window, lineup, feeder, column), 0),
        bound_for=jnp.where(live, bound_for * (1 - stops.changing[:at, feeder]), 0),
        walk=link.walk,
        walking=jnp.where(live, walking.people, 0),
        walking_ready=ready,
        walking_since=ready - link.walk,
        width=LOGISTIC * jnp.sqrt(variance + LEAST_SD**2),
        denied_changing=jnp.minimum(queue.denied_changing, stops.denied[at]),
        staying=staying[:, at],
    )


def forecast(observation: Observation, window: Window, lineup: Lineup, size: Size, weights: Components) -> Horizon:
    rows, buses, lines = window.rows, lineup.buses, jnp.arange(len(window.line))
    columns = _columns(window)
    kinds = jnp.arange(2)[:, None, None, None]
    staying = take(observation.network.destinations, (window.line, window.stop[:, None], kinds, columns))
    # Transfers that are not followed feeder by feeder come as a steady stream.
    stream = rows.transfer_rate
    if size.partners:
        inbound, outbound = jnp.split(links(observation, window)[1].rate * jnp.tile(window.connected, 2), 2)
        stream = positive(stream.at[size.pivot].add(-jnp.append(inbound.sum(), outbound)))
    stops = _stops(observation, window, lineup, stream, staying)

    far, at_entry = buses.next_stop < window.entry, window.stop == window.entry
    scheduled, factor = (jnp.sum(field * at_entry, axis=0) for field in (rows.arrival, window.paced_factor))
    riders = _on_board(observation, window, lineup, lines, columns)
    load = jnp.sum(riders[:-1] * at_entry[:, None], axis=0)
    fits = jnp.where(far & (load > rows.capacity[0]), ratio(rows.capacity[0], load), 1)
    return Horizon(
        active=window.inside[:, None] & buses.exists & (buses.next_stop <= window.stop[:, None]),
        arrival=jnp.where(far, buses.reaches(scheduled, factor), buses.arrival),
        riders=riders * fits,
        capacity=rows.capacity[0],
        headway=rows.headway[0],
        stops=stops,
        dwell=observation.network.dwell,
        weights=weights,
        hub=_hub(observation, window, lineup, stops, staying, size) if size.partners else None,
        linked=window.connected.any(),
    )


def bounds(window: Window, may_hold: Array, may_change_speed: Array) -> tuple[Actions, Actions]:
    """Eqs. 25 and 26, for the cells in which each action is allowed."""
    rows, factor = window.rows, window.running_factor
    longest, shortest = (
        jnp.where(may_change_speed, (running_time(rows, factor, change) - rows.run_mean * factor)[:, None], 0)
        for change in speed_range(rows, factor)
    )
    hold = jnp.where(may_hold, rows.max_hold[:, None], 0)
    return Actions(jnp.zeros_like(hold), shortest), Actions(hold, longest)


def catching_hold(horizon: Horizon, hub: Hub, longest: Array) -> Array:
    """A hold at the hub that would pay by catching a late feeder, or zero.

    Well short of the feeder, the smoothed indicator is flat, and a search from no hold would stop there.
    """
    at, inbound, stops = len(hub.bound_for), slice(len(hub.walk) // 2), horizon.stops
    coming = jnp.where(horizon.active[at, :, 1:], hub.aboard[:, inbound], 0)
    people = jnp.concatenate([coming, hub.walking[:, inbound]]).ravel()
    ready = jnp.concatenate([horizon.arrival[:, 1:] + hub.walk[inbound], hub.walking_ready[:, inbound]]).ravel()
    next_is_hub = jnp.concatenate([~horizon.active[at - 1, :, 1:], jnp.ones_like(hub.walking[:, inbound], bool)])
    load, staying = horizon.riders[at, 1, 0], horizon.riders[at + 1, 1, 0]
    waiting = stops.rate[at, 0] * positive(horizon.arrival[1, 0] - stops.served[at, 0])
    done = horizon.arrival[1, 0] + service_time(horizon.dwell, load - staying, waiting)
    need = jnp.where(next_is_hub.ravel(), ready - done, NEVER)
    hold = jnp.minimum(need + 2 * hub.width[:, inbound].ravel(), longest)
    people, need, hold = computed_once((people * (need > 0), need, hold))
    caught = jnp.minimum(summed(people[:, None] * (need[:, None] < hold)), horizon.capacity[0] - staying)
    weights = horizon.weights
    gain = weights.transfer * caught * (horizon.headway[0] - hold)
    gain -= hold * (weights.holding * staying + weights.waiting * waiting)
    return jnp.where((gain > 0) & (gain == gain.max()) & (need > 0), hold, 0).max()
