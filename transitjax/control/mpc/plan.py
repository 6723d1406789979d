"""A horizon under some actions, by name and in plain units, and a user's own price on it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from transitjax.control.mpc.cost import of_bus_ahead
from transitjax.control.mpc.horizon import Actions, Horizon
from transitjax.control.mpc.predict import Visits
from transitjax.numerics.returned import as_numbers, name_of

Cells = Float[Array, "stop bus line"]


class Plan(eqx.Module):
    """What an optimiser expects under some orders. Every field is by [stop, bus, line], and zero where not `active`.

    Stops are in the order of the road. Buses are the leader, the bus that is to get an order, and its followers. Lines
    are that bus's own, and then those that connect with it. Times are seconds after the scenario's start.
    """

    active: Bool[Array, "stop bus line"]
    """Which stop visits are in the horizon."""
    deciding: Bool[Array, "stop bus line"]
    """The one visit whose order is about to be given."""
    line: Int[Array, "stop bus line"]
    stop: Int[Array, "stop bus line"]
    """These two are numbered from 0, as in an observation."""
    hold_s: Cells
    early_s: Cells
    """How early a trip that may start early is sent."""
    run_change_s: Cells
    """What the order of speed adds to the running time of the next link."""
    run_s: Cells
    """That running time."""
    arrival_s: Cells
    departure_s: Cells
    lateness_s: Cells
    """The arrival, less the published departure without its usual dwell."""
    gap_s: Cells
    """From the line's last departure at the stop to this one."""
    planned_headway_s: Cells
    load: Cells
    """Passengers on board as the bus leaves."""
    boarded: Cells
    denied: Cells
    capacity: Cells


class Frame(NamedTuple):
    """Where a horizon lies in the network and in the day."""

    now: Array
    line: Int[Array, " line"]
    stop: Int[Array, "stop line"]
    deciding: Bool[Array, "stop bus line"]
    published: Cells
    """Arrivals, in seconds from now."""


def as_plan(frame: Frame, horizon: Horizon, actions: Actions, visits: Visits) -> Plan:
    """The plan has the frame's shape, even if the horizon is that of the own line alone. Batch axes may trail."""
    stops, _, lines = frame.deciding.shape[:3]
    left_out, batch = stops - len(horizon.active), [(0, 0)] * (horizon.active.ndim - 3)

    def whole(cells: Array) -> Array:
        inside = jnp.where(horizon.active, cells, jnp.zeros((), cells.dtype))
        return jnp.pad(inside, [(left_out, 0), (0, 0), (0, lines - inside.shape[2]), *batch])

    active = whole(horizon.active)
    return Plan(
        active=active,
        deciding=frame.deciding & active,
        line=jnp.where(active, frame.line, 0),
        stop=jnp.where(active, frame.stop[:, None], 0),
        # Not `maximum`, which would halve the price of the first second of a hold.
        hold_s=whole(jnp.where(actions.hold < 0, 0, actions.hold)),
        early_s=whole(jnp.where(actions.hold < 0, -actions.hold, 0)),
        run_change_s=whole(actions.run_change),
        run_s=whole(horizon.stops.run[:, None] + actions.run_change),
        arrival_s=whole(frame.now + visits.arrival),
        departure_s=whole(frame.now + visits.departure),
        lateness_s=whole(visits.arrival) - jnp.where(active, frame.published, 0),
        gap_s=whole(visits.served - of_bus_ahead(visits.served, horizon.stops.served)),
        planned_headway_s=whole(horizon.headway),
        load=whole(visits.staying + visits.boarded),
        boarded=whole(visits.boarded),
        denied=whole(visits.denied),
        capacity=whole(horizon.capacity),
    )


class OwnCost(NamedTuple):
    """A user's price on plans, as a tree of arrays that a solver can batch and a gradient can go through."""

    frame: Frame
    price: Callable[[Plan], Array]

    @classmethod
    def of(cls, extra_cost: Callable[[Plan], Any], frame: Frame) -> Self:
        def price(plan: Plan) -> Array:
            who, remedy = f"extra_cost, {name_of(extra_cost)},", ", such as 5 * plan.hold_s.sum()"
            return jnp.asarray(as_numbers(extra_cost(plan), (), who, remedy), float)

        kinds = {"active": bool, "deciding": bool, "line": np.int32, "stop": np.int32}
        blank = {name: jnp.zeros(frame.deciding.shape, kinds.get(name, float)) for name in Plan.__annotations__}
        # This finds every number that the function reads, in a module's fields or in a closure.
        arrays, code = eqx.partition(eqx.filter_closure_convert(price, Plan(**blank)), eqx.is_array)
        return cls(frame, jax.tree_util.Partial(lambda arrays, plan: eqx.combine(arrays, code)(plan), arrays))

    def cost(self, horizon: Horizon, actions: Actions, visits: Visits) -> Array:
        def priced(price: Callable[[Plan], Array], plan: Plan) -> Array:
            return price(plan)

        # The user's function is written for one plan.
        for _ in horizon.active.shape[3:]:
            priced = jax.vmap(priced, in_axes=-1, out_axes=-1)
        return priced(self.price, as_plan(self.frame, horizon, actions, visits))
