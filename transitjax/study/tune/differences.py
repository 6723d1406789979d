"""Slopes from pairs of runs, with all of a controller's numbers moved at once (Spall 1992).

They are noisier than gradients, but need no program beyond that of a comparison, and see the jumps in a day.
"""

import warnings
from typing import Any

import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.parameters import Parameter
from transitjax.execution.batch import scores
from transitjax.execution.devices import Device
from transitjax.simulator.setting import Setting

# How far each number moves to either side, in its own scale.
_REACH = 0.3


def score_slopes(
    setting: Setting,
    controller: Controller,
    at: dict[str, Parameter],
    *,
    seed: int,
    first: int,
    runs: int,
    device: Device,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each day's score, and its estimate of the slopes. A day takes two of the `runs`, and a direction of its own."""
    days, ends = max(runs // 2, 1), {}
    signs = np.random.default_rng([seed, first]).choice([-1, 1], (len(at), days, 1)) * np.array([-1, 1])
    for (name, each), sign in zip(at.items(), signs, strict=True):
        ends[name] = np.clip(each.value + _REACH * each.scale * sign, each.low, each.high)
    options: dict[str, Any] = {"replications": days, "seed": seed, "first": first, "chunk": 2 * days, "variants": ends}
    with warnings.catch_warnings(action="ignore"):  # The final check gives them once.
        found = scores(setting, controller, device=device, **options).reshape(days, 2)
    return found.mean(axis=1), {name: np.diff(found)[:, 0] / np.diff(pair)[:, 0] for name, pair in ends.items()}
