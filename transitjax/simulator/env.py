"""A day as an environment for reinforcement learning, with one step for each decision."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from transitjax.control.estimate.observation import Observation
from transitjax.control.learned.features import LARGEST, NAMES, features
from transitjax.control.orders import Order
from transitjax.errors import InputError
from transitjax.numerics.indexing import NEVER, as_index, take
from transitjax.numerics.kernels import as_one_function, in_any
from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.day import end_day
from transitjax.simulator.draws import Luck
from transitjax.simulator.events import select
from transitjax.simulator.figures import figures, voided
from transitjax.simulator.pure import Network
from transitjax.simulator.setting import Setting
from transitjax.simulator.state import State, begin_day
from transitjax.simulator.step import carry_out, observe


class Box(NamedTuple):
    low: float
    high: float
    shape: tuple[int, ...]

    @property
    def dtype(self) -> np.dtype:
        return jnp.result_type(float)

    def sample(self, key: Array) -> Array:
        return jax.random.uniform(key, self.shape, minval=self.low, maxval=self.high)

    def contains(self, value: ArrayLike) -> Array:
        value = jnp.asarray(value)
        return jnp.all((value >= self.low) & (value <= self.high)) & (value.shape == self.shape)


ACTIONS, FEATURES = Box(-1.0, 1.0, (2,)), Box(-LARGEST, LARGEST, (len(NAMES),))


class EnvState(eqx.Module):
    """A day under way. `time` counts its steps, and the rest is private."""

    time: Array
    _luck: Luck
    _state: State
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
        self.max_steps: int = self.default_params._decisions
        """No day has more."""

    def action_space(self, params: Network | None = None) -> Box:
        return ACTIONS

    def observation_space(self, params: Network | None = None) -> Box:
        return FEATURES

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
        network = params or self.default_params
        return _step(network._setting, state, action, network._is_void)


@jax.jit
def _reset(setting: Setting, key: Array) -> tuple[Array, EnvState]:
    luck, passengers = Luck.of_key(key), setting.world.passengers
    state, zero = begin_day(setting, luck), jnp.zeros(())
    expected = take(passengers.pieces.all.counted_at_end, as_index(passengers.queues.all.last_piece)).sum()
    begun = EnvState(
        time=as_index(0),
        _luck=luck,
        _state=state,
        _paid=zero,
        _expected=jnp.maximum(expected, 1),
        _score=zero + jnp.nan,
    )
    return features(observe(setting, state, select(setting.network, state, NEVER))), begun


def _order(action: Float[Array, "2"], observation: Observation) -> Order:
    (hold, speed), (slowest, fastest) = jnp.clip(action, -1, 1), observation.speed_range
    hold *= jnp.where(observation.early_start > 0, observation.early_start, observation.max_hold)
    return Order(hold, speed * jnp.where(speed > 0, fastest, -slowest))


def _until_next_decision(setting: Setting, luck: Luck, state: State, action: Array) -> tuple[State, Array]:
    """Carry out an action, and close any doors that close before the next. Also give the weighted seconds settled."""
    network = setting.network

    def take_event(state: State, cost: Array, *, closing: bool) -> tuple[State, Array]:
        event = select(network, state, NEVER)
        # With the kind of event known as it is compiled, each does only its own share of the work.
        known: dict[str, Any] = {"is_closing": np.bool_(closing)} | ({"is_call": np.False_} if closing else {})
        event = event._replace(real=event.real & (event.is_closing == closing), **known)
        observation = observe(setting, state, event)
        order = Order() if closing else _order(action, observation)
        state, added = carry_out(setting, luck, state, event, observation, order)
        return state, cost + jnp.where(event.is_visit, added.seconds.weighted(network.weights), 0)

    def doors_close(carry: tuple[State, Array]) -> Array:
        event = select(network, carry[0], NEVER)
        return in_any(event.real & event.is_closing)

    decided = take_event(state, jnp.zeros(()), closing=False)
    if setting.world.passengers.transfers is None:
        return decided
    return jax.lax.while_loop(doors_close, lambda carry: take_event(*carry, closing=True), decided)


class _Next(NamedTuple):
    """What a step has settled, and the decision that it has come to."""

    cost: Array
    features: Array
    line: Array
    stop: Array
    time_s: Array


def _advance(state: State, given: tuple[Setting, Luck, Array]) -> tuple[State, _Next]:
    setting, luck, action = given
    state, cost = _until_next_decision(setting, luck, state, action)
    seen = observe(setting, state, select(setting.network, state, NEVER))
    return state, _Next(cost=cost, features=features(seen), line=seen.line, stop=seen.stop, time_s=seen.now)


@jax.jit
def _step(
    setting: Setting, before: EnvState, action: Array, is_void: Array
) -> tuple[Array, EnvState, Array, Array, dict[str, Array]]:
    state, found = as_one_function(_advance, before._state, (setting, before._luck, action))
    was_done, done = (~each.agenda.is_due_by(NEVER) for each in (before._state, state))
    ends = done & ~was_done
    score = jax.lax.cond(
        in_any(ends), lambda: figures(setting, end_day(setting, state)).weighted_s, lambda: before._score
    )
    score = jnp.where(ends, score, before._score)
    # The last reward also holds those whom no bus took, and what the day's own number of passengers changes.
    reward = jnp.where(ends, -score - before._paid, -found.cost / before._expected)
    after = dataclasses.replace(
        before, time=before.time + ~was_done, _state=state, _paid=before._paid + reward, _score=score
    )
    reward, score = voided((reward, score), is_void)
    info = {"weighted_s": score, "line": found.line, "stop": found.stop, "time_s": found.time_s}
    return jnp.where(done, 0, found.features), after, reward, done, info
