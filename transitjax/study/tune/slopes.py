"""The two ways to find an objective's slopes by a controller's numbers, on some fresh days."""

from typing import Any, Literal

import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.parameters import Parameter, with_parameters
from transitjax.execution.gradient import Levers, day_gradients
from transitjax.simulator.setting import Setting
from transitjax.study.compare.measures import daily_figures
from transitjax.study.tune.objective import Objective, Priced, prices_of, values_of

Method = Literal["gradients", "differences"]
Found = tuple[np.ndarray, dict[str, np.ndarray]]
"""Each day's objective, and its slopes by name."""

# How far each number moves to either side, in its own scale.
_REACH = 0.3


class Slopes:
    """The methods' `days` are the seed, the first day and the device."""

    def __init__(self, setting: Setting, controller: Controller, objective: Objective) -> None:
        self._setting, self._controller, self._objective = setting, controller, objective

    def gradients(self, at: dict[str, Parameter], *, runs: int, **days: Any) -> Found:
        """Through the closed loop. An objective that is not `Priced` needs the days' figures first."""
        values = {name: each.value for name, each in at.items()}
        if isinstance(self._objective, Priced):
            prices: dict[str, Any] = self._objective.by_figure
        else:
            figures = daily_figures(self._setting, with_parameters(self._controller, values), replications=runs, **days)
            prices = prices_of(self._objective, figures)
            if not np.any(list(prices.values())):
                flat = {name: np.zeros((runs, *value.shape)) for name, value in values.items()}
                return values_of(self._objective, figures), flat
        figures, gradients, self._setting = day_gradients(
            self._setting, self._controller, Levers(values, {}), prices=prices, replications=runs, **days
        )
        return values_of(self._objective, figures), gradients.controller

    def differences(self, at: dict[str, Parameter], *, runs: int, **days: Any) -> Found:
        """From pairs of runs, with all the numbers moved at once in a direction that is the day's own (Spall 1992).

        They are noisier than gradients, but need no program beyond that of a comparison, and see the jumps in a day.
        """
        pairs, ends = max(runs // 2, 1), {}
        random = np.random.default_rng([days["seed"], days["first"]])
        signs = random.choice([-1, 1], (len(at), pairs, 1)) * np.array([-1, 1])
        for (name, each), sign in zip(at.items(), signs, strict=True):
            ends[name] = np.clip(each.value + _REACH * each.scale * sign, each.low, each.high)
        figures = daily_figures(
            self._setting, self._controller, replications=pairs, chunk=2 * pairs, variants=ends, **days
        )
        found = values_of(self._objective, figures).reshape(pairs, 2)
        return found.mean(axis=1), {name: np.diff(found)[:, 0] / np.diff(pair)[:, 0] for name, pair in ends.items()}
