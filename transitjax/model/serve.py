"""One bus serves one stop: alight, board, hold, leave some behind (eqs. 9-24 for a single visit)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.model import transfers
from transitjax.model.counts import Draw, arrivals, rounded, some_of
from transitjax.model.crowd import Crowd, CrowdChange, Load, Queue, Standing
from transitjax.model.smooth import positive, ratio
from transitjax.model.timing import service_time, stretch, time_to_first_boarding
from transitjax.model.transfers import Groups
from transitjax.model.visit import Order, Visit
from transitjax.scenario.network import Components, DwellTimes, Network, StopRow
from transitjax.scenario.table import NEVER, take, whole

FOLLOWING_GAP = 0.1
"""Seconds between buses on a line that forbids overtaking. It keeps their events in order."""


class Draws(NamedTuple):
    """None gives expected numbers."""

    alighting: Draw | None = None
    changing: Draw | None = None
    rounding: Draw | None = None
    boarding: Draw | None = None
    holding: Draw | None = None


class Served(NamedTuple):
    """What a visit came to. In a closing round, the amounts are what it adds to the first."""

    departure: Array
    final: Array
    """False if a closing round is still to come."""
    hold: Array
    load: Load
    boarded: Array
    alighted: Array
    journeys: Array
    """This field and the rest are of counted passengers only."""
    transfers: Array
    denied: Array
    seconds: Components
    """Riding is left at zero: the link is not yet run."""


class _Alighted(NamedTuple):
    people: Array
    staying: Load
    riders: Array


class _Boarding(NamedTuple):
    """Those who reached the stop between the last departure and the end of boarding."""

    people: Array
    mean_arrival: Array
    end: Array
    ready: Array


def serve(
    network: Network,
    crowd: Crowd,
    visit: Visit,
    here: StopRow,
    order: Order,
    draws: Draws,
    measured: ArrayLike = 1.0,
    known_load: Array | None = None,
) -> tuple[CrowdChange, Served]:
    """Move the passengers of one visit. `known_load` corrects an estimate by a passenger counter."""
    closing = jnp.asarray(visit.closing)
    bus, stop = (visit.line, visit.bus), (visit.line, visit.stop)
    before = jax.tree.map(lambda field: jnp.where(closing, field, 0), crowd.standing[bus])
    order = order._replace(
        hold_s=jnp.where(closing, before.longest_hold, order.hold_s),
        until=jnp.where(closing, before.until, order.until),
    )
    begin = jnp.where(closing, before.ready, visit.arrival)
    dwell = network.dwell._replace(door=jnp.where(closing, 0, network.dwell.door))
    queue = crowd.queues[stop]
    first_bus = queue.served < -NEVER / 2
    since = jnp.where(first_bus, visit.arrival + here.departure - here.arrival - here.headway, queue.served)

    off = _alight(crowd, visit, known_load, draws.alighting)
    room = positive(here.capacity - off.staying.people)

    # Transfers who are there when boarding starts lengthen the dwell; later ones board during the hold.
    incoming = take(network.incoming, stop) if network.has_transfers else jnp.zeros(0, jnp.int32)
    groups = transfers.forget_before(crowd.walking[incoming], jnp.where(first_bus, since, -NEVER))
    present = groups.ready <= begin + time_to_first_boarding(dwell, off.people)
    waiting = queue.denied + jnp.sum(groups.people * present)
    rate = here.rate * network.factors_at(*stop, begin)[0]
    on = _board(network, visit, here, dwell, rate, since, begin, off.people, waiting, room, draws)

    hold = order.hold(on.ready)
    ahead = jnp.where(closing, queue.left, queue.served) + FOLLOWING_GAP
    blocked = jnp.where(here.overtaking > 0, 0, positive(ahead - on.ready - hold))
    departure = on.ready + hold + blocked
    departure = jnp.where(closing & (departure < before.departure), before.departure, departure)
    idle_from = jnp.maximum(on.end, since)
    idle_mean, idle_arrival = _expected_arrivals(network, visit, here, idle_from, departure)
    idle = arrivals(idle_mean, draws.holding)
    groups, changing = transfers.remove(groups, jnp.where(closing, transfers.caught(groups, departure), present))

    # Eqs. 19-21: whoever wants to board is denied with the same chance.
    starting = on.people + idle
    wanting = queue.denied + starting + changing.people
    denied = positive(wanting - room)
    refused = ratio(denied, wanting)
    wanting_changing = queue.denied_changing + changing.people
    newly_counted = measured * starting + changing.counted
    wanting_counted = queue.denied_counted + newly_counted
    load = Load(off.staying.people + wanting - denied, off.staying.counted + (1 - refused) * wanting_counted)
    destinations = take(network.destinations, stop)
    riders = off.riders + (1 - refused) * (wanting - wanting_changing) * destinations[0]
    if network.has_transfers:
        riders += (1 - refused) * wanting_changing * destinations[1]

    final = closing | (here.receives == 0) if network.has_transfers else jnp.asarray(True)
    gap = positive(departure - since)
    staying = jnp.where(closing, before.staying, off.staying.counted)
    later = departure - jnp.where(closing, before.departure, visit.arrival)
    seconds = Components(
        riding=jnp.zeros(()),
        dwell=staying * (later - hold + before.hold),
        holding=staying * (hold - before.hold),
        waiting=measured * (on.people * (departure - on.mean_arrival) + idle * (departure - idle_arrival))
        + before.starting * later,
        transfer=changing.counted * departure - changing.since + before.changing * later,
        denied=queue.denied_counted * gap,
    )
    connections, groups = _set_down(network, crowd, visit, off, measured, draws, incoming, groups)
    change = CrowdChange(
        *bus,
        visit.stop,
        riders,
        load,
        Queue(
            served=jnp.where(departure > since, departure, since),
            left=jnp.where(final, departure, queue.left),
            denied=denied,
            denied_changing=refused * wanting_changing,
            denied_counted=refused * wanting_counted,
        ),
        Standing(
            *(on.ready, hold, departure, jnp.asarray(order.hold_s), jnp.asarray(order.until)),
            *(staying, (1 - refused) * measured * starting, (1 - refused) * changing.counted),
        ),
        connections,
        groups,
    )
    return change, Served(
        departure=departure,
        final=final,
        hold=hold - before.hold,
        load=load,
        boarded=wanting - denied,
        alighted=off.people,
        journeys=starting * measured,
        transfers=changing.counted,
        denied=refused * newly_counted,
        seconds=seconds,
    )


def _alight(crowd: Crowd, visit: Visit, known_load: Array | None, draw: Draw | None) -> _Alighted:
    bus = (visit.line, visit.bus)
    new_trip = (visit.stop == 0) & ~jnp.asarray(visit.closing)
    load, riders = jax.tree.map(lambda old: jnp.where(new_trip, 0, old), (crowd.loads[bus], take(crowd.riders, bus)))
    if known_load is not None:
        riders *= ratio(known_load, load.people, 1.0)
        load = Load(known_load, known_load)
    through = take(riders, visit.stop + 1)
    expected = jnp.where(visit.closing, 0, load.people - through)
    people = some_of(load.people, expected, draw)
    staying = load.people - people
    counted = load.counted * ratio(staying, load.people, 1.0)
    return _Alighted(people, Load(staying, counted), riders * ratio(staying, through, 1.0))


def _expected_arrivals(network: Network, visit: Visit, here: StopRow, start: Array, end: Array) -> tuple[Array, Array]:
    """How many reach the stop between two times (eqs. 11-12), and their mean arrival time."""
    if not network.has_periods:
        return here.rate * positive(end - start), (start + end) / 2
    edges = jnp.clip(network.breaks - start, 0, positive(end - start))
    per_period = take(network.factors, (visit.line, visit.stop, 0)) * jnp.diff(edges)
    total = per_period.sum()
    return here.rate * total, start + ratio(jnp.sum(per_period * (edges[1:] + edges[:-1])) / 2, total)


def _board(
    network: Network,
    visit: Visit,
    here: StopRow,
    dwell: DwellTimes,
    rate: Array,
    since: Array,
    begin: Array,
    alighting: Array,
    waiting: Array,
    room: Array,
    draws: Draws,
) -> _Boarding:
    """Boarding ends when the queue is empty or the bus full, and people keep coming meanwhile."""
    first = begin + time_to_first_boarding(dwell, alighting)
    cleared = first + dwell.boarding * jnp.minimum(waiting, room)
    mean, mean_arrival = _expected_arrivals(network, visit, here, since, cleared)
    # A busy period: each passenger brings those who arrive while they board.
    growth = stretch(dwell, rate)
    people = arrivals(mean * growth, draws.boarding, growth**2)
    # Those who find no room take no time, so nobody arrives on their account.
    people -= rounded((1 - 1 / growth) * positive(people - positive(room - waiting)), draws.rounding)
    boarding = jnp.minimum(waiting + people, room)
    end = first + dwell.boarding * boarding
    mean_arrival += (end - cleared) / 2
    if draws.boarding is not None:
        # Whoever is there has lengthened the dwell, so arrivals lie earlier in it than evenly.
        mean_arrival -= jnp.where(draws.boarding.random & (boarding < room), dwell.boarding * growth / 2, 0)
    return _Boarding(people, mean_arrival, end, begin + service_time(dwell, alighting, boarding))


def _set_down(
    network: Network,
    crowd: Crowd,
    visit: Visit,
    off: _Alighted,
    measured: ArrayLike,
    draws: Draws,
    incoming: Array,
    still_walking: Groups,
) -> tuple[Array, Groups]:
    """The connections that this visit touches, and their new groups. Indices past the end write nothing."""
    if not network.has_transfers:
        return incoming, still_walking
    none = len(network.connections.data) - 1
    outgoing = take(network.outgoing, (visit.line, visit.stop))
    connection = network.connections[outgoing]
    # The riders have been rescaled to those staying, so shares come from the bus as it arrived.
    arrived = take(crowd.riders, (visit.line, visit.bus))
    bound_for = jnp.where(outgoing < none, take(arrived, whole(connection.column)), 0)
    expected = take(arrived, visit.stop) - take(arrived, visit.stop + 1)
    people = transfers.split(off.people, expected, bound_for, (draws.changing, draws.rounding))
    counted = people * measured
    new = Groups(visit.arrival + connection.walk, people, counted, counted * visit.arrival)
    walking = transfers.set_down(crowd.walking[outgoing], new)
    touched = jnp.concatenate([incoming, jnp.where(visit.closing, none, outgoing)])
    groups = jax.tree.map(lambda *parts: jnp.concatenate(parts), still_walking, walking)
    return jnp.where(touched < none, touched, none + 1), groups
