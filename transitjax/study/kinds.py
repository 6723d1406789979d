"""What kind of controller stands behind a name, which may be a file's or anything that a user chose."""

import dataclasses

from transitjax.control.controller import Controller
from transitjax.control.spec import CONTROLLERS, describe
from transitjax.scenario.schema.description import Scenario


def kind_of(controller: Controller) -> str:
    """A built-in one's name, with the switches that are not at their defaults. Empty for a user's own."""
    if not (known := describe(controller._as_written)):
        return ""
    name, options = known
    defaults = {field.name: field.default for field in dataclasses.fields(CONTROLLERS[name][0])}
    flipped = [key for key, value in options.items() if isinstance(value, bool) and value != defaults[key]]
    return f"{name}:{','.join(f'{key}={str(options[key]).lower()}' for key in flipped)}".removesuffix(":")


def todays_practice(scenario: Scenario) -> str:
    return "timetable" if any(stop.timepoint for line in scenario.lines for stop in line.stops[:-1]) else "none"
