"""One bus serves one stop: alight, board, hold, leave some behind (eqs. 9-24 for a single visit)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from transitjax.passengers import transfers
from transitjax.passengers.arrivals import Arrivals
from transitjax.passengers.boarding import board, newcomers
from transitjax.passengers.counts import Draw, apportion, some_of
from transitjax.passengers.crowd import Crowd, CrowdChange, Queue, Standing
from transitjax.passengers.smooth import later, positive, ratio
from transitjax.passengers.timing import service_time, time_to_first_boarding
from transitjax.passengers.transfers import Groups
from transitjax.passengers.visit import Order, Visit
from transitjax.scenario.network import Components, Network, QueueRow, StopRow
from transitjax.scenario.table import NEVER, take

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


class _Queues(NamedTuple):
    """Those that the bus serves. Its own comes first."""

    numbers: Array
    fixed: QueueRow
    state: Queue
    mixes: Float[Array, "queue 2 column"]
    unserved: Array
    since: Array


class _Alighted(NamedTuple):
    people: Array
    arrived: Float[Array, "count column"]
    """The riders before anyone alights."""
    staying: Array
    riders: Float[Array, "count column"]


class _Admitted(NamedTuple):
    queue: Queue
    refused: Array
    """By queue, the share who find no room."""
    people: Array
    counted: Array
    riders: Float[Array, "count column"]


def board_and_alight(
    network: Network,
    crowd: Crowd,
    visit: Visit,
    here: StopRow,
    order: Order,
    draws: Draws,
    known_load: Array | None = None,
) -> tuple[CrowdChange, Served]:
    """Move the passengers of one visit. `known_load` corrects an estimate by a passenger counter."""
    closing = jnp.asarray(visit.closing)
    before, order, begin = _resume(crowd, visit, order)
    dwell = network.dwell._replace(door=jnp.where(closing, 0, network.dwell.door))
    queues = _queues_at(network, crowd, visit, here)

    off = _alight(crowd, visit, known_load, draws.alighting)
    room = positive(here.capacity - off.staying)

    # Transfers who are there when boarding starts lengthen the dwell; later ones board during the hold.
    inbound = transfers.inbound(network, crowd.walking, visit, queues.numbers, queues.unserved, queues.since)
    first = begin + time_to_first_boarding(dwell, off.people)
    present = inbound.groups.ready <= first
    waiting = queues.state.denied.sum() + jnp.sum(inbound.groups.people * present)
    cleared = first + dwell.boarding * jnp.minimum(waiting, room)
    on = board(network, queues.fixed, queues.since, cleared, positive(room - waiting), (draws.boarding, draws.rounding))
    ready = begin + service_time(dwell, off.people, jnp.minimum(waiting + on.people, room))

    hold = order.hold(ready)
    departure = _departure(here, queues.state, before, closing, ready + hold)
    final = closing | (here.receives == 0) if network.has_transfers else jnp.asarray(True)

    starting = newcomers(network, queues.fixed, on, departure, (draws.holding, draws.joining))
    inbound, changing = inbound.less(jnp.where(closing, transfers.caught(inbound.groups, departure), present))
    admitted = _admit(queues, starting, changing, room, len(off.riders), draws.refusing)
    walking = transfers.set_down(
        network, crowd.walking, visit, inbound, off.people, off.arrived, (draws.changing, draws.rounding)
    )

    counted_staying = take(off.riders[-1], visit.stop + 1)
    standing = Standing(
        *(ready, hold, departure, jnp.asarray(order.hold_s), jnp.asarray(order.until)),
        staying=jnp.where(closing, before.staying, counted_staying),
        starting=jnp.sum((1 - admitted.refused) * starting.counted),
        changing=jnp.sum((1 - admitted.refused) * changing.counted),
    )
    load, left = off.staying + admitted.people, jnp.where(final, departure, queues.state.left)
    queue = admitted.queue._replace(served=later(queues.since, departure), left=left)
    change = CrowdChange(
        visit.line, visit.bus, off.riders + admitted.riders, load, standing, queues.numbers, queue, walking
    )
    return change, Served(
        departure=departure,
        final=final,
        hold=hold - before.hold,
        load=load,
        boarded=admitted.people,
        alighted=off.people,
        left_behind=queue.denied.sum(),
        counted_load=counted_staying + admitted.counted,
        journeys=starting.counted.sum(),
        transfers=changing.counted.sum(),
        denied=jnp.sum(admitted.refused * (starting.counted + changing.counted)),
        seconds=_seconds(visit, queues, before, standing, starting, changing),
    )


def _resume(crowd: Crowd, visit: Visit, order: Order) -> tuple[Standing, Order, Array]:
    """A closing round goes on from the first, under its order. Also when this round begins."""
    closing = jnp.asarray(visit.closing)
    before = jax.tree.map(lambda field: jnp.where(closing, field, 0), crowd.standing[visit.line, visit.bus])
    order = order._replace(
        hold_s=jnp.where(closing, before.longest_hold, order.hold_s),
        until=jnp.where(closing, before.until, order.until),
    )
    return before, order, jnp.where(closing, before.ready, visit.arrival)


def _queues_at(network: Network, crowd: Crowd, visit: Visit, here: StopRow) -> _Queues:
    numbers, mixes = network.queues_at(visit.line, visit.stop)
    fixed, state = network.queues[numbers], crowd.queues[numbers]
    # The day's first bus meets one headway's passengers, or all who have come since service or counting began.
    usual = visit.arrival + here.departure - here.arrival - fixed.headway
    began = jnp.minimum(fixed.opens, fixed.counted_from)
    unserved = state.served < -NEVER / 2
    return _Queues(numbers, fixed, state, mixes, unserved, jnp.where(unserved, jnp.minimum(usual, began), state.served))


def _alight(crowd: Crowd, visit: Visit, known_load: Array | None, draw: Draw | None) -> _Alighted:
    bus = (visit.line, visit.bus)
    new_trip = (visit.stop == 0) & ~jnp.asarray(visit.closing)
    load, riders = (jnp.where(new_trip, 0, take(old, bus)) for old in (crowd.loads, crowd.riders))
    if known_load is not None:
        load, riders = known_load, riders * ratio(known_load, load, 1.0)
    through = take(riders[0], visit.stop + 1)
    people = some_of(load, jnp.where(visit.closing, 0, load - through), draw)
    return _Alighted(people, riders, load - people, riders * ratio(load - people, through, 1.0))


def _departure(here: StopRow, queues: Queue, before: Standing, closing: Array, released: Array) -> Array:
    """Without overtaking, a bus waits for the one ahead. A closing round never moves a departure forward."""
    ahead = jnp.where(closing, queues.left[0], queues.served[0]) + FOLLOWING_GAP
    departure = released + jnp.where(here.overtaking > 0, 0, positive(ahead - released))
    return jnp.where(closing & (departure < before.departure), before.departure, departure)


def _admit(
    queues: _Queues, starting: Arrivals, changing: Groups, room: Array, counts: int, draw: Draw | None
) -> _Admitted:
    """Eqs. 19-21: whoever wants to board is denied with the same chance."""
    left = queues.state
    everyone = (left.denied + starting.people + changing.people, left.denied_changing + changing.people)
    counted = (
        left.denied_counted + starting.counted + changing.counted,
        left.denied_counted_changing + changing.counted,
    )
    denied = apportion(positive(everyone[0].sum() - room), everyone[0], draw)
    refused = ratio(denied, everyone[0])

    def riders(wanting: Array, of_them_changing: Array) -> Array:
        kinds = (wanting - of_them_changing, of_them_changing)
        each = [((1 - refused) * kind)[:, None] * queues.mixes[:, i] for i, kind in enumerate(kinds)]
        return (each[0] + each[1]).sum(axis=0)

    return _Admitted(
        queue=Queue(left.served, left.left, denied, *(refused * part for part in (everyone[1], *counted))),
        refused=refused,
        people=jnp.sum(everyone[0] - denied),
        counted=jnp.sum((1 - refused) * counted[0]),
        riders=jnp.stack([riders(*who) for who in (everyone, counted)[:counts]]),
    )


def _seconds(
    visit: Visit, queues: _Queues, before: Standing, now: Standing, starting: Arrivals, changing: Groups
) -> Components:
    longer, held = now.departure - jnp.where(visit.closing, before.departure, visit.arrival), now.hold - before.hold
    return Components(
        riding=jnp.zeros(()),
        dwell=now.staying * (longer - held),
        holding=now.staying * held,
        waiting=starting.waited.sum() + before.starting * longer,
        transfer=jnp.sum(changing.counted * now.departure - changing.since) + before.changing * longer,
        denied=jnp.sum(queues.state.denied_counted * positive(now.departure - queues.since)),
    )
