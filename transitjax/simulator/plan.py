"""The day's plan of trips: which run, when each may start, which slot it takes, and what its vehicle does next.

It is part of the state. To move a trip or to give a vehicle other work is to edit these rows, and compiles nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from transitjax.numerics.indexing import NEVER, NOWHERE, put, take
from transitjax.numerics.smooth import later
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.incidents import LossRow
from transitjax.scenario.arrays.network import BlockRow, Limits
from transitjax.simulator.draws import Luck
from transitjax.simulator.setting import Setting

# Seconds. No trip is called for less of a head start.
_LEAST_EARLY = 1.0


class PlannedTrip(NamedTuple):
    planned: Array
    """When it is due at its first stop. It is NEVER for a trip that does not run."""
    dispatch: Array
    """When it would get there today, were its vehicle free."""
    free: Array
    """From when it has its vehicle. It is NEVER until that has ended the trip before."""
    compliance: Array
    """The share of its orders that its driver follows."""
    slot: Array
    successor: Array
    """The trip that takes the slot after it."""
    next_line: Array
    """With `next_trip`, what its vehicle runs next. It is NOWHERE if nothing."""
    next_trip: Array
    layover: Array
    """The least time before that."""

    def first_event(self, limits: Limits) -> tuple[Array, Array]:
        """Its time, and whether it is a call: a question to the controller, whether to send the trip early."""
        call, start = later(self.planned - limits.early_start, self.free), later(self.dispatch, self.free)
        is_call = (call < jnp.minimum(start, self.planned - _LEAST_EARLY)) & (start < NEVER / 2)
        return jnp.where(is_call, call, start), is_call


def plan_day(
    setting: Setting, luck: Luck, *, present: Bool[Array, "line trip"] | None = None
) -> tuple[Table[PlannedTrip], Int[Array, "line bus"]]:
    """Draw the dispatch errors, drivers' habits and any absences not given. Also give each slot's first trip."""
    network, trips, facts = setting.network, setting.network.trips.all, setting.world.trips.all
    incidents = setting.world.incidents
    runs, compliance = trips.planned < NEVER / 2, network.limits.compliance
    slot, successor, first_trips = _slots_in_turn(network.no_trip, network.shape[0], network.buses)
    if setting.world.vehicles_differ:
        attendance, willingness = luck.of_vehicles(facts.vehicle_key)
        runs = runs & (attendance >= facts.absent_share if present is None else present)
        # Each vehicle's compliance moves from the mean towards all or nothing, in a way that keeps the mean.
        compliance = compliance + luck.random * network.limits.compliance_spread * (
            (willingness < compliance) - compliance
        )
    spare = incidents.spare_slots if incidents else 0
    if setting.world.vehicles_differ or spare:
        slot, successor, first_trips = _slots_among(runs, network.buses - spare)
        first_trips = jnp.pad(first_trips, ((0, 0), (0, spare)), constant_values=network.no_trip)
    blocks = BlockRow(follows=0, next_line=NOWHERE, next_trip=0, next_planned=0, layover=0)  # type: ignore[arg-type]
    if network.blocks is not None:
        blocks = network.blocks.all
    rows = PlannedTrip(
        planned=jnp.where(runs, trips.planned, NEVER),
        dispatch=jnp.where(runs, trips.planned + trips.dispatch_sd * luck.dispatch_error(facts.key), NEVER),
        free=jnp.where(blocks.follows > 0, NEVER, -NEVER),
        compliance=compliance,
        slot=slot,
        successor=successor,
        next_line=blocks.next_line,
        next_trip=blocks.next_trip,
        layover=blocks.layover,
    )
    if incidents is not None:
        rows = _with_cancellations(rows, incidents.losses.all)
    return Table.of(rows, changing=True), first_trips


def _with_cancellations(rows: PlannedTrip, losses: LossRow) -> PlannedTrip:
    """A cancelled trip gives up its slot once that is known, and its vehicle runs empty to its last stop."""
    cancelled = (losses.lost_from < -NEVER / 2) & (rows.planned < NEVER / 2)
    dropped = later(rows.planned, losses.known_from)
    return rows._replace(
        dispatch=jnp.where(cancelled, dropped, rows.dispatch),
        layover=rows.layover + jnp.where(cancelled, rows.planned + losses.empty_run - dropped, 0),
    )


def _slots_in_turn(no_trip: int, lines: int, buses: int) -> tuple[Any, Any, Any]:
    """A line's trips take its slots in turn. Give each trip's slot and successor, and each slot's first trip."""
    trip = np.arange(no_trip + 1)
    return trip % buses, np.minimum(trip + buses, no_trip), np.tile(np.minimum(np.arange(buses), no_trip), (lines, 1))


def _slots_among(runs: Bool[Array, "line trip"], buses: int) -> tuple[Array, Array, Array]:
    """The same, among the trips that run."""
    lines, trips = runs.shape
    line, turn = jnp.arange(lines)[:, None], jnp.cumsum(runs, axis=1) - 1
    # A line's last trip is padding, and stands for none.
    in_turn = put(jnp.full((lines, trips + buses), trips - 1), (line, turn), jnp.arange(trips), where=runs)
    return turn % buses, take(in_turn, (line, turn + buses)), in_turn[:, :buses]
