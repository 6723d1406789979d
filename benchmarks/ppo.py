"""Proximal policy optimisation (Schulman et al. 2017) on `tj.Env`, as a rival to gradients through the simulator."""

import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import transitjax as tj
from transitjax.control.features import features

DAYS, EPOCHS, BATCHES = 64, 3, 8
DISCOUNT, TRACE, CLIP, RATE = 0.998, 0.95, 0.2, 1e-3


class Agent(eqx.Module):
    actor: eqx.nn.MLP
    critic: eqx.nn.MLP
    log_sd: jax.Array

    def __init__(self, inputs: int, key: jax.Array) -> None:
        first, second = jax.random.split(key)
        actor = eqx.nn.MLP(inputs, 2, 16, 2, jnp.tanh, key=first)
        # Like `policy`, it begins at top speed with next to no holds.
        start = actor.layers[-1].weight / 20, jnp.array([0.0, 1.0])
        self.actor = eqx.tree_at(lambda net: (net.layers[-1].weight, net.layers[-1].bias), actor, start)
        self.critic, self.log_sd = eqx.nn.MLP(inputs + 1, "scalar", 32, 2, jnp.tanh, key=second), jnp.full(2, -0.7)

    def log_chance(self, seen: jax.Array, action: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(action, self.actor(seen), jnp.exp(self.log_sd)).sum()


class Greedy(tj.Controller):
    """The agent's mean action."""

    actor: eqx.nn.MLP

    def decide(self, observation: tj.Observation) -> tj.Order:
        (hold, speed), (slowest, fastest) = jnp.clip(self.actor(features(observation)), -1, 1), observation.speed_range
        return tj.Order(hold * observation.max_hold, speed * jnp.where(speed > 0, fastest, -slowest))


def _play(env: tj.Env, agent: Agent, key: jax.Array) -> Any:
    def step(carry: Any, noise: jax.Array) -> tuple[Any, Any]:
        seen, state = carry
        action = agent.actor(seen) + jnp.exp(agent.log_sd) * noise
        after, state, reward, _, _ = env.step(None, state, action)
        return (after, state), (seen, action, reward)

    first, second = jax.random.split(key)
    return jax.lax.scan(step, env.reset(first), jax.random.normal(second, (env.max_steps, 2)))[1]


def _advantages(rewards: jax.Array, values: jax.Array) -> jax.Array:
    """[step, day]. All days are at the same step, so their mean is a baseline that the critic need not learn."""
    errors = rewards + DISCOUNT * jnp.concatenate([values[1:], 0 * values[:1]]) - values
    back = lambda later, error: (error + DISCOUNT * TRACE * later,) * 2  # noqa: E731
    return jax.lax.scan(back, 0 * errors[0], errors, reverse=True)[1]


def train(env: tj.Env, cpu_s: float, seed: int) -> tuple[Greedy, int]:
    """Until this much CPU time has gone, compiling included. Also the days that it played."""
    began, adam = time.process_time(), optax.chain(optax.clip_by_global_norm(0.5), optax.scale_by_adam())
    numbers, rest = eqx.partition(Agent(len(env.feature_names), jax.random.key(seed)), eqx.is_array)

    def loss(numbers: Any, seen: Any, timed: Any, action: Any, chance: Any, advantage: Any, target: Any) -> Any:
        agent = eqx.combine(numbers, rest)
        ratio = jnp.exp(jax.vmap(agent.log_chance)(seen, action) - chance)
        gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage)
        return jnp.mean((jax.vmap(agent.critic)(timed) - target) ** 2 / 2 - gain)

    @jax.jit
    def iterate(numbers: Any, state: Any, key: jax.Array, rate: jax.Array) -> tuple[Any, Any]:
        agent, keys = eqx.combine(numbers, rest), jax.random.split(key, DAYS + 1)
        seen, action, reward = jax.vmap(lambda key: _play(env, agent, key), out_axes=1)(keys[1:])
        clock = jnp.broadcast_to(jnp.linspace(-1, 1, env.max_steps)[:, None, None], (*reward.shape, 1))
        timed = jnp.concatenate([seen, clock], axis=-1)
        # The last reward depends on the day's number of passengers, which no action changes.
        reward = jnp.clip(reward - reward.mean(axis=1, keepdims=True), -5, 5) / 5
        values = jax.vmap(jax.vmap(agent.critic))(timed)
        advantage, chance = _advantages(reward, values), jax.vmap(jax.vmap(agent.log_chance))(seen, action)
        rows = seen, timed, action, chance, (advantage - advantage.mean()) / advantage.std(), advantage + values
        order = jax.random.permutation(keys[0], env.max_steps).reshape(BATCHES, -1)

        def update(carry: Any, steps: jax.Array) -> tuple[Any, None]:
            batch = (each[steps].reshape(-1, *each.shape[2:]) for each in rows)
            change, state = adam.update(jax.grad(loss)(carry[0], *batch), carry[1])
            return (jax.tree.map(lambda old, step: old - rate * step, carry[0], change), state), None

        return jax.lax.scan(update, (numbers, state), jnp.tile(order, (EPOCHS, 1)))[0]

    state, rounds = adam.init(numbers), 0
    while (spent := time.process_time() - began) < cpu_s:
        key, rate = jax.random.fold_in(jax.random.key(seed), rounds), RATE * (1 - spent / cpu_s)
        numbers, state = jax.block_until_ready(iterate(numbers, state, key, rate))
        rounds += 1
    return Greedy(eqx.combine(numbers, rest).actor), rounds * DAYS
