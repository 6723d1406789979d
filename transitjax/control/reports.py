"""Rows that reach the control room some time after they are written."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from transitjax.scenario.table import NEVER, put, smallest, take


class Report(NamedTuple):
    """One row to be written."""

    place: tuple[Array, ...]
    time: Array
    row: Any
    too_soon: Array
    """Whether it takes the place of the newest that has arrived."""


class Reports(eqx.Module):
    """The last few versions of each row of a grid, in no order."""

    times: Float[Array, "*grid version"]
    rows: Any

    @classmethod
    def of(cls, rows: Any, versions: int) -> Self:
        repeated = jax.tree.map(lambda field: jnp.repeat(field[..., None], versions, axis=-1), rows)
        return cls(jnp.full(jax.tree.leaves(repeated)[0].shape, -NEVER), repeated)

    def as_written_by(self, time: Array, index: tuple[Array, ...]) -> Any:
        times = take(self.times, index)
        _, (newest,) = smallest(jnp.where(times <= time, -times, 2 * NEVER), 1)
        return jax.tree.map(lambda field: take(field, (*index, newest)), self.rows)

    def report(self, index: tuple[Array, ...], time: Array, row: Any, latency: Array) -> Report:
        (_, second_oldest), (oldest, _) = smallest(take(self.times, index), 2)
        written = (index[0] < self.times.shape[0]) & (index[1] < self.times.shape[1])
        return Report((*index, oldest), stop_gradient(time), row, written & (second_oldest > time - latency))

    def apply(self, report: Report) -> Self:
        rows = jax.tree.map(lambda field, value: put(field, report.place, value), self.rows, report.row)
        return type(self)(put(self.times, report.place, report.time), rows)
