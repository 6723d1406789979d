"""The simulator as a pure function, for `jit`, `vmap`, `jvp` and `grad`."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from transitjax.control.controller import Controller
from transitjax.control.splitting import rejoined, split_controller
from transitjax.control.stored import as_controller
from transitjax.errors import InputError, check_count
from transitjax.numerics.forms import by_platform
from transitjax.scenario.arrays.build import Builder
from transitjax.scenario.arrays.traced import Scaling, Sources, scaled_network, scaled_passengers
from transitjax.scenario.arrays.trips import warn_of_lines_without_trips
from transitjax.scenario.arrays.width import MAX_WIDTH
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import as_scenario
from transitjax.simulator.day import Reversal, whole_day
from transitjax.simulator.draws import Luck
from transitjax.simulator.figures import Day, figures, voided
from transitjax.simulator.setting import Setting, in_steps

# A gradient keeps what every event read only for days up to this long, whose events read little.
_MOST_EVENTS_KEPT = 2_000


def _is_sound(name: str, factor: ArrayLike) -> Array:
    """There may be no spread at all, and no demand at some stops."""
    may_be_zero = name == "spread" or (name == "demand" and jnp.ndim(factor) > 0)
    return jnp.isfinite(factor) & (jnp.greater_equal if may_be_zero else jnp.greater)(factor, 0)


class Network(eqx.Module):
    """A scenario as a pytree of arrays, for `simulate` and `Env`. Its fields are private."""

    _setting: Setting
    _sources: Sources
    _has_stop: Bool[Array, "line longest"]
    _steps: int = eqx.field(static=True)
    _decisions: int = eqx.field(static=True)
    _is_void: Bool[ArrayLike, ""] = np.False_

    @classmethod
    def of(cls, scenario: Scenario | str | Path, *, room: int = 2, events_per_step: int = 1) -> Self:
        """`room` multiplies the buffers for buses on the road, and for passengers who are changing lines.

        `events_per_step` is the most that a step of `simulate` may take. More than one is faster for a few days at a
        time, above all on a GPU. Neither changes a result beyond rounding.
        """
        check_count("room", room, 1, 64)
        check_count("events_per_step", events_per_step, 1, MAX_WIDTH)
        builder = Builder(as_scenario(scenario))
        warn_of_lines_without_trips(builder.scenario, builder.starts)
        usual = Setting.built_by(builder)
        roomy = usual.with_room(buses=room * usual.network.buses, walking_groups=room * usual.walking_groups)
        lengths = np.array([[len(line.stops)] for line in builder.scenario.lines])
        has_stop, decisions = jnp.arange(lengths.max()) < lengths, in_steps(builder.most_decisions)
        return jax.device_put(cls(roomy.widened(events_per_step), builder.sources(), has_stop, usual.steps, decisions))

    def scaled(
        self,
        *,
        demand: ArrayLike = 1.0,
        running_time: ArrayLike = 1.0,
        spread: ArrayLike = 1.0,
        boarding: ArrayLike = 1.0,
        capacity: ArrayLike = 1.0,
    ) -> Self:
        """With demand, mean running times, their sds, the seconds to board or the capacity multiplied.

        Each factor is one number, or an array by [line, stop] that is as wide as the longest line. There, demand is
        that of the journeys which begin at a stop, and running is on the link after it. Controllers know of the change.
        A factor that is not positive is refused, or if it is traced, makes every figure NaN.
        """
        by = Scaling(
            demand=self._factor("demand", demand),
            running_time=self._factor("running_time", running_time, of_links=True),
            spread=self._factor("spread", spread, of_links=True),
            boarding=self._factor("boarding", boarding),
            capacity=self._factor("capacity", capacity),
        )
        sound = [_is_sound(name, factor) for name, factor in by._asdict().items()]
        by = Scaling(*(jnp.where(is_sound, factor, 1) for is_sound, factor in zip(sound, by, strict=True)))
        setting = self._setting.with_networks(functools.partial(scaled_network, by=by))
        passengers = scaled_passengers(setting.world.passengers, self._sources, by.demand)
        world = dataclasses.replace(setting.world, passengers=passengers)
        # A traced factor cannot be refused. Its day runs without it, and comes to NaN.
        is_void = self._is_void | jnp.any(jnp.stack([~each.all() for each in sound]))
        return dataclasses.replace(self, _setting=setting._replace(world=world), _is_void=is_void)

    def _factor(self, name: str, given: ArrayLike, *, of_links: bool = False) -> Array:
        """A checked factor. An array is padded, and is 1 wherever a line has no such stop or link."""
        factor, shape = jnp.asarray(given, float), self._has_stop.shape
        if not factor.ndim:
            if isinstance(given, int | float) and not (0 < given < np.inf or (name, given) == ("spread", 0)):
                raise InputError(f"{name} is {given:g}; give a number above 0")
            return factor
        if factor.shape != shape:
            raise InputError(
                f"{name} has the shape {factor.shape}; give one number, or {shape} for the lines and the longest "
                "one's stops, and map over several with jax.vmap"
            )
        used = jnp.pad(self._has_stop[:, 1:], ((0, 0), (0, 1))) if of_links else self._has_stop
        factor, may_be_zero = jnp.where(used, factor, 1), name in ("demand", "spread")
        if not isinstance(factor, jax.core.Tracer):
            values = np.asarray(factor)
            for line, stop in np.argwhere(~(np.isfinite(values) & ((values > 0) | (may_be_zero & (values == 0))))):
                wanted = "of 0 or more" if may_be_zero else "above 0"
                raise InputError(f"{name}[{line}, {stop}] is {values[line, stop]:g}; give a number {wanted}")
        return jnp.pad(factor, ((0, 0), (0, self._setting.network.shape[1] - shape[1])), constant_values=1)


@functools.partial(jax.jit, static_argnames=("rest", "reversal"))
def _simulate(setting: Setting, arrays: Any, key: Array, is_void: Array, *, rest: Any, reversal: Reversal) -> Day:
    def day(setting: Setting, arrays: Any, luck: Luck) -> Day:
        with rejoined(arrays, rest) as controller:
            return figures(setting, whole_day(setting, controller, luck, reversal=reversal))

    return voided(by_platform(day, setting, arrays, Luck.of_key(key)), is_void)


def simulate(network: Network, controller: Controller | str, key: Array) -> Day:
    """One random day. With `jax.random.fold_in(jax.random.key(seed), n)`, it is day n of `compare`."""
    if not isinstance(network, Network):
        raise InputError(f"{network!r:.60} is not a Network; make one with Network.of(scenario)")
    controller, setting = as_controller(controller), network._setting
    arrays, rest = split_controller(controller)
    # Users map this over many days at once, so it keeps little for each.
    reads_much = controller._solves or setting.network.has_latency or setting.width is not None
    reversal = Reversal.of(network._steps, in_stretches=reads_much or network._steps > _MOST_EVENTS_KEPT)
    return _simulate(setting, arrays, key, network._is_void, rest=rest, reversal=reversal)
