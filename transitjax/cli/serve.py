from typing import Annotated

import typer

from transitjax.cli.common import ScenarioArgument, Spec, start_jax
from transitjax.errors import InputError
from transitjax.live import DEFAULT_CONTROLLER, require_extra

Port = Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")]


def command(
    scenario: ScenarioArgument,
    feed: Annotated[
        list[str], typer.Option(metavar="URL", help="A GTFS-realtime feed. Repeat it for a feed of trip updates.")
    ],
    controller: Spec = DEFAULT_CONTROLLER,
    host: Annotated[str, typer.Option(help="The service has no login, so widen this with care.")] = "127.0.0.1",
    port: Port = 8000,
    interval: Annotated[float, typer.Option(metavar="SECONDS", help="Between polls.")] = 10,
) -> None:
    """Poll a feed and offer advice at /advice, health at /health and a dispatcher's page at /.

    Each piece of advice is logged to standard output. A key in TRANSITJAX_API_KEY is sent to the feed
    in the header that TRANSITJAX_API_KEY_HEADER names (x-api-key).
    """
    require_extra()
    import sys

    from transitjax.live import web
    from transitjax.live.service import Service
    from transitjax.live.source import Address, key_header
    from transitjax.live.start import load_adviser

    if not 0.1 <= interval <= 60:
        raise InputError(f"--interval is {interval:g}; give 0.1 to 60 seconds, so that advice is renewed in time")
    feeds = [Address(url, key_header()) for url in feed]
    start_jax()
    service = Service(load_adviser(scenario, controller), feeds, interval, sys.stdout)
    app = web.make_app(service, f"{service.adviser.scenario.name} · {controller}")
    listener, address = web.listen(host, port)
    web.run(service.run(), app, listener, address)
