"""Rows that reach the control room some time after they are written."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.scenario.table import NOWHERE, put, stack, take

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
    ring: Float[Array, "report 1+column"]
    """A report's time, and then the leaves of its writes."""
    sent: Array
    arrived: Array

    @classmethod
    def of(cls, tables: tuple[Any, ...], size: int) -> Self:
        columns, none = 2 * len(tables) + len(jax.tree.leaves(tables)), jnp.zeros((), jnp.int32)
        return cls(tables, jnp.zeros((size, 1 + columns)), none, none)

    @property
    def overflowed(self) -> Array:
        return self.sent - self.arrived > len(self.ring)

    def send(self, wanted: Array, time: Array, writes: tuple[Write, ...]) -> Self:
        ring = put(
            self.ring, jnp.where(wanted, self.sent % len(self.ring), NOWHERE), stack((time, *jax.tree.leaves(writes)))
        )
        return type(self)(self.tables, ring, self.sent + wanted, self.arrived)

    def delivered(self, sent_by: Array) -> Self:
        number, earlier = self.arrived + np.arange(AT_ONCE), np.tri(AT_ONCE, dtype=bool)
        time, *columns = take(self.ring, number % len(self.ring)).T
        due = ~jnp.any(earlier & ((time > sent_by) | (number >= self.sent)), axis=1)
        leaves, structure = jax.tree.flatten(tuple(Write(self.sent, self.sent, table) for table in self.tables))
        writes = jax.tree.unflatten(
            structure, [column.astype(leaf.dtype) for column, leaf in zip(columns, leaves, strict=True)]
        )

        def written(write: Write, table: Any) -> Any:
            # Of two writes to one row, XLA may keep either.
            same = (write.line[:, None] == write.line) & (write.item[:, None] == write.item)
            stands = due & ~jnp.any(same & due & ~earlier, axis=1)
            return write._replace(line=jnp.where(stands, write.line, NOWHERE)).to(table)

        return type(self)(tuple(map(written, writes, self.tables)), self.ring, self.sent, self.arrived + due.sum())
