"""Which event comes next, and what it puts on the agenda.

An event is a bus entering a stop, its doors closing at a stop where transfers board, or the call for an early start.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from transitjax.control.orders import Instruction
from transitjax.numerics.extremes import place_of
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, put, take
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import later
from transitjax.numerics.table import Table
from transitjax.passengers.stop_visit import Standing
from transitjax.scenario.arrays.network import NetworkArrays, StopRow
from transitjax.scenario.arrays.timing import SAME_INSTANT
from transitjax.simulator.detours import Duty
from transitjax.simulator.plan import PlannedTrip
from transitjax.simulator.state import ARRIVING, CLOSING, WAITING, Agenda, State, Upcoming, Vehicle


class Event(NamedTuple):
    real: Array
    """False if there is none to take. It is then worked out like any other, and nothing is written."""
    line: Array
    trip: Array
    bus: Array
    stop: Array
    time: Array
    """When the bus enters the stop or entered it, or when it is called."""
    is_call: Array
    is_closing: Array
    here: StopRow
    planned: PlannedTrip
    vehicle: Vehicle
    duty: Duty | None
    """It is None in a scenario without incidents."""

    @property
    def is_lost(self) -> Array | bool:
        """Whether the trip has been cancelled, or its vehicle has broken down."""
        return False if self.duty is None else self.time >= self.duty.lost_from

    @property
    def is_dropped(self) -> Array | bool:
        """Whether a trip that is lost would begin now. It passes on its slot and its vehicle, and does nothing else."""
        if self.duty is None:
            return False
        return self.real & ~self.is_call & ~self.is_closing & self.is_lost & self.begins

    @property
    def begins(self) -> Array:
        return (self.vehicle.phase == WAITING) | (self.stop == 0)

    @property
    def is_cut_short(self) -> Array | bool:
        """Whether the trip goes no further than this stop, though its line does."""
        if self.duty is None:
            return False
        ends = self.is_lost | (self.stop >= self.duty.last_stop)
        return ends & ~self.is_closing & (self.stop < self.here.last_stop)

    @property
    def takes_nobody(self) -> Array | bool:
        if self.duty is None:
            return False
        return self.is_cut_short | ((self.duty.closes_at <= self.stop) & (self.stop < self.duty.reopens_at))

    @property
    def is_visit(self) -> Array:
        """Whether a round of a stop visit really happens."""
        return self.real & ~self.is_call & jnp.logical_not(self.is_dropped)

    @property
    def is_final(self) -> Array:
        """Whether the bus leaves after this round."""
        return self.is_closing | (self.here.receives == 0) | self.takes_nobody

    @property
    def ends_trip(self) -> Array:
        return self.real & ~self.is_call & ((self.stop >= self.here.last_stop) | self.is_cut_short)

    @property
    def hands_over(self) -> Array:
        """Whether the vehicle goes on to another trip now."""
        return self.ends_trip & (self.planned.next_line < NOWHERE)


class Due(NamedTuple):
    """A trip whose next event is to be taken."""

    real: Array
    line: Array
    trip: Array


def first_due(network: NetworkArrays, agenda: Agenda, until: Array | float) -> Due:
    """The earliest, if it is due by a time. Of several at once, the first line's and then the first trip's is taken.

    No tie is broken by a slot, so the number of slots changes no day.
    """
    time = computed_once(agenda.next_time)
    line = computed_once(place_of(time, agenda.line_times))
    upcoming = agenda.slots[line]
    trip = computed_once(as_index(jnp.where(upcoming.time == time, upcoming.trip, network.no_trip).min()))
    return Due(real=time <= jnp.minimum(until, NEVER / 2), line=line, trip=trip)


def select(network: NetworkArrays, state: State, until: Array | float) -> Event:
    """The next event, if it is due by a time."""
    return event_of(network, state, first_due(network, state.agenda, until))


def event_of(network: NetworkArrays, state: State, due: Due) -> Event:
    line, trip = due.line, due.trip
    planned = state.plan[line, trip]
    bus = as_index(planned.slot)
    vehicle = state.vehicles[line, bus]
    waiting, (first_time, called) = vehicle.phase == WAITING, planned.first_event(network.limits)
    stop = as_index(vehicle.stop)
    return Event(
        real=due.real,
        line=line,
        trip=trip,
        bus=bus,
        stop=stop,
        time=computed_once(jnp.where(waiting, first_time, vehicle.arrival)),
        is_call=computed_once(waiting & called),
        is_closing=vehicle.phase == CLOSING,
        here=network.stops[line, stop],
        planned=planned,
        vehicle=vehicle,
        duty=state.detours and state.detours.duties[line, trip],
    )


def moved_on(
    event: Event, standing: Standing, instruction: Instruction, *, next_arrival: Array, head_start: Array
) -> tuple[Vehicle, Array]:
    """The slot's bus after an event, and the time of its next one unless its trip has ended."""
    start = later(event.planned.dispatch - head_start, event.time)
    stays, goes_on = event.is_visit & ~event.is_final, event.is_visit & ~event.ends_trip
    arrival = computed_once(jnp.where(event.is_call, start, jnp.where(stays, event.time, next_arrival)))
    hold_before = jnp.where(event.is_closing, event.vehicle.standing.hold, 0)
    vehicle = Vehicle(
        phase=jnp.where(event.ends_trip, WAITING, jnp.where(stays, CLOSING, ARRIVING)),
        stop=jnp.where(goes_on, event.stop + event.is_final, 0),
        arrival=arrival,
        held=jnp.where(goes_on, event.vehicle.held + standing.hold - hold_before, 0),
        standing=standing._replace(load=jnp.where(goes_on, standing.load, 0)),
        instruction=instruction,
    )
    return vehicle, jnp.where(stays, standing.departure + SAME_INSTANT, arrival)


class Scheduled(NamedTuple):
    """The plan and the agenda's slots hold writes that are still to be committed."""

    plan: Table[PlannedTrip]
    slots: Table[Upcoming]
    lines: Array
    """Those whose earliest time may have changed."""
    successor_start: Array
    """The planned start of the trip that takes the slot next."""
    slot_came_late: Array
    """Whether that trip was due before the slot was free."""


class Handover(NamedTuple):
    """The trip that would take the slot if an event ended its trip; and with blocks, the one that takes the vehicle."""

    lines: Array
    trips: Array
    planned: PlannedTrip
    starts: Array
    """The times of their first events."""


def handover(network: NetworkArrays, state: State, event: Event) -> Handover:
    planned, has_blocks = event.planned, network.blocks is not None
    lines, trips = (
        along_days(as_index(jnp.stack(pair[: 1 + has_blocks])))
        for pair in ((event.line, planned.next_line), (planned.successor, planned.next_trip))
    )
    following = state.plan[lines, trips]
    if has_blocks:
        gets_vehicle = event.hands_over & (lines == lines[1]) & (trips == trips[1])
        following = following._replace(free=jnp.where(gets_vehicle, event.time + planned.layover, following.free))
    starts = along_days(stop_gradient(following.first_event(network.limits)[0]))
    return Handover(lines=lines, trips=trips, planned=following, starts=starts)


def schedule(network: NetworkArrays, state: State, event: Event, next_time: Array) -> Scheduled:
    """Put the slot's next event on the agenda. At a trip's end, the slot and the vehicle each go to their next trip."""
    (lines, trips, following, starts), plan = handover(network, state, event), state.plan
    own = jnp.arange(len(lines)) == 0
    goes_on = own & ~event.ends_trip
    rows = Upcoming(
        time=jnp.where(goes_on, stop_gradient(next_time), starts), trip=jnp.where(goes_on, event.trip, trips)
    )
    buses, real = jnp.where(own, event.bus, as_index(following.slot)), event.real[None]
    if network.blocks is not None:
        plan = plan.set_field((lines[1], trips[1]), "free", event.time + event.planned.layover, where=event.hands_over)
        # A trip that has no slot yet will find its vehicle in the plan when it gets one.
        seated = state.agenda.slots.item((lines[1], buses[1])).trip == trips[1]
        real = jnp.where(own, event.real, event.hands_over & seated)
    return Scheduled(
        plan=plan,
        slots=state.agenda.slots.set_item((lines, buses), rows, where=real),
        lines=lines,
        successor_start=following.planned[0],
        slot_came_late=event.ends_trip & (starts[0] < event.time),
    )


def with_line_times(agenda: Agenda, lines: Array) -> Agenda:
    """Find some lines' earliest times anew, once their slots have been written."""
    lines = jnp.minimum(lines, len(agenda.line_times) - 1)
    times = take(agenda.slots.data[:, 0], lines).min(axis=-1)
    return agenda._replace(line_times=put(agenda.line_times, lines, jax.lax.stop_gradient(times)))
