"""What the three live commands do first."""

import hashlib
import warnings
from pathlib import Path

import platformdirs

from transitjax.control.rules.laws import Rule, Timetable
from transitjax.control.stored import load_controller
from transitjax.errors import InputError
from transitjax.live import NOTICE_S
from transitjax.live.advice.adviser import Adviser
from transitjax.live.tracking.silence import route_of
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.storage.folder import load_scenario

LONGEST_NOTICE_S = 600


def load_adviser(source: str, spec: str, notice_s: float = NOTICE_S) -> Adviser:
    if not 0 <= notice_s <= LONGEST_NOTICE_S:
        raise InputError(f"--notice is {notice_s:g}; give 0 to {LONGEST_NOTICE_S} seconds")
    scenario, controller = load_scenario(source), load_controller(spec)
    controller._check_fits(scenario)
    if isinstance(controller, Rule) and not controller.capped and not isinstance(controller, Timetable):
        warnings.warn(
            "live holds never pass the scenario's max_hold_share; to simulate this rule so, give it capped=true",
            stacklevel=1,
        )
    if not scenario.timezone and (scenario.factors or any(line.trips for line in scenario.lines)):
        warnings.warn("the scenario's times are read as UTC; set timezone in scenario.toml", stacklevel=1)
    return Adviser(scenario, controller, notice_s)


def usual_log(scenario: Scenario) -> Path:
    """Where a network's orders are kept. It is named by its routes, so that a new import carries on the same log."""
    routes = sorted({route_of(line) for line in scenario.lines})
    digest = hashlib.blake2s(repr((scenario.timezone, routes)).encode(), digest_size=6).hexdigest()
    return Path(platformdirs.user_data_dir("transitjax"), f"orders-{digest}.sqlite")
