"""The simulator as a pure function, for `jit`, `vmap` and `grad`."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.controller import Controller
from transitjax.control.splitting import rejoined, split_controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.numerics.forms import by_platform
from transitjax.scenario.arrays.traced import scaled_network, scaled_passengers
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.day import Outcome, score, whole_day, whole_tally
from transitjax.simulator.draws import Luck
from transitjax.simulator.setting import Setting


class Network(eqx.Module):
    """A scenario as a pytree of arrays, for `simulate` and `Env`. Its fields are private."""

    _setting: Setting
    _steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, scenario: Scenario | str | Path, *, room: int = 2) -> Self:
        """`room` multiplies the buffers for buses on the road, and for passengers who are changing lines."""
        check_count("room", room, 1, 64)
        usual = Setting.of(as_scenario(scenario))
        roomy = usual.with_room(buses=room * usual.network.buses, walking_groups=room * usual.walking_groups)
        return cls(jax.device_put(roomy), usual.steps)

    def scaled(self, *, demand: ArrayLike = 1.0, running_time: ArrayLike = 1.0, spread: ArrayLike = 1.0) -> Self:
        """With every demand, mean running time or running-time sd multiplied. Controllers know of it."""
        for name, factor in {"demand": demand, "running_time": running_time, "spread": spread}.items():
            if jnp.ndim(factor):
                raise InputError(f"{name} is an array; give one number, and map over several with jax.vmap")
            if isinstance(factor, int | float) and not (0 < factor < float("inf") or (name, factor) == ("spread", 0)):
                raise InputError(f"{name} is {factor:g}; give a number above 0")
        scale = functools.partial(scaled_network, demand=demand, running_time=running_time, spread=spread)
        setting = self._setting.with_networks(scale)
        world = dataclasses.replace(setting.world, passengers=scaled_passengers(setting.world.passengers, demand))
        return type(self)(setting._replace(world=world), self._steps)


class Day(NamedTuple):
    """One day's figures, as `compare` defines them. All are NaN if the network had too little `room` for the day."""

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


def figures(setting: Setting, outcome: Outcome) -> Day:
    total, trips = whole_tally(outcome), jnp.maximum(outcome.totals.stops.all.visits[:, 0].sum(), 1)
    found = Day(
        weighted_s=score(setting, total),
        passengers=total.journeys,
        **{f"{name}_s": seconds / jnp.maximum(total.journeys, 1) for name, seconds in total.seconds._asdict().items()},
        holds_per_trip=total.holds / trips,
        hold_s_per_trip=total.hold / trips,
        on_time_pct=100 * (1 - (total.early + total.late) / jnp.maximum(total.visits, 1)),
    )
    # As a factor, so that the gradient of a void day is NaN too.
    void = jnp.where(jnp.stack(outcome.shortage).any(), jnp.nan, 1)
    return Day(*(figure * void for figure in found))


@functools.partial(jax.jit, static_argnames="rest")
def _simulate(network: Network, arrays: Any, key: Array, *, rest: Any) -> Day:
    def day(setting: Setting, arrays: Any, luck: Luck) -> Day:
        with rejoined(arrays, rest) as controller:
            return figures(setting, whole_day(setting, controller, luck, steps=network._steps))

    return by_platform(day, network._setting, arrays, Luck.of_key(key))


def simulate(network: Network, controller: Controller | str, key: Array) -> Day:
    """One random day. With `jax.random.fold_in(jax.random.key(seed), n)`, it is day n of `compare`."""
    if not isinstance(network, Network):
        raise InputError(f"{network!r:.60} is not a Network; make one with Network.of(scenario)")
    arrays, rest = split_controller(as_controller(controller))
    return _simulate(network, arrays, key, rest=rest)
