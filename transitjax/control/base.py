"""What a controller is."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from transitjax.control.estimate.observation import Observation
from transitjax.errors import InputError
from transitjax.numerics.smooth import positive
from transitjax.numerics.table import NEVER
from transitjax.passengers.timing import running_time, speed_change_for
from transitjax.passengers.visit import Instruction, Order
from transitjax.scenario.arrays.network import NetworkArrays
from transitjax.scenario.schema.description import Scenario
from transitjax.solvers.base import Status


class Controller(eqx.Module):
    """Subclass this and write `decide` in JAX. Float and array fields are its tunable parameters."""

    @abc.abstractmethod
    def decide(self, observation: Observation) -> Order:
        """The order for the bus that has just entered a stop."""

    def prepare(self, network: NetworkArrays) -> "Controller":
        """Called once before a day is run, inside the compiled program: the place for look-up tables."""
        return self

    @property
    def _computes_much(self) -> bool:
        """Whether a decision costs more than a stop visit does, which decides how many days run side by side."""
        return False

    @property
    def _keeps_timetable(self) -> ArrayLike:
        """Whether a driver who ignores an order still waits at a timepoint for the published time."""
        return False

    @property
    def _is_ours(self) -> bool:
        """Whether all of it is this package's code, so that its compiled program can be kept."""
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        plain = all(isinstance(value, int | float | str | None) or eqx.is_array(value) for value in values)
        return plain and type(self).__module__.startswith(f"{__package__}.")

    @property
    def _scales(self) -> dict[str, float]:
        """By parameter, the size of a large change, where its value and range would be a poor guide."""
        return {}

    def _check_fits(self, scenario: Scenario) -> None:
        """Raises if it was made for another network."""

    def _fixed_structure(self) -> "Controller":
        """A form in which setting an option changes a number, and not the tree, which would recompile."""
        return self

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "range" in field.metadata and isinstance(value, int | float):
                low, high = field.metadata["range"]
                if isinstance(field.default, int) and not isinstance(value, int):
                    raise InputError(f"{field.name} is {value:g}; give a whole number")
                if not (low <= value <= high and np.isfinite(value)):
                    raise InputError(f"{field.name} is {value:g}; give a number from {low:g} to {high:g}")


def parameter(default: float | None, low: float = -np.inf, high: float = np.inf) -> Any:
    """A number of a controller, with the range that options are checked against and tuning stays in."""
    return eqx.field(default=default, converter=_number, metadata={"range": (low, high)})


def count(default: int, low: int, high: int) -> Any:
    """A whole number of a controller. Changing it compiles a new program, and tuning leaves it alone."""
    return eqx.field(default=default, static=True, metadata={"range": (low, high)})


def switch(default: bool) -> Any:
    return eqx.field(default=default, kw_only=True)


def _number(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def traceable(controller: Controller) -> Controller:
    """Python floats and flags as arrays, so that changing them compiles nothing."""

    def convert(leaf: Any) -> Any:
        plain = isinstance(leaf, float | bool) or getattr(leaf, "weak_type", False)
        as_array = jnp.asarray if isinstance(leaf, jax.core.Tracer) else np.asarray
        return as_array(leaf, jnp.result_type(leaf)) if plain else leaf

    return jax.tree.map(convert, controller._fixed_structure())


def slower_by(observation: Observation, speed_change: ArrayLike, seconds: Array) -> Array:
    """The speed order under which the next link takes `seconds` longer than under this one."""
    here, factor = (
        observation.here,
        observation.network.factors_at(observation.line, observation.stop, observation.now)[1],
    )
    usual = here.run_mean * factor
    time = jnp.maximum(running_time(here, factor, jnp.asarray(speed_change)) + seconds, usual / 100)
    return jnp.where(seconds == 0, speed_change, speed_change_for(here, factor, time - usual))


def keeps_timetable(order: Order, observation: Observation) -> Array:
    """Waiting at a timepoint for the published time is a driver's job, which no limit on orders stops."""
    return observation.at_timepoint & (jnp.abs(order.until - observation.published_departure) < 0.01)


def permitted(order: Order, observation: Observation) -> Instruction:
    """An order as it is passed on: holds within the limits, and no action if it is not a number."""
    hold, speed, until = (jnp.asarray(field, float) for field in order[:3])
    broken = jnp.isnan(hold) | jnp.isnan(speed) | jnp.isnan(until) | (jnp.minimum(hold, until) > NEVER / 10)
    slowest, fastest = observation.speed_range
    speed = jnp.where(speed > fastest, fastest, jnp.where(speed < slowest, slowest, speed))
    duty = keeps_timetable(order, observation)
    longest = jnp.where(duty, NEVER, observation.hold_left * (observation.here.can_hold > 0))
    allowed = Order(
        hold_s=jnp.where(broken | (hold < 0), 0, jnp.where(hold > longest, longest, hold)),
        speed_change_kmh=jnp.where(broken, 0, speed),
        until=jnp.where(broken, NEVER, jnp.clip(until, -2 * NEVER, 2 * NEVER)),
        status=jnp.where(broken, int(Status.FAILED), jnp.asarray(order.status, jnp.int32)),
    )
    return Instruction(allowed, jnp.where(duty, 0, observation.min_hold))


def head_start(order: Order, observation: Observation) -> Array:
    """How early an order sends a trip that may start early. Like a hold, it needs a control stop and `min_hold`."""
    wanted = jnp.nan_to_num(positive(-jnp.asarray(order.hold_s, float)))
    allowed = jnp.where(wanted > observation.early_start, observation.early_start, wanted)
    return jnp.where((observation.here.can_hold > 0) & (allowed >= observation.min_hold), allowed, 0)
