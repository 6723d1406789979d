"""What incidents, and the responses to them, change of a day. A scenario without incidents has none of this.

All of it is state, so a response is an edit to these rows and to the plan, and compiles nothing.
"""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.numerics.indexing import NEVER, NOWHERE
from transitjax.numerics.smooth import later
from transitjax.numerics.table import Table
from transitjax.scenario.arrays.incidents import BlockageRow
from transitjax.scenario.arrays.network import BlockRow, NetworkArrays, TripRow
from transitjax.simulator.setting import Setting


class Duty(NamedTuple):
    """How a trip differs from the usual one. A stop that is NOWHERE is never reached."""

    lost_from: Array
    """As in `LossRow`."""
    last_stop: Array
    """It ends here, or at the next stop if it has passed this one."""
    closes_at: Array
    """From this stop until before `reopens_at`, it takes nobody on."""
    reopens_at: Array
    skips: Array
    """1 if it does not stop between those two. Passengers for those stops are put off at the first."""
    held_at: Array
    held_for: Array
    """The least hold at that stop."""
    is_extra: Array
    """1 for a trip that a response has added."""


class Reported(NamedTuple):
    """What is known of a visit. A time that is not known is NEVER."""

    departure: Array
    next_arrival: Array


class Record(NamedTuple):
    """A day that is run under a record keeps to its times, and draws only its passengers and what comes after."""

    visits: Table[Reported]  # visit
    until: Array
    """What it leaves out had not happened by then."""

    def keep_to(self, known: Array, drawn: Array) -> Array:
        return jnp.where(known < NEVER / 2, known, later(drawn, self.until))


class Detours(NamedTuple):
    duties: Table[Duty]  # line trip
    blockages: Table[BlockageRow]  # blockage
    trips: Table[TripRow]  # line trip
    """With `blocks`, the timetable that drivers and controllers now go by. Passengers know only the published one."""
    blocks: Table[BlockRow] | None  # line trip
    odd_seconds: Float[Array, " line"]
    """What the trips that are cut short or added lack, or add, in the sum of trip times."""
    record: Record | None = None

    @classmethod
    def at_dawn(cls, setting: Setting) -> Self | None:
        if (incidents := setting.world.incidents) is None:
            return None
        nowhere = np.full(incidents.losses.all.lost_from.shape, NOWHERE)
        duties = Duty(jnp.asarray(incidents.losses.all.lost_from), *[nowhere] * 3, 0, nowhere, 0, 0)  # type: ignore[arg-type,call-arg]
        return cls(
            duties=Table.of(duties, changing=True),
            blockages=incidents.blockages,
            trips=setting.beliefs.trips,
            blocks=setting.beliefs.blocks,
            odd_seconds=jnp.zeros(len(nowhere)),
        )

    def believed(self, beliefs: NetworkArrays) -> NetworkArrays:
        return dataclasses.replace(beliefs, trips=self.trips, blocks=self.blocks)

    def when_clear(self, line: Array, stop: Array, time: Array) -> Array:
        """The first moment from a time on at which a bus may enter the link after a stop."""
        rows = self.blockages.all
        blocked = (rows.line == line) & (rows.stop == stop) & (rows.start <= time) & (time < rows.end)
        return jnp.where(blocked.any(), jnp.where(blocked, rows.end, -NEVER).max(), time)
