"""A controller whose numbers differ by line, or by stop."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from transitjax.control.controller import Controller, Hearing
from transitjax.control.estimate.observation import Observation
from transitjax.control.orders import Order
from transitjax.control.parameters import parameters, with_parameters
from transitjax.errors import InputError
from transitjax.numerics.indexing import take
from transitjax.scenario.arrays.network import NetworkArrays, StopRow
from transitjax.scenario.schema.description import Scenario

By = Literal["line", "stop"]
Layout = tuple[tuple[str, int], ...]
"""Each line's id and number of stops."""

# Against the number itself, as `tune` moves it. A line or a stop is seen far less often than the network.
_SHARES = {"by_line": 0.4, "by_stop": 0.25}


def layout_of(scenario: Scenario) -> Layout:
    return tuple((line.line, len(line.stops)) for line in scenario.lines)


class Local(Controller):
    """At each visit, `shared` with that line's and that stop's amounts added to its numbers."""

    shared: Controller
    by_line: dict[str, Array]  # line
    by_stop: dict[str, Array]  # line stop
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(cls, shared: Controller, layout: Layout, by: By, names: Iterable[str] | None = None) -> Self:
        numbers = [name for name, each in parameters(shared).items() if not each.value.ndim and "." not in name]
        numbers = [name for name in numbers if names is None or name in names]
        if not numbers:
            raise InputError(f"this controller has no single numbers that could differ by {by}; leave that out")
        shape = len(layout), max(stops for _, stops in layout)
        by_line: dict[str, Any] = {name: np.zeros(shape[0], np.float32) for name in numbers}
        by_stop: dict[str, Any] = {name: np.zeros(shape, np.float32) for name in numbers if by == "stop"}
        return cls(shared, by_line, by_stop, layout)

    @property
    def _as_written(self) -> Controller:
        return self.shared

    @property
    def _solves(self) -> bool:
        return self.shared._solves

    @property
    def _keeps_timetable(self) -> ArrayLike:
        return self.shared._keeps_timetable

    @property
    def _is_ours(self) -> bool:
        return self.shared._is_ours

    @property
    def _hearing(self) -> Hearing:
        return self.shared._hearing

    @property
    def _scales(self) -> dict[str, float]:
        scales = {name: each.scale for name, each in parameters(self.shared).items()}
        own = {
            f"{field}.{name}": share * scales[name] for field, share in _SHARES.items() for name in getattr(self, field)
        }
        return own | {f"shared.{name}": scale for name, scale in scales.items()}

    def _has_lever(self, here: StopRow) -> Array:
        return self.shared._has_lever(here)

    def _fixed_structure(self) -> "Local":
        return Local(self.shared._fixed_structure(), self.by_line, self.by_stop, self.layout)

    def _check_fits(self, scenario: Scenario) -> None:
        if layout_of(scenario) != self.layout:
            raise InputError(
                "this controller's numbers are by line or stop, and were tuned on other lines or stops than "
                f"those of {scenario.name!r:.60}; tune it on this scenario"
            )

    def prepare(self, network: NetworkArrays) -> "Local":
        if network.shape[0] != len(self.layout):
            raise InputError(f"this controller has numbers for {len(self.layout)} lines; tune it on this scenario")
        return Local(self.shared.prepare(network), self.by_line, self.by_stop, self.layout)

    def initial_memory(self, network: NetworkArrays) -> Any:
        return self.shared.initial_memory(network)

    def decide_with_memory(self, observation: Observation, memory: Any) -> tuple[Order, Any]:
        values = {}
        for name, amounts in self.by_line.items():
            value = getattr(self.shared, name) + take(amounts, observation.line)
            if name in self.by_stop:
                value += take(self.by_stop[name], (observation.line, observation.stop))
            values[name] = jnp.clip(value, *self.shared.__dataclass_fields__[name].metadata.get("range", (None, None)))
        return with_parameters(self.shared, values).decide_with_memory(observation, memory)
