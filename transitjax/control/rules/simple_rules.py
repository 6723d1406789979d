"""The rules that need no estimate of passengers, as one controller, so that they share a compiled program."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.controller import Controller
from transitjax.control.estimate.observation import Observation
from transitjax.control.orders import Order
from transitjax.control.rules.laws import (
    EvenHeadway,
    ForwardHeadway,
    NoControl,
    Rule,
    Schedule,
    SimpleControl,
    Timetable,
)

_KINDS = (Timetable, Schedule, EvenHeadway, ForwardHeadway, SimpleControl)


class SimpleRules(Rule):
    """The law of the `chosen` rule, or no hold."""

    rules: tuple[Rule, ...]
    chosen: Any

    @property
    def _is_ours(self) -> bool:
        return True

    def law(self, observation: Observation) -> Order:
        orders = [rule.law(observation) for rule in self.rules]
        return jax.tree.map(lambda nothing, *laws: jnp.select(list(self.chosen), laws, nothing), Order(), *orders)


def in_common_form(controller: Controller) -> Controller:
    """One that gives the same orders."""
    if type(controller) not in (NoControl, *_KINDS) or getattr(controller, "all_lines", False):
        return controller
    levers = {field.name: getattr(controller, field.name, False) for field in dataclasses.fields(Rule)}
    rules: Any = tuple(controller if type(controller) is kind else kind() for kind in _KINDS)
    return SimpleRules(rules, np.array([type(controller) is kind for kind in _KINDS]), **levers)
