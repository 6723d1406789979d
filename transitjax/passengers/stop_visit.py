"""One bus serves one stop: passengers alight and board, the bus is held, and some are left behind (eqs. 9-24)."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.numerics.indexing import as_index, read, take, to_write
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.smooth import later, positive, ratio
from transitjax.numerics.vectors import total
from transitjax.passengers.arrivals import Arrivals
from transitjax.passengers.boarding import board, newcomers
from transitjax.passengers.counts import Draw, some_of
from transitjax.passengers.crowd import Call, Crowd
from transitjax.passengers.put_off import Exchanged, Visitor, Waiting, exchange
from transitjax.passengers.queues import Admitted, Changing, Queues, admit, new_riders, queues_at
from transitjax.passengers.transfers import caught, connections_at, set_down, transfers_at
from transitjax.scenario.arrays.network import Components, DwellTimes
from transitjax.scenario.arrays.passengers import PassengerArrays
from transitjax.scenario.arrays.timing import service_time, time_to_first_boarding


class PassengerDraws(NamedTuple):
    """One independent draw for each thing that is left to chance in a round."""

    alighting: Draw
    changing: Draw
    connection: Draw
    """Which connection each of those who change takes."""
    boarding: Draw
    boarding_rounded: Draw
    holding: Draw
    """How many come while the bus is held."""
    joining: Draw
    """Which queue each newcomer joins."""
    present: Draw
    """How many of those whom a standing bus refuses have come yet."""
    refusing: Draw


class Standing(NamedTuple):
    """A bus at a stop, as one round leaves it to the next."""

    load: Array
    ready: Array
    """When everyone has been served."""
    hold: Array
    departure: Array
    staying: Array
    """The counted who were on board and stay on."""
    starting: Array
    """The counted who boarded in that round on their first leg."""
    changing: Array
    """The same on a second leg."""

    @classmethod
    def on_arrival(cls, arrival: Array, load: Array) -> Self:
        zero = jnp.zeros(())
        return cls(load=load, ready=arrival, hold=zero, departure=arrival, staying=zero, starting=zero, changing=zero)


class Served(NamedTuple):
    """What a round came to. In a closing round, the amounts are what it adds to the first."""

    standing: Standing
    hold: Array
    boarded: Array
    alighted: Array
    left_behind: Array
    counted_load: Array
    """This field and the next four are of counted passengers only."""
    journeys: Array
    transfers: Array
    denied: Array
    seconds: Components
    """Riding is left at zero, since the link is not yet run."""
    too_few_groups: Array


class _Alighted(NamedTuple):
    people: Array
    expected: Array
    staying: Array
    counted_staying: Array
    riders: Float[Array, "2 column"]
    """Those who stay."""
    bound_for: Float[Array, "2 connection"]
    """Before anyone alighted, how many were expected to take each connection that leaves here."""


def serve(
    arrays: PassengerArrays,
    crowd: Crowd,
    call: Call,
    before: Standing,
    *,
    dwell: DwellTimes,
    hold_after: Callable[[Array], Array],
    gets_away: Callable[[Array], Array],
    draws: PassengerDraws,
) -> tuple[Crowd, Served]:
    """Move the passengers of one round. The crowd that comes back holds writes that are still to be committed.

    `hold_after` gives the hold of a bus that is ready at a time, and `gets_away` the departure of one that would leave.
    """
    no_doors = call.closing if call.detour is None else call.closing | call.detour.passes
    dwell = dwell._replace(door=jnp.where(no_doors, 0, dwell.door))
    queues, connections, columns = queues_at(arrays, crowd.queues, call), None, jnp.zeros(0, jnp.int32)
    if arrays.transfers is not None and crowd.walking is not None:
        connections = connections_at(
            arrays.transfers, crowd.walking, call, queues, transfers_at(arrays.transfers, call)
        )
        columns = as_index(connections.fixed.column[: arrays.transfers.most_leaving])

    off = _alight(crowd, call, before.load, columns, draws.alighting)
    put_off, moved = crowd.put_off, Exchanged()
    if put_off is not None:
        put_off, off, moved = _exchanged(put_off, call, off, draws.refusing)
    room = positive(call.capacity - off.staying - moved.on)

    # Transfers who are there when boarding starts lengthen the dwell. Later ones board during the hold.
    alighting = off.people + moved.off
    first = computed_once(before.ready + time_to_first_boarding(dwell, alighting) + dwell.boarding * moved.on)
    waiting = total(queues.come_by(later(first, before.departure), draws.present))
    if connections is not None:
        waiting += connections.people(connections.groups.ready <= first)
    on = board(
        arrays,
        queues,
        cleared=computed_once(first + dwell.boarding * jnp.minimum(waiting, room)),
        room=positive(room - waiting),
        boarding_s=dwell.boarding,
        draws=(draws.boarding, draws.boarding_rounded),
    )
    boarding = jnp.minimum(waiting + on.people, room) + moved.on
    ready = computed_once(before.ready + service_time(dwell, alighting, boarding))
    hold = computed_once(hold_after(ready))
    departure = computed_once(gets_away(later(later(ready + hold, call.not_before), before.departure)))

    starting, pace = newcomers(arrays, queues, on, departure, (draws.holding, draws.joining))
    changing = Changing(*[jnp.zeros_like(starting.people)] * len(Changing._fields))
    walking, too_few_groups = crowd.walking, jnp.asarray(False)
    if connections is not None and walking is not None:
        ready_at = connections.groups.ready
        connections, changing = connections.taking(
            jnp.where(call.closing, caught(ready_at, departure), ready_at <= first)
        )
        walking, too_few_groups = set_down(
            walking,
            call,
            connections,
            alighting=off.people,
            expected_alighting=off.expected,
            bound_for=off.bound_for,
            draws=(draws.changing, draws.connection),
        )
    admitted = admit(
        queues, starting, changing, pace=pace, room=room, departure=departure, draws=(draws.present, draws.refusing)
    )

    boarded, counted_boarded = total(admitted.boarded.people) + moved.on, total(admitted.boarded.counted)
    standing = Standing(
        load=off.staying + boarded,
        ready=ready,
        hold=hold,
        departure=departure,
        staying=jnp.where(call.closing, before.staying, off.counted_staying),
        starting=total((1 - admitted.refused) * starting.counted),
        changing=total((1 - admitted.refused) * changing.counted) + moved.counted_on,
    )
    riders = off.riders + new_riders(arrays, queues, admitted)
    seconds = _seconds(before, standing, queues, starting, changing, admitted)
    if put_off is not None:
        seconds = seconds._replace(transfer=seconds.transfer + moved.counted_on * (departure - moved.since))
    return Crowd(
        riders=to_write(crowd.riders, (call.line, call.bus), riders, where=call.real),
        queues=crowd.queues.set(queues.number, admitted.left, where=call.real & queues.real),
        walking=walking,
        put_off=put_off,
    ), Served(
        standing=standing,
        hold=hold - before.hold,
        boarded=boarded,
        alighted=alighting,
        left_behind=total(admitted.left_behind),
        counted_load=off.counted_staying + counted_boarded + moved.counted_on,
        journeys=total(starting.counted),
        transfers=total(changing.counted) + moved.counted_on,
        denied=total(admitted.refused * (starting.counted + changing.counted)),
        seconds=seconds,
        too_few_groups=too_few_groups,
    )


def _alight(crowd: Crowd, call: Call, load: Array, columns: Array, draw: Draw) -> _Alighted:
    """Draw how many alight, and scale the shares of those who stay to match (eq. 10)."""
    riders = read(crowd.riders, (call.line, call.bus))
    # The slot still holds what its last trip had on board at the end.
    same_trip = (call.stop > 0) | call.closing
    columns = jnp.concatenate([call.stop + np.arange(2), columns])
    places = along_days(jnp.minimum(columns, riders.shape[1] - 1) + np.array([[0], [riders.shape[1]]]))
    picked = along_days(same_trip * take(riders.ravel(), places))
    (arrived, through), counted_through = picked[0, :2], picked[1, 1]
    people = some_of(load, jnp.where(call.closing, 0, load - through), draw)
    share = computed_once(same_trip * ratio(load - people, through, 1.0))
    return _Alighted(
        people=people,
        expected=arrived - through,
        staying=load - people,
        counted_staying=share * counted_through,
        riders=share * riders,
        bound_for=picked[:, 2:],
    )


def _exchanged(waiting: Waiting, call: Call, off: _Alighted, draw: Draw) -> tuple[Waiting, _Alighted, Exchanged]:
    """Those who were put off board before all others. Their wait counts as a transfer."""
    assert call.detour is not None
    room = positive(call.capacity - off.staying)
    bus = Visitor(line=call.line, stop=call.stop, arrival=call.arrival, room=room, riders=off.riders)
    waiting, riders, moved = exchange(waiting, call.detour, bus, where=call.real & ~call.closing, draw=draw)
    staying, counted = positive(off.staying - moved.off), positive(off.counted_staying - moved.counted_off)
    return waiting, off._replace(staying=staying, counted_staying=counted, riders=riders), moved


def _seconds(
    before: Standing, now: Standing, queues: Queues, starting: Arrivals, changing: Changing, admitted: Admitted
) -> Components:
    """The seconds that the counted spend in this round (eqs. 4 and 6-8)."""
    longer, held, old = now.departure - before.departure, now.hold - before.hold, queues.state
    # The denied have been charged until the last bus leaves. One that leaves before it gives some of that back.
    sooner = admitted.earlier_share * positive(queues.since - now.departure)
    second_leg = ratio(old.denied_counted_changing, old.denied_counted)
    denied = old.denied_counted * positive(now.departure - queues.since)
    waiting = starting.waited - sooner * old.newly_denied * (1 - second_leg)
    transfer = changing.counted * now.departure - changing.since - sooner * old.newly_denied * second_leg
    return Components(
        riding=jnp.zeros(()),
        dwell=now.staying * (longer - held),
        holding=now.staying * held,
        # Those who boarded in a first round wait on, for as long as a closing round makes the visit longer.
        waiting=total(waiting) + before.starting * longer,
        transfer=total(transfer) + before.changing * longer,
        denied=total(denied - sooner * (old.denied_counted - old.newly_denied)),
    )
