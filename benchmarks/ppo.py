"""Proximal policy optimisation (Schulman et al. 2017) on `tj.Env`, as a rival to gradients through the simulator.

A hold pays off hundreds of steps later, at other buses' visits, which a critic of one bus's features cannot see. So
each day is played several times over with other actions, and the baseline is the mean return of those plays.
"""

import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import transitjax as tj
from transitjax.control.learned.features import features

DAYS, PLAYS, EPOCHS, BATCHES = 8, 8, 2, 4
DISCOUNT, CLIP, RATE = 0.997, 0.2, 1e-2


class Agent(eqx.Module):
    actor: eqx.nn.MLP
    log_sd: jax.Array

    def __init__(self, inputs: int, key: jax.Array) -> None:
        actor = eqx.nn.MLP(inputs, 2, 16, 2, jnp.tanh, key=key)
        # Like `policy`, it begins at top speed with next to no holds.
        start = actor.layers[-1].weight / 20, jnp.array([0.0, 1.0])
        self.actor = eqx.tree_at(lambda net: (net.layers[-1].weight, net.layers[-1].bias), actor, start)
        self.log_sd = jnp.full(2, -1.0)

    def log_chance(self, seen: jax.Array, action: jax.Array) -> jax.Array:
        return jax.scipy.stats.norm.logpdf(action, self.actor(seen), jnp.exp(self.log_sd)).sum()


class Greedy(tj.Controller):
    """The agent's mean action."""

    actor: eqx.nn.MLP

    def decide(self, observation: tj.Observation) -> tj.Order:
        (hold, speed), (slowest, fastest) = jnp.clip(self.actor(features(observation)), -1, 1), observation.speed_range
        return tj.Order(hold * observation.max_hold, speed * jnp.where(speed > 0, fastest, -slowest))


def _play(env: tj.Env, agent: Agent, day: jax.Array, key: jax.Array) -> Any:
    def step(carry: Any, noise: jax.Array) -> tuple[Any, Any]:
        seen, state = carry
        action = agent.actor(seen) + jnp.exp(agent.log_sd) * noise
        after, state, reward, _, _ = env.step(None, state, action)
        return (after, state), (seen, action, reward)

    return jax.lax.scan(step, env.reset(day), jax.random.normal(key, (env.max_steps, 2)))[1]


def _advantages(rewards: jax.Array) -> jax.Array:
    """From [step, day, play]."""
    rewards -= rewards.mean(axis=2, keepdims=True)
    returns = jax.lax.scan(lambda later, now: (now + DISCOUNT * later,) * 2, 0 * rewards[0], rewards, reverse=True)[1]
    return returns / returns.std()


def train(env: tj.Env, cpu_s: float, seed: int) -> tuple[Greedy, int]:
    """Until this much CPU time has gone, compiling included. Also the days that it played."""
    began, adam = time.process_time(), optax.chain(optax.clip_by_global_norm(0.5), optax.scale_by_adam())
    numbers, rest = eqx.partition(Agent(len(env.feature_names), jax.random.key(seed)), eqx.is_array)

    def loss(numbers: Any, seen: jax.Array, action: jax.Array, chance: jax.Array, advantage: jax.Array) -> jax.Array:
        ratio = jnp.exp(jax.vmap(eqx.combine(numbers, rest).log_chance)(seen, action) - chance)
        return -jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage).mean()

    @jax.jit
    def iterate(numbers: Any, state: Any, key: jax.Array, rate: jax.Array) -> tuple[Any, Any]:
        agent, keys = eqx.combine(numbers, rest), jax.random.split(key, DAYS * PLAYS + 1)
        days = jnp.repeat(jax.random.split(jax.random.fold_in(keys[0], 1), DAYS), PLAYS)
        seen, action, reward = jax.vmap(lambda day, key: _play(env, agent, day, key), out_axes=1)(days, keys[1:])
        advantage = _advantages(reward.reshape(-1, DAYS, PLAYS)).reshape(reward.shape)
        rows = seen, action, jax.vmap(jax.vmap(agent.log_chance))(seen, action), advantage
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
    return Greedy(eqx.combine(numbers, rest).actor), rounds * DAYS * PLAYS
