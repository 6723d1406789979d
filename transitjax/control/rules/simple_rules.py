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
from transitjax.numerics.indexing import NEVER

_BY_CLOCK = (Timetable, Schedule)
_KINDS = (*_BY_CLOCK, EvenHeadway, ForwardHeadway, SimpleControl)


class SimpleRules(Rule):
    """The law of the `chosen` rule, or no hold."""

    rules: tuple[Rule, ...]
    chosen: Any

    @property
    def _is_ours(self) -> bool:
        return True

    def law(self, observation: Observation) -> Order:
        def among(places: slice) -> Order:
            holds, _, untils, _ = zip(*(rule.law(observation) for rule in self.rules[places]), strict=True)
            chosen = list(self.chosen[places])
            return Order(hold_s=jnp.select(chosen, holds, 0.0), until=jnp.select(chosen, untils, NEVER))

        # Looking for other buses can cost as much as the visit does, so it is skipped where the law has no need of it.
        by_clock, by_gaps = slice(len(_BY_CLOCK)), slice(len(_BY_CLOCK), None)
        hold, _, until, _ = jax.lax.cond(self.chosen[by_gaps].any(), lambda: among(by_gaps), lambda: among(by_clock))
        return Order(hold_s=hold, until=until)


def in_common_form(controller: Controller) -> Controller:
    """One that gives the same orders."""
    if type(controller) not in (NoControl, *_KINDS) or getattr(controller, "all_lines", False):
        return controller
    levers = {field.name: getattr(controller, field.name, False) for field in dataclasses.fields(Rule)}
    rules: Any = tuple(controller if type(controller) is kind else kind() for kind in _KINDS)
    return SimpleRules(rules, np.array([type(controller) is kind for kind in _KINDS]), **levers)
