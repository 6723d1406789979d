"""The next events that cannot affect each other, so that one step may take them all.

The candidates are the earliest on the agenda. One of them has to wait for a later step if

- an earlier one touches the same queue, connection, shared link or vehicle;
- an earlier one could bring a bus to another stop before it; or
- its controller could hear of an earlier one, or either would displace a report that the other may hear.

An event that waits keeps its claims, so those behind it wait too. The first event never waits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from transitjax.control.controller import Hearing
from transitjax.control.estimate.reports import Reports
from transitjax.numerics.extremes import smallest
from transitjax.numerics.indexing import NEVER, NOWHERE, as_index, as_read
from transitjax.numerics.kernels import along_days, computed_once
from transitjax.numerics.packing import first_true, limit_of_few
from transitjax.numerics.vectors import least
from transitjax.scenario.arrays.claims import ClaimRow
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.arrays.timing import SAME_INSTANT, running_time
from transitjax.scenario.arrays.width import Width
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import Due, Event, event_of, first_due, handover
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import Agenda, State

# Seconds. No step looks further ahead than this.
_LONGEST_STEP = 128.0
# Seconds by which every bound is kept short. That covers rounding, and the instant between a departure and its closing.
_MARGIN = 2 * SAME_INSTANT


class _Overwriting(NamedTuple):
    """Few reports are kept, so a visit's new ones displace others."""

    harmless: ArrayLike = True
    """Whether those are out of date for every earlier event."""
    due_by: ArrayLike = NEVER
    """From this time on, an event that went before it could hear a report that should be gone."""


class _Candidate(NamedTuple):
    time: Array
    """It is NEVER if there is no such event."""
    rank: Array
    """The lower goes first in a tie."""
    claims: ClaimRow
    horizon: Array
    """Before this time, nothing at another stop can depend on it."""
    may_go_early: ArrayLike


def independent_events(
    setting: Setting, width: Width, hearing: Hearing, luck: Luck, state: State, until: Array | float
) -> Due:
    """By lane, the events of one step. The first lane is real if any is."""
    setting, state = jax.lax.stop_gradient((setting, state))
    beliefs, now = setting.beliefs, state.agenda.next_time
    hears_late = state.reports is not None and beliefs.has_latency
    span = jnp.clip(beliefs.limits.latency - _MARGIN, 0, _LONGEST_STEP) if hears_late else _LONGEST_STEP
    due, time = _earliest(setting.network, state.agenda, width.events, span=span, until=until)

    def candidate(due: Due, time: Array) -> _Candidate:
        event, overwriting = event_of(setting.network, state, due), _Overwriting()
        if hears_late and state.reports is not None:
            overwriting = _overwriting(beliefs, state.reports, event, time, now=now)
        horizon = jnp.minimum(_moves_on(setting, luck, state, event, time), overwriting.due_by)
        return _Candidate(
            time=jnp.where(due.real, time, NEVER),
            rank=due.line * (setting.network.no_trip + 1) + due.trip,
            claims=width.claims[event.line, event.stop],
            horizon=jnp.where(due.real, horizon - _MARGIN, NEVER),
            may_go_early=overwriting.harmless,
        )

    found = computed_once(jax.vmap(candidate)(due, time))
    heard_at_once = Hearing.NOTHING if state.reports is None or beliefs.has_latency else hearing
    free = ~_has_earlier_rival(found, heard_at_once) & (found.time < found.horizon.min()) & found.may_go_early
    chosen = due._replace(real=due.real & (free | (np.arange(width.events) == 0)))
    # A gradient keeps the choice, and so need not keep the whole agenda from which it was made.
    return jax.tree.map(as_read, computed_once(chosen))


def _earliest(
    network: NetworkArrays, agenda: Agenda, count: int, *, span: Array | float, until: Array | float
) -> tuple[Due, Array]:
    """The first event and some that follow it within `span`, with their times. None that comes between is left out."""
    first, now, upcoming = first_due(network, agenda, until), agenda.next_time, agenda.slots.all
    times = computed_once(upcoming.time).ravel()
    limit = jnp.minimum(limit_of_few(times, count, least=now, span=span), jnp.minimum(until, NEVER / 2))
    is_first = (np.arange(len(upcoming.time))[:, None] == first.line) & (upcoming.trip == first.trip)
    places = first_true((times <= limit) & ~is_first.ravel(), count)
    line, bus = jnp.divmod(places, network.buses)
    others = agenda.slots.item((line[:-1], bus[:-1]))
    # The last place is only filled if too many events tie. They go line by line, so the lines before it are whole.
    real = line[:-1] < jnp.minimum(line[-1], len(upcoming.time))
    due = Due(real=real, line=jnp.where(real, line[:-1], 0), trip=as_index(others.trip))
    return computed_once(jax.tree.map(jnp.append, (first, now), (due, others.time)))


def _has_earlier_rival(events: _Candidate, hearing: Hearing) -> Bool[Array, " event"]:
    """`hearing` is what a controller learns with no delay."""
    time, rank, claims = events.time, events.rank, events.claims
    earlier = (time < time[:, None]) | ((time == time[:, None]) & (rank < rank[:, None]))
    bit, rivals = computed_once((as_index(claims.bit), as_index(claims.rivals)))
    rival = (claims.cluster == claims.cluster[:, None]) & (bit & rivals[:, None] != 0)
    if hearing not in (Hearing.NOTHING, Hearing.OWN_STOP):
        groups = {Hearing.COMPANIONS: claims.companions, Hearing.PARTNERS: claims.partners}
        group = groups.get(hearing, jnp.zeros_like(time))
        rival |= group == group[:, None]
    return computed_once(jnp.where(earlier & rival, 1, 0).max(axis=1)) > 0


def _moves_on(setting: Setting, luck: Luck, state: State, event: Event, time: Array) -> Array:
    """The soonest that the bus could be at its next stop, whatever its order; or that a trip could start after it."""
    network, here = setting.network, event.here
    lowest, highest = network.running_factor_range(event.line, event.stop)
    # A keyed draw is known in advance. The fastest bus has the least mean, and the widest spread for its mean.
    mean = running_time(here, lowest, here.faster_kmh)
    spread = here.run_sd * highest / running_time(here, highest, here.faster_kmh)
    keys = setting.world.trips[event.line, event.trip].key, setting.world.stops[event.line, event.stop].key
    draw = luck.at_visit(*keys, event.is_closing).running
    link = jnp.minimum(mean, luck.lognormal(mean, spread * mean, draw))
    at_next_stop = time + jnp.where(event.is_closing, -SAME_INSTANT, network.dwell.door) + link
    following = handover(network, state, event)
    next_start = least(jnp.where(following.lines < NOWHERE, following.starts, NEVER))
    return along_days(jnp.where(event.ends_trip, next_start, at_next_stop))


def _overwriting(beliefs: NetworkArrays, reports: Reports, event: Event, time: Array, *, now: Array) -> _Overwriting:
    """A visit's reports take the places of the oldest, or of the newest if the others are still on their way."""
    versions = np.arange(beliefs.reports_kept)
    of_bus = reports.buses.field((event.line, versions, event.bus), "time")
    sent = along_days(jnp.stack([of_bus, reports.stops.field((event.line, event.stop, versions), "time")]))
    second_oldest = smallest(sent, 2)[1]
    has_room = second_oldest <= beliefs.seen_by(time)
    return _Overwriting(
        harmless=(time == now) | (second_oldest.max() <= beliefs.seen_by(now)),
        due_by=jnp.where(has_room, NEVER, sent.max(axis=1) + beliefs.limits.latency).min(),
    )
