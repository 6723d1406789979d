"""Several rules inside one controller, so that they share a compiled program."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import transitjax as tj

RULES = (
    *(tj.NoControl, tj.Timetable, tj.Schedule, tj.EvenHeadway, tj.ForwardHeadway),
    *(tj.SimpleControl, tj.Predictive, tj.SelfEqualising, tj.Linear),
)


class OneOf(tj.Controller):
    rules: tuple[tj.Controller, ...]
    chosen: Any

    def __init__(self, rule: tj.Controller | str, kinds: Sequence[type[tj.Controller]] = RULES) -> None:
        own = tj.load_controller(rule) if isinstance(rule, str) else rule
        self.rules = tuple(own if type(own) is kind else kind() for kind in kinds)
        self.chosen = np.arange(len(kinds)) == kinds.index(type(own))

    @property
    def rule(self) -> tj.Controller:
        return self.rules[self.chosen.argmax()]

    @property
    def _keeps_timetable(self) -> Any:
        return jnp.any(self.chosen & jnp.array([rule._keeps_timetable for rule in self.rules]))

    def decide(self, observation: tj.Observation) -> tj.Order:
        orders = [rule.decide(observation) for rule in self.rules]
        return jax.tree.map(lambda *fields: jnp.select(list(self.chosen), fields), *orders)
