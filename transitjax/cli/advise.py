from typing import Annotated

import typer

from transitjax.cli.common import Json, ScenarioArgument, Spec, print_json, start_jax
from transitjax.live import DEFAULT_CONTROLLER, require_extra


def command(
    scenario: ScenarioArgument,
    feeds: Annotated[
        list[str], typer.Argument(metavar="FEED...", help="GTFS-realtime messages, as files or URLs, in time order.")
    ],
    controller: Spec = DEFAULT_CONTROLLER,
    json: Json = False,
) -> None:
    """Advise a hold and a speed for each bus in the last of some GTFS-realtime messages."""
    require_extra()
    from transitjax.live.replay import advise, as_table
    from transitjax.live.start import load_adviser

    start_jax()
    advice = advise(load_adviser(scenario, controller), feeds)
    if json:
        print_json(advice.to_dict())
    else:
        print(as_table(advice))
