"""Every rule inside one controller, so that one compiled program tests them all in the closed loop."""

import jax
import jax.numpy as jnp

import transitjax as tj
from tests import networks


class Always(tj.Controller):
    """A user's own controller, which gives every bus the same order, permitted or not."""

    hold_s: float = 0.0
    speed_change_kmh: float = 0.0

    def decide(self, observation):
        return tj.Order(hold_s=self.hold_s, speed_change_kmh=self.speed_change_kmh)


KINDS = (tj.NoControl, tj.Schedule, tj.EvenHeadway, tj.ForwardHeadway, tj.SimpleControl, tj.Predictive, Always)


class AnyRule(tj.Controller):
    rules: tuple
    chosen: float

    def __init__(self, rule):
        rule = tj.load_controller(rule) if isinstance(rule, str) else rule
        self.rules = tuple(rule if type(rule) is kind else kind() for kind in KINDS)
        self.chosen = float(KINDS.index(type(rule)))

    def decide(self, observation):
        orders = [rule.decide(observation) for rule in self.rules]
        chosen = [self.chosen == i for i in range(len(KINDS))]
        return jax.tree.map(lambda *fields: jnp.select(chosen, fields), *orders)


def run(scenario, rule="none", **options):
    """The comparison of one rule, given as a spec or an instance, under the name "rule"."""
    assert networks.shapes(scenario) == networks.shapes(networks.two_lines()), "this would compile another program"
    return networks.run(scenario, {"rule": AnyRule(rule)}, **options)
