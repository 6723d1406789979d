from typing import Annotated

import typer

from transitjax.cli.advise import Notice, Record
from transitjax.cli.common import ScenarioArgument, Spec, start_jax
from transitjax.errors import InputError
from transitjax.live import DEFAULT_CONTROLLER, NOTICE_S, require_extra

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
    notice: Notice = NOTICE_S,
    record: Record = None,
    allow_host: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Another name that the service is reached by, as through a proxy."),
    ] = None,
) -> None:
    """Poll a feed and offer advice at /advice, health at /health and a dispatcher's page at /.

    Each piece of advice is logged to standard output. A key in TRANSITJAX_API_KEY is sent to the feed
    in the header that TRANSITJAX_API_KEY_HEADER names (x-api-key).
    """
    require_extra()
    import sys

    from transitjax.live.feed.source import Address, key_header
    from transitjax.live.service import web
    from transitjax.live.service.polling import Service
    from transitjax.live.service.start import load_adviser
    from transitjax.live.tracking.recording import Recorder

    if not 0.1 <= interval <= 60:
        raise InputError(f"--interval is {interval:g}; give 0.1 to 60 seconds, so that advice is renewed in time")
    feeds = [Address(url, key_header(), number=number * (len(feed) > 1)) for number, url in enumerate(feed, 1)]
    start_jax("cpu")
    adviser = load_adviser(scenario, controller, notice)
    listener, address = web.listen(host, port)
    with listener:
        recorder = Recorder(record, adviser.scenario) if record else None
        service = Service(adviser, feeds, interval, sys.stdout, recorder=recorder)
        app = web.make_app(service, f"{adviser.scenario.name} · {controller}", [host, *(allow_host or ())])
        web.run(service.run(), app, listener, address)
