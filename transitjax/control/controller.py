"""What a controller is."""

import dataclasses
import enum
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike

from transitjax.control.estimate.observation import Observation
from transitjax.control.orders import Order
from transitjax.errors import InputError
from transitjax.scenario.arrays.network import NetworkArrays, StopRow
from transitjax.scenario.schema.description import Scenario


class Hearing(enum.Enum):
    """Whose reports a controller reads. Events of which it cannot hear may share a step."""

    NOTHING = enum.auto()
    OWN_STOP = enum.auto()
    """Under latency it is more, since a leader that has not been reported here is forecast from further back."""
    COMPANIONS = enum.auto()
    """Those of its own line, and of the lines that share its passengers or its vehicles."""
    PARTNERS = enum.auto()
    """Those, and the lines to and from which its passengers change."""
    ALL = enum.auto()


class Controller(eqx.Module):
    """Subclass this, and write `decide` or `decide_with_memory` in JAX. Float and array fields can be tuned."""

    def decide(self, observation: Observation) -> Order:
        """The order for the bus that has just entered a stop. One that has a memory gives the day's first order."""
        return self.decide_with_memory(observation, self.initial_memory(observation.network))[0]

    def initial_memory(self, network: NetworkArrays) -> Any:
        """What is remembered as a day begins: any pytree of arrays. `network.shape` is room for its lines and stops."""
        return None

    def decide_with_memory(self, observation: Observation, memory: Any) -> tuple[Order, Any]:
        """The order, and what to remember for the next decision. The memory must keep its structure and shapes."""
        return self.decide(observation), memory

    def prepare(self, network: NetworkArrays) -> "Controller":
        """Called once before a day is run, inside the compiled program: the place for look-up tables."""
        return self

    @property
    def _as_written(self) -> "Controller":
        """The controller whose own methods decide, for messages about them."""
        return self

    @property
    def _solves(self) -> bool:
        """Whether each decision is a solve, and so costs many times what a stop visit does."""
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
    def _hearing(self) -> Hearing:
        """What a user's own code reads cannot be known."""
        return Hearing.COMPANIONS if self._is_ours else Hearing.ALL

    @property
    def _scales(self) -> dict[str, float]:
        """By parameter, the size of a large change, where its value and range would be a poor guide."""
        return {}

    def _has_lever(self, here: StopRow) -> Array:
        """Whether any order that it might give at these stops could change what a driver does."""
        return here.allows_hold | here.allows_speed

    def _check_fits(self, scenario: Scenario) -> None:
        """Raises if it was made for another network."""

    def _fixed_structure(self) -> "Controller":
        """A form in which setting an option changes a number, and not the tree, which would recompile."""
        return self

    def __check_init__(self) -> None:
        if all(getattr(type(self), name) is getattr(Controller, name) for name in ("decide", "decide_with_memory")):
            raise TypeError(f"{type(self).__name__} gives no orders; write its decide or its decide_with_memory")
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
