"""The simulator as a pure function, for `jit`, `vmap` and `grad`."""

import functools
from pathlib import Path
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from transitjax.control.base import Controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError
from transitjax.execution.batch import check_count, join_controller, split_controller
from transitjax.numerics.vectors import summed
from transitjax.scenario.arrays import traced
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator import day
from transitjax.simulator.noise import noise_of
from transitjax.simulator.records import Tally
from transitjax.simulator.setting import Setting


class Network(eqx.Module):
    """A scenario as a pytree of arrays, for `simulate` and `Env`. Its fields are private."""

    _setting: Setting
    _steps: int = eqx.field(static=True)

    @classmethod
    def of(cls, scenario: Scenario | str | Path, *, room: int = 2) -> Self:
        """`room` multiplies the buffers for buses on the road, and for passengers and reports on their way."""
        check_count("room", room, 1, 64)
        usual = Setting.of(as_scenario(scenario))
        sizes = {name: room * getattr(usual.beliefs, name) for name in ("buses", "walking_groups", "reports")}
        return cls(Setting(*(network.with_room(**sizes) for network in usual)), usual.steps)

    def scaled(self, *, demand: ArrayLike = 1.0, running_time: ArrayLike = 1.0, spread: ArrayLike = 1.0) -> Self:
        """With every demand, mean running time or running-time sd multiplied. Controllers know of it."""
        for name, factor in {"demand": demand, "running_time": running_time, "spread": spread}.items():
            if jnp.ndim(factor):
                raise InputError(f"{name} is an array; give one number, and map over several with jax.vmap")
            if isinstance(factor, int | float) and not (0 < factor < float("inf") or (name, factor) == ("spread", 0)):
                raise InputError(f"{name} is {factor:g}; give a number above 0")
        return type(self)(
            Setting(*(traced.scaled(each, demand, running_time, spread) for each in self._setting)), self._steps
        )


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


def figures(setting: Setting, done: day.Day) -> Day:
    total, trips = Tally(*summed(done.tally.data, 2)), jnp.maximum(summed(done.tally.all.visits[:, 0]), 1)
    found = [
        day.score(setting.network, done),
        total.journeys,
        *(part / jnp.maximum(total.journeys, 1) for part in total.seconds),
        *(total.holds / trips, total.hold / trips),
        100 * (1 - (total.early + total.late) / jnp.maximum(total.visits, 1)),
    ]
    # As a factor, so that the gradient of a void day is NaN too.
    void = jnp.where(jnp.stack(done.shortage).any(), jnp.nan, 1)
    return Day(*(figure * void for figure in found))


@functools.partial(jax.jit, static_argnames="rest")
def _simulate(network: Network, arrays: Any, key: Array, *, rest: Any) -> Day:
    controller, setting = join_controller(arrays, rest), network._setting
    return figures(setting, day.run_day_reversibly(setting, controller, noise_of(key), network._steps))


def simulate(network: Network, controller: Controller | str, key: Array) -> Day:
    """One random day. With `jax.random.fold_in(jax.random.key(seed), n)`, it is day n of `compare`."""
    if not isinstance(network, Network):
        raise InputError(f"{network!r:.60} is not a Network; make one with Network.of(scenario)")
    arrays, rest = split_controller(as_controller(controller))
    return _simulate(network, arrays, key, rest=rest)
