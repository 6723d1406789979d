"""What a simulated day writes down. To measure something new, add a field to `Tally` and a line to `tally`."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from transitjax.numerics.indexing import NEVER
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.network import Components
from transitjax.simulator.setting import Setting

BUNCHED, BIG_GAP = 0.25, 2.0
"""The shares of the published gap under and over which a gap counts as bunched and as big."""


class Tally(NamedTuple):
    """Sums at one stop. The first group is over counted passengers, and the second over measured trips."""

    riding: Array
    dwell: Array
    holding: Array
    waiting: Array
    transfer: Array
    denied: Array
    journeys: Array
    transfers: Array
    denied_passengers: Array
    stranded: Array

    visits: Array
    headways: Array
    headway_error: Array
    """The arrival headway less the line's planned one, which keeps the sum of squares precise."""
    headway_error_squared: Array
    bunched: Array
    big_gaps: Array
    early: Array
    late: Array
    hold: Array
    holds: Array
    speed_change: Array
    load: Array
    boarded: Array
    delay: Array
    """The delay of the arrival, against the planned start plus the usual times."""
    layovers: Array
    """This field and the next two are at a first stop, over the layovers before it. Empty running is left out."""
    layover: Array
    short_layovers: Array
    """Those that were cut to the minimum."""

    @property
    def seconds(self) -> Components:
        return Components(*self[: len(Components._fields)])


class SharedLink(NamedTuple):
    """Sums over the gaps in front of measured trips, among all the lines that leave a stop for the same next one."""

    last_arrival: Array
    gaps: Array
    seconds: Array
    squares: Array
    bunched: Array
    big_gaps: Array


class Counters(NamedTuple):
    """Counts over the whole day, measured or not."""

    steps: Array
    visits: Array
    solves: Array
    unconverged: Array
    failed: Array
    late_slots: Array
    """Trips that were due before their slot was free."""
    merged_groups: Array
    """Times that passengers who were still walking had to share a group with others."""


class VisitRow(NamedTuple):
    """One stop visit."""

    arrival: Array
    departure: Array
    hold: Array
    speed_change: Array
    boarded: Array
    alighted: Array
    load: Array
    left_behind: Array


def zeros(row_type: Any) -> Any:
    return row_type._make([0.0] * len(row_type._fields))


class Totals(NamedTuple):
    stops: Table[Tally]  # line stop
    shared: Table[SharedLink] | None  # link
    counts: Int[Array, " counter"]
    visits: Table[VisitRow] | None  # visit
    """None unless every visit's row was asked for."""

    @classmethod
    def empty(cls, setting: Setting, *, keep_visits: bool) -> Self:
        links, no_gap = len(setting.world.shared_published_wait), zeros(SharedLink)._replace(last_arrival=-NEVER)
        return cls(
            stops=Table.filled(zeros(Tally), setting.network.shape),
            shared=Table.filled(no_gap, (links,)) if links else None,
            counts=jnp.zeros(len(Counters._fields), jnp.int32),
            visits=Table.filled(zeros(VisitRow), (setting.world.visits,)) if keep_visits else None,
        )

    @property
    def counters(self) -> Counters:
        return Counters(*self.counts)
