"""`Env` for Gymnasium: `gymnasium.make("transitjax.gym:BusControl-v0", scenario="crowded")`."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from transitjax.scenario.schema.description import Scenario
from transitjax.simulator.env import Env, EnvState

try:
    import gymnasium
except ImportError:
    raise ImportError("transitjax.gym needs Gymnasium; install transitjax with its extra, transitjax[rl]") from None

__all__ = ["BusControl"]


class BusControl(gymnasium.Env[np.ndarray, np.ndarray]):
    """One day an episode, on NumPy arrays."""

    def __init__(self, scenario: Scenario | str | Path = "crowded", render_mode: None = None) -> None:
        self._env = Env(scenario)
        self._state: EnvState | None = None
        spaces = self._env.observation_space(), self._env.action_space()
        self.observation_space, self.action_space = (gymnasium.spaces.Box(*each, np.float32) for each in spaces)
        self._step = jax.jit(lambda state, action: self._env.step(None, state, action), donate_argnums=0)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        features, self._state = self._env.reset(jax.random.key(self.np_random.integers(2**31)))
        return np.array(features, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        features, self._state, reward, done, info = self._step(self._state, np.asarray(action, np.float32))
        shown = {name: np.asarray(value).item() for name, value in info.items() if done or name != "weighted_s"}
        return np.array(features, np.float32), float(reward), bool(done), False, shown


gymnasium.register("BusControl-v0", f"{__name__}:BusControl")
