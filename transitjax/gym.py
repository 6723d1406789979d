"""`Env` for Gymnasium: `gymnasium.make("transitjax.gym:BusControl-v0", scenario="crowded")`, or `make_vec`."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from transitjax.errors import InputError, check_count
from transitjax.execution.runtime import has_started
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import check_source
from transitjax.simulator.env import ACTIONS, FEATURES, Env, EnvState
from transitjax.simulator.pure import Network

try:
    import gymnasium
    from gymnasium.utils import seeding
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space
except ImportError:
    raise ImportError("transitjax.gym needs Gymnasium; install transitjax with its extra, transitjax[rl]") from None

__all__ = ["BusControl", "BusControlVector"]

MAX_ENVS = 2**20
_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _spaces() -> tuple[gymnasium.spaces.Box, gymnasium.spaces.Box]:
    return gymnasium.spaces.Box(*FEATURES, np.float32), gymnasium.spaces.Box(*ACTIONS, np.float32)


def _day(random: np.random.Generator) -> int:
    return int(random.integers(2**31))


class BusControl(gymnasium.Env[np.ndarray, np.ndarray]):
    """One day an episode, on NumPy arrays."""

    def __init__(self, scenario: Scenario | Network | str | Path = "crowded", render_mode: None = None) -> None:
        if not isinstance(scenario, Network):
            check_source(scenario)
        self._scenario = scenario
        self._state: EnvState | None = None
        self.observation_space, self.action_space = _spaces()
        self._step = jax.jit(lambda state, action: self._env.step(None, state, action), donate_argnums=0)

    @functools.cached_property
    def _env(self) -> Env:
        """It is made at the first reset. Gymnasium makes a spare one and then forks, which JAX cannot bear."""
        if _forked_from_jax:
            raise InputError(
                "this process was forked from one that had used JAX, and would hang; "
                'pass vector_kwargs={"context": "spawn"} to make_vec, or leave its mode out for one jitted batch'
            )
        return Env(self._scenario)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        # This refuses a fork that would hang, so it comes before any call to JAX.
        env = self._env
        features, self._state = env.reset(jax.random.key(_day(self.np_random)))
        return np.array(features, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        features, self._state, reward, done, info = self._step(self._state, np.asarray(action, np.float32))
        shown = {name: np.asarray(value).item() for name, value in info.items() if done or name != "weighted_s"}
        return np.array(features, np.float32), float(reward), bool(done), False, shown


class BusControlVector(VectorEnv[np.ndarray, np.ndarray, np.ndarray]):
    """Many days as one jitted batch. They are those that as many `BusControl` would give.

    The step after a day's last ignores its action, and begins the next day.
    """

    metadata = {"autoreset_mode": AutoresetMode.NEXT_STEP, "render_modes": []}  # noqa: RUF012

    def __init__(
        self, num_envs: int = 1, scenario: Scenario | Network | str | Path = "crowded", render_mode: None = None
    ) -> None:
        check_count("num_envs", num_envs, 1, MAX_ENVS)
        env, self.num_envs = Env(scenario), num_envs
        self.single_observation_space, self.single_action_space = single = _spaces()
        self.observation_space, self.action_space = (batch_space(space, num_envs) for space in single)
        self._randoms = [seeding.np_random()[0] for _ in range(num_envs)]
        self._state: EnvState | None = None
        self._features, self._done = np.zeros((num_envs, *FEATURES.shape), np.float32), np.zeros(num_envs, bool)

        def begin(days: Array, which: Array, old: tuple[Array, EnvState] | None) -> tuple[Array, EnvState]:
            new = jax.vmap(lambda day: env.reset(jax.random.key(day)))(days)
            return new if old is None else jax.vmap(_either)(which, new, old)

        self._begin = jax.jit(begin)
        self._step = jax.jit(jax.vmap(lambda state, action: env.step(None, state, action)), donate_argnums=0)

    def _begin_days(self, which: np.ndarray) -> None:
        days = [_day(random) if begins else 0 for random, begins in zip(self._randoms, which, strict=True)]
        old = None if which.all() else (self._features, self._state)
        features, self._state = self._begin(np.array(days, np.int32), which, old)
        self._features = np.asarray(features, np.float32)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Environment n gets `seed` + n. The option `reset_mask` says which to reset."""
        count = self.num_envs
        seeds = [None] * count if seed is None else seed if isinstance(seed, Sequence) else range(seed, seed + count)
        which = np.asarray((options or {}).get("reset_mask", np.ones(count)), bool)
        if len(seeds) != count or which.shape != (count,):
            raise InputError(f"give one seed, or {count} of them, and as many flags in any reset_mask")
        if self._state is None and not which.all():
            raise gymnasium.error.ResetNeeded("reset all the environments before only some")
        for place, own in enumerate(seeds):
            if own is not None and which[place]:
                self._randoms[place] = seeding.np_random(own)[0]
        self._begin_days(which)
        self._done = self._done & ~which
        return self._features.copy(), {}

    def step(self, actions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        actions, was_done = np.asarray(actions, np.float32), self._done
        if actions.shape != self.action_space.shape:
            raise InputError(f"the actions have shape {actions.shape}; give {self.action_space.shape}")
        features, self._state, reward, done, info = self._step(self._state, actions)
        self._features, self._done = np.asarray(features, np.float32), np.asarray(done) & ~was_done
        if was_done.any():
            self._begin_days(was_done)
        infos: dict[str, np.ndarray] = {}
        for name, values in info.items():
            # As in Gymnasium's own, a key with an underscore says which environments have the value.
            if (has := self._done if name == "weighted_s" else ~was_done).any():
                infos |= {name: np.where(has, values, 0), f"_{name}": has.copy()}
        rewards = np.where(was_done, 0, np.asarray(reward, float))
        return self._features.copy(), rewards, self._done.copy(), np.zeros(self.num_envs, bool), infos


def _either(is_new: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, is_new), new, old)


gymnasium.register("BusControl-v0", f"{__name__}:BusControl", vector_entry_point=f"{__name__}:BusControlVector")
