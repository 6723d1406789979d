"""One event of a day, split at the decision: `observe` shows the next bus, and `step` carries out its order."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.base import keeps_timetable, permitted
from transitjax.control.observation import Observation
from transitjax.passengers.stop_visit import FOLLOWING_GAP, Served, board_and_alight
from transitjax.passengers.timing import running_time
from transitjax.passengers.visit import Order, Visit
from transitjax.scenario.network import StopRow
from transitjax.scenario.table import NOWHERE, as_index, take
from transitjax.simulator import records
from transitjax.simulator.events import Event, next_event, schedule
from transitjax.simulator.noise import VisitNoise, lognormal
from transitjax.simulator.world import Change, Today, World


def observe(today: Today, world: World) -> Observation:
    """What is known as the next bus enters its stop. In a closing round, no order is taken."""
    visit = next_event(today.network, world.events).visit
    return Observation.of(today.beliefs, visit.arrival, visit, world.history)


def step(today: Today, world: World, order: Order) -> World:
    return world.apply(changes(today, world, order))


def changes(today: Today, world: World, order: Order) -> Change:
    """What `step` writes. It reads only, so that a loop can put the writing first."""
    network, event = today.network, next_event(today.network, world.events)
    visit, at_stop = event.visit, (event.visit.line, event.visit.stop)
    here, trip = network.stops[at_stop], network.trips[visit.line, visit.trip]
    row, happening = as_index(trip.first_visit) + visit.stop, visit.line < network.shape[0]
    draws = today.noise.at(row)

    ordered, driven = _pass_on(today, world, event, order, draws)
    crowd, served = board_and_alight(network, world.crowd, visit, here, driven, draws.passengers)
    note = world.history.note(today.beliefs, visit, ordered, served.departure, _load_on_arrival(world, visit))
    arrival = _drive(today, world, visit, here, served, driven, draws)
    speeds = jnp.asarray(ordered.speed_change_kmh), jnp.asarray(driven.speed_change_kmh)
    events, late_slot = schedule(network, today.dispatch, world.events, event, served, arrival, speeds)

    run = jnp.where(visit.stop >= here.last_stop, 0, arrival - served.departure)
    leader_arrival = take(world.history.stops.arrival, at_stop)
    return Change(
        events=events,
        latest_arrival=jnp.where(served.final, arrival, take(world.latest_arrival, at_stop)),
        crowd=crowd,
        note=note,
        tally=records.tally(visit, here, trip, network.due[row], served, driven, run, leader_arrival),
        counters=records.count(happening & ~jnp.asarray(visit.closing), jnp.asarray(ordered.status), late_slot),
        row=jnp.where(happening, row, NOWHERE),
        trajectory=records.trajectory(visit, served, driven),
    )


def _pass_on(today: Today, world: World, event: Event, order: Order, draws: VisitNoise) -> tuple[Order, Order]:
    """The order as the control room knows it, and as the driver follows it. A closing round keeps the first's speed."""
    observation, closing = observe(today, world), event.visit.closing
    order = permitted(order, observation)
    obeys = draws.obedience < today.network.compliance
    driven = Order(
        hold_s=jnp.where(obeys | keeps_timetable(order, observation), order.hold_s, 0),
        speed_change_kmh=jnp.where(closing, event.slot.speed_driven, jnp.where(obeys, order.speed_change_kmh, 0)),
        until=order.until,
    )
    return order._replace(speed_change_kmh=jnp.where(closing, event.slot.speed_ordered, order.speed_change_kmh)), driven


def _load_on_arrival(world: World, visit: Visit) -> Array:
    return jnp.where(visit.stop > 0, take(world.crowd.loads, (visit.line, visit.bus)), 0)


def _drive(
    today: Today, world: World, visit: Visit, here: StopRow, served: Served, order: Order, draws: VisitNoise
) -> Array:
    """When the bus reaches its next stop (eqs. 22 and 25)."""
    factor = today.network.factors_at(visit.line, visit.stop, served.departure)[1]
    mean = running_time(here, factor, jnp.asarray(order.speed_change_kmh))
    arrival = served.departure + lognormal(mean, here.run_sd * factor, today.noise, draws.running)
    ahead = take(world.latest_arrival, (visit.line, visit.stop))
    return jnp.where(here.overtaking > 0, arrival, jnp.maximum(arrival, ahead + FOLLOWING_GAP))
