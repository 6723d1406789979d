"""One bus serves one stop: alight, board, hold, leave some behind (eqs. 9-24 for a single visit)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.numerics.smooth import later, positive, ratio
from transitjax.numerics.table import take
from transitjax.passengers import transfers
from transitjax.passengers.arrivals import Arrivals
from transitjax.passengers.boarding import board, newcomers
from transitjax.passengers.counts import Draw, some_of
from transitjax.passengers.crowd import Crowd, CrowdChange, Standing
from transitjax.passengers.parts import total
from transitjax.passengers.queues import Admitted, Changing, Queue, Waiting, admit, queues_at
from transitjax.passengers.timing import service_time, time_to_first_boarding
from transitjax.passengers.visit import Instruction, Order, Visit
from transitjax.scenario.arrays.network import Components, NetworkArrays, StopRow

FOLLOWING_GAP = 0.1
"""Seconds between buses on a line that forbids overtaking. It keeps their events in order."""


class Draws(NamedTuple):
    """None gives expected numbers."""

    alighting: Draw | None = None
    changing: Draw | None = None
    rounding: Draw | None = None
    boarding: Draw | None = None
    holding: Draw | None = None
    joining: Draw | None = None
    refusing: Draw | None = None


class Served(NamedTuple):
    """What a visit came to. In a closing round, the amounts are what it adds to the first."""

    departure: Array
    final: Array
    """False if a closing round is still to come."""
    hold: Array
    whole_hold: Array
    """Of both rounds."""
    load: Array
    boarded: Array
    alighted: Array
    left_behind: Array
    counted_load: Array
    """This field and the rest are of counted passengers only."""
    journeys: Array
    transfers: Array
    denied: Array
    seconds: Components
    """Riding is left at zero: the link is not yet run."""


class _Alighted(NamedTuple):
    people: Array
    arrived: Float[Array, "count column"]
    """The riders before anyone alights."""
    staying: Array
    counted_staying: Array
    riders: Float[Array, "count column"]


class _Met(NamedTuple):
    """Sums over the queues. From `counted_boarded` on, they are of counted passengers."""

    boarded: Array
    left_behind: Array
    counted_boarded: Array
    journeys: Array
    transfers: Array
    denied: Array
    starting_aboard: Array
    changing_aboard: Array
    waiting_s: Array
    transfer_s: Array
    denied_s: Array


def board_and_alight(
    network: NetworkArrays,
    crowd: Crowd,
    visit: Visit,
    here: StopRow,
    told: Instruction,
    draws: Draws,
    known_load: Array | None = None,
) -> tuple[CrowdChange, Served]:
    """Move the passengers of one visit. `known_load` corrects an estimate by a passenger counter."""
    closing = jnp.asarray(visit.closing)
    before, told, begin = _resume(crowd, visit, told)
    dwell = network.dwell._replace(door=jnp.where(closing, 0, network.dwell.door))
    queues = queues_at(network, crowd.queues, visit, here)

    off = _alight(crowd, visit, known_load, draws.alighting)
    room = positive(here.capacity - off.staying)

    # Transfers who are there when boarding starts lengthen the dwell; later ones board during the hold.
    inbound = transfers.inbound(network, crowd.walking, visit, queues)
    first = begin + time_to_first_boarding(dwell, off.people)
    present = inbound.groups.ready <= first
    waiting = total(queue.state.denied for queue in queues) + inbound.people(present)
    cleared = first + dwell.boarding * jnp.minimum(waiting, room)
    on = board(network, queues, cleared, positive(room - waiting), (draws.boarding, draws.rounding))
    ready = begin + service_time(dwell, off.people, jnp.minimum(waiting + on.people, room))

    hold = told.hold(ready)
    departure = _departure(here, queues[0].state, before, closing, ready + hold)
    final = closing | (here.receives == 0) if network.has_transfers else jnp.asarray(True)

    starting = newcomers(network, queues, on, departure, (draws.holding, draws.joining))
    inbound, changing = inbound.less(jnp.where(closing, transfers.caught(inbound.groups.ready, departure), present))
    admitted = admit(queues, starting, changing, room, draws.refusing)
    walking = transfers.set_down(
        network, crowd.walking, visit, inbound, off.people, off.arrived, (draws.changing, draws.rounding)
    )

    staying = jnp.where(closing, before.staying, off.counted_staying)
    by_part = map(functools.partial(_met, departure), queues, starting, changing, admitted)
    met = _Met(*map(total, zip(*by_part, strict=True)))
    limits = jnp.asarray(told.order.hold_s), jnp.asarray(told.order.until), jnp.asarray(told.shortest)
    standing = Standing(ready, hold, departure, *limits, staying, met.starting_aboard, met.changing_aboard)
    riders = off.riders + sum(part.riders[: len(off.riders)] for part in admitted)
    left = [_left(queue, part, departure, final) for queue, part in zip(queues, admitted, strict=True)]
    change = CrowdChange(visit.line, visit.bus, riders, off.staying + met.boarded, standing, left, walking)
    return change, Served(
        departure=departure,
        final=final,
        hold=hold - before.hold,
        whole_hold=hold,
        load=change.load,
        boarded=met.boarded,
        alighted=off.people,
        left_behind=met.left_behind,
        counted_load=off.counted_staying + met.counted_boarded,
        journeys=met.journeys,
        transfers=met.transfers,
        denied=met.denied,
        seconds=_seconds(visit, before, standing, met),
    )


def _resume(crowd: Crowd, visit: Visit, told: Instruction) -> tuple[Standing, Instruction, Array]:
    """A closing round goes on from the first, under its order. Also when this round begins."""
    closing = jnp.asarray(visit.closing)
    before = jax.tree.map(lambda field: jnp.where(closing, field, 0), crowd.standing[visit.line, visit.bus])
    order = Order(
        hold_s=jnp.where(closing, before.longest_hold, told.order.hold_s),
        until=jnp.where(closing, before.until, told.order.until),
    )
    told = Instruction(order, jnp.where(closing, before.shortest_hold, told.shortest))
    return before, told, jnp.where(closing, before.ready, visit.arrival)


def _alight(crowd: Crowd, visit: Visit, known_load: Array | None, draw: Draw | None) -> _Alighted:
    bus = (visit.line, visit.bus)
    new_trip = (visit.stop == 0) & ~jnp.asarray(visit.closing)
    load, riders = (jnp.where(new_trip, 0, take(old, bus)) for old in (crowd.loads, crowd.riders))
    if known_load is not None:
        load, riders = known_load, riders * ratio(known_load, load, 1.0)
    through = take(riders, (0, visit.stop + 1))
    people = some_of(load, jnp.where(visit.closing, 0, load - through), draw)
    share = ratio(load - people, through, 1.0)
    return _Alighted(
        people, riders, load - people, share * take(riders, (len(riders) - 1, visit.stop + 1)), share * riders
    )


def _departure(here: StopRow, own: Queue, before: Standing, closing: Array, released: Array) -> Array:
    """Without overtaking, a bus waits for the one ahead. A closing round never moves a departure forward."""
    ahead = jnp.where(closing, own.left.ravel()[0], own.served.ravel()[0]) + FOLLOWING_GAP
    departure = released + jnp.where(here.overtaking > 0, 0, positive(ahead - released))
    return jnp.where(closing & (departure < before.departure), before.departure, departure)


def _left(queue: Waiting, admitted: Admitted, departure: Array, final: Array) -> tuple[Array, Queue]:
    left = jnp.where(final, departure, queue.state.left)
    return queue.number, admitted.queue._replace(served=later(queue.since, departure), left=left)


def _met(departure: Array, queue: Waiting, starting: Arrivals, changing: Changing, admitted: Admitted) -> _Met:
    return _Met(
        boarded=admitted.people,
        left_behind=admitted.queue.denied,
        counted_boarded=admitted.counted,
        journeys=starting.counted,
        transfers=changing.counted,
        denied=admitted.refused * (starting.counted + changing.counted),
        starting_aboard=(1 - admitted.refused) * starting.counted,
        changing_aboard=(1 - admitted.refused) * changing.counted,
        waiting_s=starting.waited,
        transfer_s=changing.counted * departure - changing.since,
        denied_s=queue.state.denied_counted * positive(departure - queue.since),
    )


def _seconds(visit: Visit, before: Standing, now: Standing, met: _Met) -> Components:
    """Those who boarded in a first round wait on, for as much as a closing round makes the visit longer."""
    longer, held = now.departure - jnp.where(visit.closing, before.departure, visit.arrival), now.hold - before.hold
    return Components(
        riding=jnp.zeros(()),
        dwell=now.staying * (longer - held),
        holding=now.staying * held,
        waiting=met.waiting_s + before.starting * longer,
        transfer=met.transfer_s + before.changing * longer,
        denied=met.denied_s,
    )
