"""The figures of one day, with slopes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.simulator.day import Outcome, whole_tally
from transitjax.simulator.readings import Derived, derived
from transitjax.simulator.setting import Setting
from transitjax.simulator.totals import Tally


class _Unpacked(NamedTuple):
    weighted_s: Array
    passengers: Array
    riding_s: Array
    dwell_s: Array
    holding_s: Array
    waiting_s: Array
    transfer_s: Array
    denied_s: Array
    holds_per_trip: Array
    hold_s_per_trip: Array
    on_time_pct: Array


_BY_NAME_ONLY = ("excess_wait_s", "vehicle_hours")
FIGURES = (*_Unpacked._fields, *_BY_NAME_ONLY)


class Day(_Unpacked):
    """One day's figures, as `compare` defines them. All are NaN if the network had too little `room` for the day.

    It is a named tuple of eleven, which programs unpack. `excess_wait_s` and `vehicle_hours` are read by name only.
    """

    excess_wait_s: Array = 0.0  # type: ignore[assignment]
    vehicle_hours: Array = 0.0  # type: ignore[assignment]

    def __new__(
        cls, *figures: Any, excess_wait_s: ArrayLike = 0.0, vehicle_hours: ArrayLike = 0.0, **named: Any
    ) -> Self:
        day = super().__new__(cls, *figures, **named)
        vars(day).update(excess_wait_s=excess_wait_s, vehicle_hours=vehicle_hours)
        return day

    def _replace(self, **changes: Any) -> Self:  # type: ignore[misc]
        return type(self)(**by_name(self) | changes)

    __replace__ = _replace

    def __repr__(self) -> str:
        return f"Day({', '.join(f'{name}={value!r}' for name, value in by_name(self).items())})"


def by_name(day: Day) -> dict[str, Any]:
    return {name: getattr(day, name) for name in FIGURES}


jax.tree_util.register_pytree_with_keys(
    Day,
    lambda day: ([(jax.tree_util.GetAttrKey(name), value) for name, value in by_name(day).items()], None),
    lambda _, values: Day(**dict(zip(FIGURES, values, strict=True))),
)


def score(setting: Setting, total: Tally, stops: Derived) -> Array:
    """Weighted seconds per journey (eq. 3), with any walks to and from the neighbours of closed stops."""
    weighted = total.seconds.weighted(setting.network.weights) + stops.weighted_walking.sum()
    return weighted / jnp.maximum(total.journeys, 1)


def figures(setting: Setting, outcome: Outcome) -> Day:
    total, stops = whole_tally(outcome), derived(setting, outcome)
    trips = jnp.maximum(stops.trips.sum(), 1)
    found = Day(
        weighted_s=score(setting, total, stops),
        passengers=total.journeys,
        **{f"{name}_s": seconds / jnp.maximum(total.journeys, 1) for name, seconds in total.seconds._asdict().items()},
        holds_per_trip=total.holds / trips,
        hold_s_per_trip=total.hold / trips,
        on_time_pct=100 * (1 - (total.early + total.late) / jnp.maximum(total.visits, 1)),
        excess_wait_s=stops.excess.sum() / jnp.maximum(stops.excess_stops.sum(), 1),
        vehicle_hours=stops.trip_time.sum() / 3600,
    )
    return voided(found, jnp.stack(outcome.shortage).any())


def voided(values: Any, is_void: ArrayLike) -> Any:
    """NaN for a day that is void. It comes as a factor, so that the day's gradient is NaN too."""
    return jax.tree.map(lambda value: value * jnp.where(is_void, jnp.nan, 1), values)
