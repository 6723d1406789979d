"""Every rule inside one controller, so that one compiled program tests them all in the closed loop."""

import transitjax as tj
from benchmarks.one_of import RULES, OneOf
from tests import networks


class Always(tj.Controller):
    """A user's own controller, which gives every bus the same order, permitted or not."""

    hold_s: float = 0.0
    speed_change_kmh: float = 0.0

    def decide(self, observation):
        return tj.Order(hold_s=self.hold_s, speed_change_kmh=self.speed_change_kmh)


def any_rule(rule):
    return OneOf(rule, (*RULES, Always))


def run(scenario, rule="none", **options):
    """The comparison of one rule, given as a spec or an instance, under the name "rule"."""
    assert networks.shapes(scenario) == networks.shapes(networks.two_lines()), "this would compile another program"
    return networks.run(scenario, {"rule": any_rule(rule)}, **options)
