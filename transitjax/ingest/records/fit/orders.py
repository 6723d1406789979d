"""What a controller may order on a calibrated scenario. Records say nothing of it, so the importer's rules hold."""

import dataclasses
from collections.abc import Mapping, Sequence

from transitjax.errors import InputError
from transitjax.ingest.gtfs.assumed import control_sentences
from transitjax.ingest.records.read.account import some
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import STREET_LIMITS


@dataclasses.dataclass(frozen=True)
class OrderRules:
    """What a user asked for. Anything else is as in an import, or as in the scenario that is being refined."""

    limits: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """Fields of `ControlLimits`."""
    hold_everywhere: bool = False
    timepoints: Sequence[str] = ()
    """Ids of stops."""

    def __post_init__(self) -> None:
        STREET_LIMITS.replace(**self.limits)

    def applied_to(self, scenario: Scenario, *, refined: bool) -> Scenario:
        """The scenario under these rules, which its assumptions then state."""
        if unknown := set(self.timepoints) - {stop.stop for line in scenario.lines for stop in line.stops}:
            known = some([stop.stop for stop in scenario.lines[0].stops], 12)
            raise InputError(f"--timepoints: no line calls at {some(sorted(unknown))}; give stop ids, such as {known}")
        if refined and not (self.limits or self.hold_everywhere):
            return scenario
        limits = (scenario.control if refined else STREET_LIMITS.replace(faster_kmh=0)).replace(**self.limits)
        lines = scenario.lines
        if self.hold_everywhere:
            lines = tuple(line.replace(stops=[stop.replace(control=True) for stop in line.stops]) for line in lines)
        everywhere = self.hold_everywhere or (refined and all(stop.control for line in lines for stop in line.stops))
        others = [text for text in scenario.assumptions if not text.startswith(("control:", "orders:"))]
        stated = control_sentences(limits, hold_everywhere=everywhere)
        return scenario.replace(lines=lines, control=limits, assumptions=(*others, *stated))
