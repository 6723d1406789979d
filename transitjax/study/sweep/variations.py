"""The ways in which a study bends a scenario."""

from typing import NamedTuple

from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import Period


class Variation(NamedTuple):
    """The defaults leave a scenario as it is."""

    demand: float = 1
    """Multiplies every passenger flow."""
    spread: float = 1
    """Multiplies the sd of every running time."""
    max_hold_share: float | None = None
    compliance: float | None = None
    believed_demand: float = 1
    """What the controller takes the demand to be, as a multiple of the true one."""
    believed_running_time: float = 1
    """The same for mean running times."""
    disruption: tuple[Period, ...] = ()
    """Added to the scenario's own. The controller is not told."""

    def apply(self, scenario: Scenario) -> tuple[Scenario, Scenario | None]:
        """The world, and the controller's beliefs where they are wrong: what `compare` and `Setting.of` take."""
        limits = {"max_hold_share": self.max_hold_share, "compliance": self.compliance}
        usual = scenario.scaled(demand=self.demand, spread=self.spread).replace(
            control=scenario.control.replace(**{key: value for key, value in limits.items() if value is not None})
        )
        world = usual.replace(disruptions=usual.disruptions + self.disruption) if self.disruption else usual
        if self.believed_demand == self.believed_running_time == 1:
            return world, None
        undisturbed = usual.replace(disruptions=())
        return world, undisturbed.scaled(demand=self.believed_demand, running_time=self.believed_running_time)
