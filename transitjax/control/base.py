"""What a controller is."""

import abc
import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.control.observation import Observation
from transitjax.errors import InputError
from transitjax.passengers.visit import Order
from transitjax.scenario.network import Network
from transitjax.scenario.table import NEVER
from transitjax.solvers.base import Status


class Controller(eqx.Module):
    """Subclass this and write `decide` in JAX. Float and array fields are its tunable parameters."""

    @abc.abstractmethod
    def decide(self, observation: Observation) -> Order:
        """The order for the bus that has just entered a stop."""

    def prepare(self, network: Network) -> "Controller":
        """Called once before a day is run, inside the compiled program: the place for look-up tables."""
        return self

    @property
    def _computes_much(self) -> bool:
        """Whether a decision costs more than a stop visit does, which decides how many days run side by side."""
        return False

    @property
    def _is_ours(self) -> bool:
        """Whether all of it is this package's code, so that its compiled program can be kept."""
        values = [getattr(self, field.name) for field in dataclasses.fields(self)]
        plain = all(isinstance(value, int | float | str | None) or eqx.is_array(value) for value in values)
        return plain and type(self).__module__.startswith(f"{__package__}.")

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


def _number(value: Any) -> Any:
    return float(value) if isinstance(value, int) else value


def traceable(controller: Controller) -> Controller:
    """Python floats and flags as arrays, so that changing them compiles nothing."""

    def convert(leaf: Any) -> Any:
        plain = isinstance(leaf, float | bool) or getattr(leaf, "weak_type", False)
        return np.asarray(leaf, jnp.result_type(leaf)) if plain else leaf

    return jax.tree.map(convert, controller._fixed_structure())


def keeps_timetable(order: Order, observation: Observation) -> Array:
    """Waiting at a timepoint for the published time is a driver's job: it needs no control stop or compliance."""
    return observation.at_timepoint & (jnp.abs(order.until - observation.published_departure) < 0.01)


def permitted(order: Order, observation: Observation) -> Order:
    """An order as it is passed on: no hold where none is allowed, and no action if it is not a number."""
    hold, speed, until = (jnp.asarray(field, float) for field in order[:3])
    broken = jnp.isnan(hold) | jnp.isnan(speed) | jnp.isnan(until) | (jnp.minimum(hold, until) > NEVER / 10)
    slowest, fastest = observation.speed_range
    speed = jnp.where(speed > fastest, fastest, jnp.where(speed < slowest, slowest, speed))
    may_hold = (observation.here.can_hold > 0) | keeps_timetable(order, observation)
    return Order(
        hold_s=jnp.where(broken | (hold < 0) | ~may_hold, 0, jnp.minimum(hold, NEVER)),
        speed_change_kmh=jnp.where(broken, 0, speed),
        until=jnp.where(broken, NEVER, jnp.clip(until, -2 * NEVER, 2 * NEVER)),
        status=jnp.where(broken, int(Status.FAILED), jnp.asarray(order.status, jnp.int32)),
    )
