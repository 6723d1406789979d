from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.advise import Notice, Record
from transitjax.cli.common import ScenarioArgument, Spec, start_jax
from transitjax.cli.respond import Standby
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
    orders: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The log of orders. By default it is in your data folder.")
    ] = None,
    standby: Standby = None,
    observer_port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="Also serve a page there that only reads.")
    ] = None,
    watch_only: Annotated[
        bool, typer.Option("--watch-only", help="Give no advice, and measure the day for comparison.")
    ] = False,
) -> None:
    """Poll a feed and offer advice at /advice, health at /health and a dispatcher's page at /.

    Each piece of advice is logged to standard output. A key in TRANSITJAX_API_KEY is sent to the feed
    in the header that TRANSITJAX_API_KEY_HEADER names (x-api-key).
    """
    require_extra()
    import contextlib
    import sys

    from transitjax.live.desk.log import OrderLog
    from transitjax.live.feed.source import Address, key_header
    from transitjax.live.service import web
    from transitjax.live.service.polling import Service
    from transitjax.live.service.start import load_adviser, usual_log
    from transitjax.live.tracking.recording import Recorder

    if not 0.1 <= interval <= 60:
        raise InputError(f"--interval is {interval:g}; give 0.1 to 60 seconds, so that advice is renewed in time")
    feeds = [Address(url, key_header(), number=number * (len(feed) > 1)) for number, url in enumerate(feed, 1)]
    start_jax("cpu")
    adviser = load_adviser(scenario, controller, notice)
    listener, address = web.listen(host, port)
    with listener, contextlib.ExitStack() as stack:
        listeners = [listener]
        if observer_port is not None:
            observer, observer_address = web.listen(host, observer_port)
            listeners.append(stack.enter_context(observer))
            observer_port = observer.getsockname()[1]
            typer.echo(f"Observers can watch at {observer_address}.", err=True)
        orders = orders or usual_log(adviser.scenario)
        service = Service(
            adviser,
            feeds,
            interval,
            sys.stdout,
            recorder=Recorder(record, adviser.scenario) if record else None,
            orders=stack.enter_context(contextlib.closing(OrderLog(orders, adviser.scenario))),
            standby=standby or (),
            watch_only=watch_only,
        )
        typer.echo(f"Orders are kept in {orders}.", err=True)
        title, hosts = f"{adviser.scenario.name} · {controller}", [host, *(allow_host or ())]
        web.run(service.run(), web.make_app(service, title, hosts, observer_port=observer_port), listeners, address)
