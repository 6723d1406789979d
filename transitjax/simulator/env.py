"""A day as an environment for reinforcement learning, with one step for each decision."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from transitjax.control.estimate.history import no_write
from transitjax.control.estimate.observation import Observation
from transitjax.control.learned.features import LARGEST, NAMES, features
from transitjax.errors import InputError
from transitjax.numerics.table import as_index
from transitjax.passengers.visit import Order
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.core import Network, figures
from transitjax.simulator.day import end_day
from transitjax.simulator.events import next_event
from transitjax.simulator.noise import noise_of
from transitjax.simulator.setting import Setting
from transitjax.simulator.step import changes, observe
from transitjax.simulator.world import Today, World, init
from transitjax.solvers.batching import in_any


class Box(NamedTuple):
    low: float
    high: float
    shape: tuple[int, ...]

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, minval=self.low, maxval=self.high)

    def contains(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        return jnp.all((value >= self.low) & (value <= self.high)) & (value.shape == self.shape)


class EnvState(eqx.Module):
    """A day under way. `time` counts its steps, and the rest is private."""

    time: Array
    _today: Any
    """`Today`, with only those of its networks' tables that differ from day to day. A batch shares the others."""
    _world: World
    _paid: Array
    """The rewards so far."""
    _expected: Array
    """The number of passengers by which costs are divided until the day's own is known."""
    _score: Array
    """NaN until the day is over."""


class Env:
    """Pure `reset` and `step`, shaped as in gymnax. `params` is a `Network`, and by default the scenario's own.

    An action is two numbers from -1 to 1: the share of the hold bound, and of the speed range to either side.
    """

    feature_names: tuple[str, ...] = NAMES

    def __init__(self, scenario: Scenario | Network | str | Path) -> None:
        self.default_params: Network = scenario if isinstance(scenario, Network) else Network.of(scenario)
        self.max_steps: int = self.default_params._steps
        """No day has more."""

    def action_space(self, params: Network | None = None) -> Box:
        return Box(-1.0, 1.0, (2,))

    def observation_space(self, params: Network | None = None) -> Box:
        return Box(-LARGEST, LARGEST, (len(NAMES),))

    def reset(self, key: Array, params: Network | None = None) -> tuple[Array, EnvState]:
        """The first decision's features, and the state. The key decides the whole day, as in `simulate`."""
        return _reset((params or self.default_params)._setting, key)

    def step(
        self, key: Array | None, state: EnvState, action: ArrayLike, params: Network | None = None
    ) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
        """Features, state, reward, done and info. The key is not used. A day that is done stays so, with no reward."""
        action = jnp.asarray(action, float)
        if action.shape != (2,):
            raise InputError(f"the action has shape {action.shape}; give two numbers, for the hold and the speed")
        return _step((params or self.default_params)._setting, state, action)


@jax.jit
def _reset(setting: Setting, key: Array) -> tuple[Array, EnvState]:
    today, world = init(setting, noise_of(key))
    network = setting.network
    own = [{} if network.vehicles is None else {"trips": each.trips, "blocks": each.blocks} for each in today[:2]]
    expected = network.pieces[as_index(network.queues.all.last_piece)].counted_at_end.sum()
    zero = jnp.zeros(())
    state = EnvState(as_index(0), (*own, *today[2:]), world, zero, jnp.maximum(expected, 1), zero + jnp.nan)
    return features(observe(today, world)), state


def _order(action: Float[Array, "2"], observation: Observation) -> Order:
    (hold, speed), (slowest, fastest) = jnp.clip(action, -1, 1), observation.speed_range
    hold *= jnp.where(observation.early_start > 0, observation.early_start, observation.max_hold)
    return Order(hold, speed * jnp.where(speed > 0, fastest, -slowest))


@jax.jit
def _step(setting: Setting, state: EnvState, action: Array) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
    network, beliefs = (dataclasses.replace(each, **own) for each, own in zip(setting, state._today, strict=False))
    today = Today(network, beliefs, *state._today[2:])

    def written(world: World, change: Any) -> tuple[World, Array]:
        # All reading ends before any writing begins, or XLA would copy the world.
        world, change = jax.lax.optimization_barrier((world, change))
        cost = (change.note.visit.line < network.shape[0]) * change.tally.seconds.weighted(network.weights)
        return world.apply(beliefs, change), cost

    def closing(world: World) -> Array:
        visit = next_event(network, world.events).visit
        return (visit.line < network.shape[0]) & visit.closing

    def close_doors(carry: tuple[World, Array]) -> tuple[World, Array]:
        change = changes(today, carry[0], Order())
        nothing = no_write(change)._replace(counters=jax.tree.map(jnp.zeros_like, change.counters))
        change = jax.tree.map(functools.partial(jnp.where, closing(carry[0])), change, nothing)
        world, cost = written(carry[0], change)
        return world, carry[1] + cost

    world = state._world
    world, cost = written(world, changes(today, world, _order(action, observe(today, world))))
    if network.has_transfers:
        world, cost = jax.lax.while_loop(lambda carry: in_any(closing(carry[0])), close_doors, (world, cost))

    was_done, done = state._world.events.are_over, world.events.are_over
    ends = done & ~was_done
    score = jax.lax.cond(in_any(ends), lambda: figures(setting, end_day(today, world)).weighted_s, lambda: state._score)
    score = jnp.where(ends, score, state._score)
    # The last reward also holds those whom no bus took, and what the day's own number of passengers changes.
    reward = jnp.where(ends, -score - state._paid, -cost / state._expected)
    after = EnvState(state.time + ~was_done, state._today, world, state._paid + reward, state._expected, score)
    seen = observe(today, world)
    info = {"weighted_s": score, "line": seen.line, "stop": seen.stop, "time_s": seen.now}
    return jnp.where(done, 0, features(seen)), after, reward, done, info
