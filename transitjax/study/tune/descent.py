"""Adam on a controller's parameters, with a state that can be put down and taken up again."""

import json
from pathlib import Path
from typing import Any, NamedTuple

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
# The steps have gone astray once so many in a row score worse than the best, by so many of its standard errors.
_PATIENCE, _CLEARLY_WORSE = 20, 10
# With fewer days in a step, that error is not known well enough.
_FEWEST_DAYS = 8


class _Progress(NamedTuple):
    """How the steps are faring. It is saved with them."""

    best_values: dict[str, np.ndarray]
    best_score: float
    error: float
    """The standard error of that score."""
    steps_astray: int = 0
    stride: float = 1.0
    """The share of its usual length that a step now has."""


class Descent:
    """Steps are measured in each parameter's scale, shrink along a cosine, and are cut back to its range.

    A step that is too long can reach a place with no way down, such as one where every hold is at its limit. With
    `turns_back`, the descent then goes back to its best point, and on from there in steps of half the length.
    """

    def __init__(
        self, start: dict[str, Parameter], steps: int, learning_rate: float, *, turns_back: bool = True
    ) -> None:
        self._start, self._turns_back = start, turns_back
        self._adam = optax.adam(optax.cosine_decay_schedule(learning_rate, steps, 0.03), b1=0.6, b2=0.95)
        self.values = {name: each.value for name, each in start.items()}
        self._state = self._adam.init(self.values)
        self._update = jax.jit(self._adam.update)
        self.scores: list[float] = []
        self._progress = _Progress(self.values, best_score=np.finfo(float).max, error=0.0)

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
        self.scores.append(float(scores.mean()))
        progress = self._progress = self._progress_after(scores)
        if progress.steps_astray >= _PATIENCE:
            self.values = progress.best_values
            self._progress = progress._replace(steps_astray=0, stride=progress.stride / 2)
            return
        moves = {name: progress.stride * np.asarray(updates[name], float) for name in self._start}
        self.values = {
            name: np.clip(self.values[name] + each.scale * moves[name], each.low, each.high)
            for name, each in self._start.items()
        }

    def _progress_after(self, scores: np.ndarray) -> _Progress:
        """Given the days' scores at the present values."""
        old, score = self._progress, float(scores.mean())
        if not self._turns_back or len(scores) < _FEWEST_DAYS:
            return old
        if score < old.best_score:
            error = float(scores.std(ddof=1)) / len(scores) ** 0.5
            return _Progress(self.values, best_score=score, error=error, stride=old.stride)
        is_astray = score > old.best_score + _CLEARLY_WORSE * old.error
        return old._replace(steps_astray=old.steps_astray + 1 if is_astray else 0)

    def save(self, path: Path, job: str) -> None:
        stored = {"format": FORMAT, "job": job, "scores": self.scores}
        stored |= {"state": _as_lists((self.values, self._state)), "progress": _as_lists(self._progress)}
        with new_file(path, overwrite=True) as draft:
            draft.write_text(json.dumps(stored))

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
            self.values, state = _from_lists(stored["state"], like=(self.values, self._state))
            # An earlier release did not save this.
            if "progress" in stored:
                self._progress = _from_lists(stored["progress"], like=self._progress)
            # As NumPy arrays, they would be updated in double precision, and a resumed run would round differently.
            self._state = jax.device_put(state)
            self.scores = [float(score) for score in stored["scores"]]
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            raise InputError(f"{path} is not a whole record of unfinished tuning; {remedy}") from None


def _as_lists(tree: Any) -> list[Any]:
    return [np.asarray(leaf).tolist() for leaf in jax.tree.leaves(tree)]


def _from_lists(lists: list[Any], *, like: Any) -> Any:
    old, structure = jax.tree.flatten(like)
    pairs = zip(map(np.asarray, old), lists, strict=True)
    return jax.tree.unflatten(structure, [np.asarray(new, leaf.dtype).reshape(leaf.shape) for leaf, new in pairs])
