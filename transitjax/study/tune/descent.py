"""Adam on a controller's parameters, with a state that can be put down and taken up again."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import optax

from transitjax.control.parameters import Parameter
from transitjax.errors import InputError
from transitjax.files.output import new_file
from transitjax.files.settings import take_format

FORMAT = 1
# A day's gradient counts for at most this many median days: bunching makes a few of them enormous.
_LARGEST_DAY = 3.0


class Descent:
    """Steps are measured in each parameter's scale, shrink along a cosine, and are cut back to its range."""

    def __init__(self, start: dict[str, Parameter], steps: int, learning_rate: float) -> None:
        self._start = start
        self._adam = optax.adam(optax.cosine_decay_schedule(learning_rate, steps, 0.03), b1=0.6, b2=0.95)
        self.values = {name: each.value for name, each in start.items()}
        self._state = self._adam.init(self.values)
        self._update = jax.jit(self._adam.update)
        self.scores: list[float] = []

    def step(self, scores: np.ndarray, gradients: dict[str, np.ndarray]) -> None:
        """From each day's score and gradient."""
        scaled = {name: gradients[name] * each.scale for name, each in self._start.items()}
        size = np.sqrt(sum((days.reshape(len(scores), -1) ** 2).sum(axis=1) for days in scaled.values()))
        usable = np.isfinite(size)
        if not usable.any():
            raise InputError(
                "the controller's gradient is not a number on any day; "
                "look in it for a square root, logarithm or division that can meet zero"
            )
        weights = np.minimum(1, _LARGEST_DAY * np.median(size[usable]) / np.maximum(size[usable], 1e-30))
        mean = {name: np.tensordot(weights, days[usable], 1) / len(weights) for name, days in scaled.items()}
        updates, self._state = self._update(mean, self._state)
        self.values = {
            name: np.clip(self.values[name] + each.scale * np.asarray(updates[name], float), each.low, each.high)
            for name, each in self._start.items()
        }
        self.scores.append(float(scores.mean()))

    def save(self, path: Path, job: str) -> None:
        leaves = [np.asarray(leaf).tolist() for leaf in jax.tree.leaves((self.values, self._state))]
        with new_file(path, overwrite=True) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "job": job, "scores": self.scores, "state": leaves}))

    def resume(self, path: Path, job: str) -> None:
        remedy = "delete it to start afresh"
        try:
            stored: Any = json.loads(path.read_bytes())
            take_format(stored, path, FORMAT)
            if stored["job"] != job:
                raise InputError(
                    f"{path} is from tuning with another scenario, controller or settings; "
                    f"repeat that command to finish it, or {remedy}"
                )
            old, structure = jax.tree.flatten((self.values, self._state))
            new = [np.asarray(b, a.dtype).reshape(a.shape) for a, b in zip(old, stored["state"], strict=True)]
            self.values, state = jax.tree.unflatten(structure, new)
            # As NumPy arrays, they would be updated in double precision, and a resumed run would round differently.
            self._state = jax.device_put(state)
            self.scores = [float(score) for score in stored["scores"]]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is not a whole record of unfinished tuning; {remedy}") from None
