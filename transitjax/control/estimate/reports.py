"""Rows that reach the control room some time after they are written."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.numerics.table import NOWHERE, put, take

AT_ONCE = 8
"""The most reports that arrive between two events. One does on average, and any more come with the next event."""


class Write(NamedTuple):
    """A row for one table, whose fields are arrays on a grid of lines and buses, stops or trips."""

    line: Array
    item: Array
    row: Any

    def to(self, table: Any) -> Any:
        return jax.tree.map(lambda field, value: put(field, (self.line, self.item), value), table, self.row)


class Reports(eqx.Module):
    """Copies of some tables, and the writes that are on their way to them, in a ring."""

    tables: tuple[Any, ...]
    times: Float[Array, " report"]
    ring: tuple[Write, ...]
    """An array for each field, so that the compiler drops those that a controller does not read."""
    sent: Array
    arrived: Array

    @classmethod
    def of(cls, tables: tuple[Any, ...], size: int) -> Self:
        none = jnp.zeros((), jnp.int32)
        ring = jax.tree.map(lambda leaf: jnp.zeros(size, leaf.dtype), tuple(Write(none, none, each) for each in tables))
        return cls(tables, jnp.zeros(size), ring, none, none)

    @property
    def overflowed(self) -> Array:
        return self.sent - self.arrived > len(self.times)

    def send(self, wanted: Array, time: Array, writes: tuple[Write, ...]) -> Self:
        place = jnp.where(wanted, self.sent % len(self.times), NOWHERE)
        times, ring = jax.tree.map(lambda old, new: put(old, place, new), (self.times, self.ring), (time, writes))
        return type(self)(self.tables, times, ring, self.sent + wanted, self.arrived)

    def delivered(self, sent_by: Array) -> Self:
        number, earlier = self.arrived + np.arange(AT_ONCE), np.tri(AT_ONCE, dtype=bool)
        time, writes = jax.tree.map(lambda field: take(field, number % len(self.times)), (self.times, self.ring))
        due = ~jnp.any(earlier & ((time > sent_by) | (number >= self.sent)), axis=1)

        def written(write: Write, table: Any) -> Any:
            # Of two writes to one row, XLA may keep either.
            same = (write.line[:, None] == write.line) & (write.item[:, None] == write.item)
            stands = due & ~jnp.any(same & due & ~earlier, axis=1)
            return write._replace(line=jnp.where(stands, write.line, NOWHERE)).to(table)

        tables = tuple(map(written, writes, self.tables))
        return type(self)(tables, self.times, self.ring, self.sent, self.arrived + due.sum())
