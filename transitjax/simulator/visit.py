"""What happens in the world at one round of a stop visit: the driver's response, the passengers, and the next link."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.estimate.observation import Observation
from transitjax.control.orders import Instruction, Permitted
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import later
from transitjax.numerics.table import Table
from transitjax.passengers.crowd import Call, Crowd
from transitjax.passengers.put_off import Detour
from transitjax.passengers.stop_visit import Served, Standing, serve
from transitjax.scenario.arrays.timing import running_time
from transitjax.simulator.detours import Detours
from transitjax.simulator.draws import Luck, VisitDraws
from transitjax.simulator.events import Event
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import Road, State

# Seconds between buses on a line that forbids overtaking. It keeps their events in order.
_FOLLOWING_GAP = 0.1


class Driven(NamedTuple):
    """What a driver makes of an order."""

    instruction: Instruction
    head_start: Array


def comply(
    event: Event, order: Permitted, observation: Observation, draws: VisitDraws, keeps_timetable: ArrayLike
) -> Driven:
    """A driver follows a share of the orders. With `keeps_timetable`, one who does not still waits at a timepoint."""
    obeys = draws.obedience < event.planned.compliance
    waits = keeps_timetable & observation.at_timepoint
    unordered = Instruction(longest_hold=waits * observation.hold_left, until=observation.published_departure)
    holds = obeys | order.waits_for_timetable
    instruction = jax.tree.map(lambda told, own: jnp.where(holds, told, own), order.instruction, unordered)
    instruction = instruction._replace(speed_change_kmh=jnp.where(obeys, instruction.speed_change_kmh, 0))
    # A closing round goes on under the first round's instruction.
    instruction = jax.tree.map(
        lambda old, new: jnp.where(event.is_closing, old, new), event.vehicle.instruction, instruction
    )
    return Driven(instruction=along_days(instruction), head_start=jnp.where(obeys, order.head_start, 0))


def overruled(event: Event, detours: Detours, driven: Driven) -> Driven:
    """A response comes before a controller's order. A bus that takes nobody on is not held."""
    duty, told = event.duty, driven.instruction
    assert duty is not None
    is_held = (event.stop == duty.held_at) & ~event.is_closing
    told = told._replace(
        longest_hold=jnp.where(event.takes_nobody, 0, jnp.where(is_held, duty.held_for, told.longest_hold)),
        shortest_hold=jnp.where(is_held, 0, told.shortest_hold),
        until=jnp.where(is_held, NEVER, told.until),
    )
    # A start that has been reported is kept, and so is the time at which a cancellation becomes known.
    is_fixed = (duty.lost_from < -NEVER / 2) | (detours.record is not None and event.time <= detours.record.until)
    return Driven(instruction=told, head_start=jnp.where(is_fixed, 0, driven.head_start))


def _detour(setting: Setting, event: Event) -> Detour | None:
    if (duty := event.duty) is None or (incidents := setting.world.incidents) is None:
        return None
    skips = (duty.skips > 0) & event.takes_nobody
    next_served = jnp.where(skips & (event.stop == duty.closes_at), duty.reopens_at, event.stop + 1)
    return Detour(
        destinations=incidents.destinations,
        takes_nobody=jnp.asarray(event.takes_nobody),
        passes=skips & (event.stop > duty.closes_at) & jnp.logical_not(event.is_cut_short),
        next_served=jnp.where(event.is_cut_short, NOWHERE, next_served),
        headway=event.here.headway,
    )


class Visited(NamedTuple):
    """The crowd and the road hold writes that are still to be committed."""

    crowd: Crowd
    road: Table[Road]
    served: Served
    leader_arrival: Array
    next_arrival: Array


def visit(
    setting: Setting, luck: Luck, state: State, event: Event, instruction: Instruction, draws: VisitDraws
) -> Visited:
    """Alight, board, hold and drive on."""
    here, ahead = event.here, state.road[event.line, event.stop]
    # Without overtaking, a bus waits for the one ahead. In a closing round, `departure` may be its own or a follower's.
    blocked_until = jnp.where(event.is_closing, ahead.final_departure, ahead.departure) + _FOLLOWING_GAP
    call = Call(
        real=event.is_visit,
        line=event.line,
        bus=event.bus,
        stop=event.stop,
        arrival=event.time,
        closing=event.is_closing,
        capacity=here.capacity,
        usual_dwell=here.usual_dwell,
        not_before=jnp.where(here.overtaking > 0, -NEVER, blocked_until),
        detour=_detour(setting, event),
    )
    detours, record = state.detours, state.detours and state.detours.record
    if record is not None:
        reported = record.visits[as_index(setting.network.trips[event.line, event.trip].first_visit) + event.stop]

    def gets_away(time: Array) -> Array:
        if detours is None:
            return time
        time = time if record is None else later(time, record.until)
        time = jnp.where(event.is_cut_short, time, detours.when_clear(event.line, event.stop, time))
        return time if record is None else record.keep_to(reported.departure, time)

    last_round = event.vehicle.standing
    first_round = Standing.on_arrival(event.time, last_round.load)
    crowd, served = serve(
        setting.world.passengers,
        state.crowd,
        call,
        jax.tree.map(lambda last, first: jnp.where(event.is_closing, last, first), last_round, first_round),
        dwell=setting.network.dwell_at(event.line, event.stop),
        hold_after=instruction.hold,
        gets_away=gets_away,
        draws=draws.passengers,
    )
    departure = served.standing.departure
    next_arrival = departure + _link_time(setting, luck, event, departure, instruction, draws)
    next_arrival = jnp.where(
        here.overtaking > 0, next_arrival, later(next_arrival, ahead.next_arrival + _FOLLOWING_GAP)
    )
    if record is not None:
        next_arrival = record.keep_to(reported.next_arrival, next_arrival)
    next_arrival = computed_once(next_arrival)
    road = Road(
        arrival=jnp.where(event.is_closing, ahead.arrival, event.time),
        departure=later(ahead.departure, departure),
        final_departure=jnp.where(event.is_final, departure, ahead.final_departure),
        next_arrival=jnp.where(event.is_final & jnp.logical_not(event.is_cut_short), next_arrival, ahead.next_arrival),
    )
    return Visited(
        crowd=crowd,
        road=state.road.set((event.line, event.stop), road, where=event.is_visit),
        served=served,
        leader_arrival=ahead.arrival,
        next_arrival=next_arrival,
    )


def _link_time(
    setting: Setting, luck: Luck, event: Event, departure: Array, instruction: Instruction, draws: VisitDraws
) -> Array:
    """The running time to the next stop (eqs. 23 and 25)."""
    factor = setting.network.factors_at(event.line, event.stop, departure).running
    mean = running_time(event.here, factor, jnp.asarray(instruction.speed_change_kmh))
    return luck.lognormal(mean, event.here.run_sd * factor, draws.running)
