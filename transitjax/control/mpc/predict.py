"""The horizon's visits under given actions (eqs. 9-24): deterministic, fluid and differentiable.

A visit depends on the same bus at the stop before and on the bus ahead at the same stop, so the
sweep goes stop by stop, and bus by bus within a stop. All lines move together.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.mpc.horizon import Actions, ByBus, ByLine, Horizon, Hub, Stops
from transitjax.numerics.forms import short_scan
from transitjax.numerics.smooth import positive, ratio
from transitjax.numerics.vectors import repeated, row, summed
from transitjax.scenario.arrays.timing import SAME_INSTANT, service_time, stretch, time_to_first_boarding


class Visits(NamedTuple):
    """Zero, or unchanged from the bus ahead, outside the horizon."""

    arrival: Array
    departure: Array
    service: Array
    staying: Array
    boarded: Array
    denied: Array
    served: Array
    """The latest departure from this stop so far."""


class Prediction(NamedTuple):
    visits: Visits  # stop bus line
    transfer_wait: Array
    """Passenger-seconds at the hub (eq. 7)."""


class _Feeders(NamedTuple):
    """[group, link]: the passengers of each feeder, arrived or still to come."""

    people: Array
    ready: Array
    since: Array
    sharpness: Array


def predict(horizon: Horizon, actions: Actions) -> Prediction:
    stops = len(horizon.active)
    columns = (jnp.arange(stops), horizon.active, horizon.stops, actions)
    state = (horizon.arrival, horizon.riders)

    def sweep(state: tuple[Array, Array], part: slice) -> tuple[tuple[Array, Array], Visits]:
        def step(state: tuple[Array, Array], column: tuple) -> tuple[tuple[Array, Array], Visits]:
            return _plain_stop(horizon, *state, *column)

        return short_scan(step, state, jax.tree.map(lambda field: field[part], columns))

    if horizon.hub is None:
        return Prediction(sweep(state, slice(None))[1], jnp.zeros(horizon.arrival.shape[2:]))
    at = len(horizon.hub.bound_for)
    state, upstream = sweep(state, slice(at))
    column = jax.tree.map(lambda field: field[at], columns[1:])
    state, hub, wait = _hub_stop(horizon, horizon.hub, upstream.boarded, *state, at, *column)
    _, downstream = sweep(state, slice(at + 1, None))
    return Prediction(jax.tree.map(lambda a, b, c: jnp.concatenate([a, b[None], c]), upstream, hub, downstream), wait)


def _service(
    horizon: Horizon, rate: ByLine, served: ByLine, arrival: ByLine, alighting: ByLine, queue: ByLine, room: ByLine
) -> ByLine:
    """Eqs. 11, 22 and 24 solved together: boardings lengthen the dwell, which brings more boardings."""
    dwell = horizon.dwell
    cleared = arrival + time_to_first_boarding(dwell, alighting) + dwell.boarding * queue
    boarding = queue + rate * stretch(dwell, rate) * positive(cleared - served)
    return service_time(dwell, alighting, jnp.where(boarding < room, boarding, room))


def _leave(
    active: Array, arrival: Array, service: Array, hold: Array, rate: Array, served: Array
) -> tuple[Array, Array, Array]:
    """The departure (eq. 22), the stop's latest one, and those who came since the one before (eq. 11)."""
    departure = arrival + service + hold
    gap = jnp.where(active, positive(departure - served), 0)
    return departure, served + gap, rate * gap


def _capacity(active: Array, wanting: Array, room: Array) -> tuple[Array, Array]:
    """Boarded and denied (eqs. 9 and 19)."""
    boarded = jnp.where(active, jnp.where(wanting < room, wanting, room), 0)
    return boarded, wanting - boarded


def _run_on(arrival: ByBus, active: Array, stop: Stops, actions: Actions, visits: Visits) -> ByBus:
    """Eq. 23."""
    return jnp.where(active, visits.departure + stop.run + actions.run_change, arrival)


def _plain_stop(
    horizon: Horizon, arrival: ByBus, riders: Array, index: Array, active: Array, stop: Stops, actions: Actions
) -> tuple[tuple[Array, Array], Visits]:
    load, staying = row(riders, index), row(riders, index + 1)

    def visit(queue: tuple[Array, Array], bus: tuple[Array, ...]) -> tuple[tuple[Array, Array], Visits]:
        (served, denied), (active, arrival, load, staying, hold) = queue, bus
        room = positive(horizon.capacity - staying)
        service = _service(horizon, stop.rate, served, arrival, load - staying, denied, room)
        departure, served, starting = _leave(active, arrival, service, hold, stop.rate, served)
        boarded, denied = _capacity(active, denied + starting, room)
        return (served, denied), Visits(arrival, departure, service, staying, boarded, denied, served)

    _, visits = short_scan(visit, (stop.served, stop.denied), (active, arrival, load, staying, actions.hold))
    # Eqs. 10 and 13-16, and eq. 20's proportional cut: those who board keep the stop's mix of destinations.
    riders = riders + repeated(visits.boarded, len(riders)) * stop.staying[:, None]
    return (_run_on(arrival, active, stop, actions, visits), riders), visits


def _from_feeders(by_line: Array, axis: int) -> Array:
    """Each link's value on its feeder line: the partners', then the own line's once for each."""
    own, partners = jnp.split(by_line, [1], axis)
    return jnp.concatenate([partners] + [own] * partners.shape[axis], axis)


def _at_targets(by_line: Array) -> Array:
    """Each link's value on the line that its passengers board."""
    own, partners = jnp.split(by_line, [1])
    return jnp.concatenate([own] * len(partners) + [partners])


def _to_targets(by_link: Array) -> ByLine:
    inbound, outbound = jnp.split(by_link, 2)
    return jnp.concatenate([summed(inbound)[None], outbound])


def _in_time(feeders: _Feeders, departure: ByLine) -> Array:
    """Eq. 17's indicator, smoothed: the share of each group that is ready by a departure."""
    margin = repeated(_at_targets(departure), len(feeders.ready)) - feeders.ready + SAME_INSTANT
    return 0.5 + 0.5 * jnp.tanh(0.5 * margin * feeders.sharpness)


def _hub_stop(
    horizon: Horizon,
    hub: Hub,
    boarded_upstream: Array,
    arrival: ByBus,
    riders: Array,
    index: int,
    active: Array,
    stop: Stops,
    actions: Actions,
) -> tuple[tuple[Array, Array], Visits, Array]:
    aboard = hub.aboard + summed(_from_feeders(boarded_upstream, 2) * hub.bound_for[:, None])
    feeder_arrival = _from_feeders(arrival, 1)
    feeders = _Feeders(
        people=jnp.concatenate([jnp.where(_from_feeders(active, 1), aboard, 0), hub.walking]),
        ready=jnp.concatenate([feeder_arrival + hub.walk, hub.walking_ready]),
        since=jnp.concatenate([feeder_arrival, hub.walking_since]),
        sharpness=1 / jnp.maximum(hub.width, 1e-4),
    )

    def reached(departure: ByLine) -> ByLine:
        return _to_targets(summed(feeders.people * _in_time(feeders, departure)))

    def visit(queue: tuple[Array, ...], bus: tuple[Array, ...]) -> tuple[tuple[Array, ...], tuple]:
        (served, denied, denied_changing, gone), (active, arrival, load, staying, hold) = queue, bus
        room = positive(horizon.capacity - staying)
        at_stop = (horizon, stop.rate, served, arrival, load - staying)
        present = positive(reached(arrival + _service(*at_stop, denied, room)) - gone)
        service = _service(*at_stop, denied + present, room)
        departure, served, starting = _leave(active, arrival, service, hold, stop.rate, served)
        changing = reached(served) - gone
        wanting, wanting_changing = denied + starting + changing, denied_changing + changing + starting * stop.changing
        boarded, denied = _capacity(active, wanting, room)
        denied_changing = wanting_changing * ratio(denied, wanting)
        visits = Visits(arrival, departure, service, staying, boarded, denied, served)
        return (served, denied, denied_changing, gone + changing), (
            visits,
            changing,
            wanting_changing - denied_changing,
        )

    # A bus that already has its order, and still stands here, takes those who are in time for it.
    gone = reached(stop.served)
    queue: tuple[Array, ...] = (stop.served, stop.denied, hub.denied_changing, gone)
    buses: tuple[Array, ...] = (active, arrival, riders[index], riders[index + 1], actions.hold)
    (served, *_), (visits, changing, changed) = short_scan(visit, queue, buses)
    boarding_times = gone * stop.served + summed(changing * visits.served)
    for boarded, staying in zip((visits.boarded - changed, changed), hub.staying, strict=True):
        riders += repeated(boarded, len(riders)) * staying[:, None]

    # Whoever misses every bus in the horizon waits for the next. Free, that miss would be worth seeking.
    next_bus = _at_targets(stop.next_bus)
    fallback = next_bus + positive(feeders.ready - next_bus)
    missed = feeders.people * (1 - _in_time(feeders, served))
    wait = summed(boarding_times) + summed(missed * fallback - feeders.people * feeders.since, 2)
    return (_run_on(arrival, active, stop, actions, visits), riders), visits, wait
