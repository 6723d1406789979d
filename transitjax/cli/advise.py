from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import Json, ScenarioArgument, Spec, print_json, start_jax
from transitjax.live import DEFAULT_CONTROLLER, NOTICE_S, require_extra

Notice = Annotated[float, typer.Option(metavar="SECONDS", help="How long an order takes to reach a driver.")]
Record = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Add the stop visits to TIDES tables there, for calibrate.")
]


def command(
    scenario: ScenarioArgument,
    feeds: Annotated[
        list[str], typer.Argument(metavar="FEED...", help="GTFS-realtime messages, as files or URLs, in time order.")
    ],
    controller: Spec = DEFAULT_CONTROLLER,
    json: Json = False,
    notice: Notice = NOTICE_S,
    record: Record = None,
) -> None:
    """Advise a hold, a departure time and a speed for each bus in the last of some GTFS-realtime messages."""
    require_extra()
    from transitjax.live.service.replay import advise, as_table
    from transitjax.live.service.start import load_adviser
    from transitjax.live.tracking.recording import Recorder

    start_jax("cpu")
    adviser = load_adviser(scenario, controller, notice)
    advice = advise(adviser, feeds, Recorder(record, adviser.scenario) if record else None)
    if json:
        print_json(advice.to_dict())
    else:
        print(as_table(advice, adviser.tracker.timetable.zone))
