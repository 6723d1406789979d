"""One event of a day, split at the decision: `observe` shows the next bus, and `step` carries out its order."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.base import head_start, keeps_timetable, permitted
from transitjax.control.estimate.observation import Observation
from transitjax.numerics.table import NOWHERE, as_index, take
from transitjax.passengers.stop_visit import FOLLOWING_GAP, Served, board_and_alight
from transitjax.passengers.timing import running_time
from transitjax.passengers.visit import Instruction, Order, Visit
from transitjax.scenario.arrays.network import StopRow
from transitjax.simulator import records
from transitjax.simulator.events import Event, Outcome, next_event, schedule
from transitjax.simulator.noise import VisitNoise, lognormal
from transitjax.simulator.world import Change, Today, World


def observe(today: Today, world: World) -> Observation:
    """What is known as the next bus enters its stop, or is called. In a closing round, no order is taken."""
    event = next_event(today.network, world.events)
    return Observation.of(today.beliefs, event.now, event.visit, world.history)


def step(today: Today, world: World, order: Order, keep_timetable: ArrayLike = False) -> World:
    """With `keep_timetable`, a driver who ignores the order waits at a timepoint as on any other day."""
    return world.apply(today.beliefs, changes(today, world, order, keep_timetable))


def changes(
    today: Today, world: World, order: Order, keep_timetable: ArrayLike = False, only_at: Array | None = None
) -> Change:
    """What `step` writes. It reads only, so that a loop can put the writing first.

    `only_at` flags calls, by line and stop. An event at any other changes nothing, and so is still the next.
    """
    network, event = today.network, next_event(today.network, world.events)
    if only_at is not None:
        line = jnp.where(take(only_at, (event.visit.line, event.visit.stop)), event.visit.line, network.shape[0])
        event = event._replace(visit=event.visit._replace(line=line))
    here, trip = network.stops[event.visit.line, event.visit.stop], network.trips[event.visit.line, event.visit.trip]
    row, decided = as_index(trip.first_visit) + event.visit.stop, event.visit.line < network.shape[0]
    # A call moves a start and nothing else, so all other writes go past the last line.
    visit = event.visit._replace(line=jnp.where(event.is_call, network.shape[0], event.visit.line))
    draws, at_stop, observation = today.noise.at(row), (visit.line, visit.stop), observe(today, world)

    obeys = draws.obedience < trip.compliance
    ordered, driven = _pass_on(event, order, observation, obeys, keep_timetable)
    crowd, served = board_and_alight(network, world.crowd, visit, here, driven, draws.passengers)
    note = world.history.note(today.beliefs, visit, ordered, served.departure, _load_on_arrival(world, visit))
    arrival = _drive(today, world, visit, here, served, driven.order, draws)
    speeds = jnp.asarray(ordered.order.speed_change_kmh), jnp.asarray(driven.order.speed_change_kmh)
    outcome = Outcome(served, arrival, *speeds, head_start=obeys * head_start(order, observation))
    events, late_slot = schedule(network, today.dispatch, world.events, event, outcome)

    run = jnp.where(visit.stop >= here.last_stop, 0, arrival - served.departure)
    leader_arrival = take(world.history.stops.arrival, at_stop)
    return Change(
        events=events,
        latest_arrival=jnp.where(served.final, arrival, take(world.latest_arrival, at_stop)),
        crowd=crowd,
        note=note,
        tally=records.tally(
            visit, here, trip, network.due[row], served, driven.order, run, leader_arrival, network.limits
        ),
        counters=records.count(decided & ~jnp.asarray(visit.closing), jnp.asarray(ordered.order.status), late_slot),
        row=jnp.where(visit.line < network.shape[0], row, NOWHERE),
        trajectory=records.trajectory(visit, served, driven.order),
    )


def _pass_on(
    event: Event, order: Order, observation: Observation, obeys: Array, keep_timetable: ArrayLike
) -> tuple[Instruction, Instruction]:
    """The order as the control room knows it, and as the driver follows it. A closing round keeps the first's speed."""
    (order, shortest), closing = permitted(order, observation), event.visit.closing
    holds = obeys | keeps_timetable(order, observation)
    driven = Order(
        hold_s=jnp.where(holds, order.hold_s, (keep_timetable & observation.at_timepoint) * observation.hold_left),
        speed_change_kmh=jnp.where(closing, event.slot.speed_driven, jnp.where(obeys, order.speed_change_kmh, 0)),
        until=jnp.where(holds, order.until, observation.published_departure),
    )
    ordered = order._replace(speed_change_kmh=jnp.where(closing, event.slot.speed_ordered, order.speed_change_kmh))
    return Instruction(ordered, shortest), Instruction(driven, holds * shortest)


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
