from typing import Annotated

import typer

from transitjax.cli.common import ScenarioArgument, Seed, Spec, start_jax
from transitjax.cli.respond import Standby
from transitjax.cli.serve import Port
from transitjax.errors import InputError
from transitjax.live import DEFAULT_CONTROLLER, require_extra


def command(
    scenario: ScenarioArgument = "metronit",
    controller: Spec = DEFAULT_CONTROLLER,
    port: Port = 8000,
    speed: Annotated[float, typer.Option(help="Simulated seconds per real second.")] = 10,
    seed: Seed = 0,
    incident: Annotated[
        str | None, typer.Option(metavar="KIND", help="Stage a breakdown, a cancellation or a blockage.")
    ] = None,
    standby: Standby = None,
) -> None:
    """Simulate a day that publishes a feed on loopback, and advise its buses on the dispatcher's page."""
    require_extra()
    from transitjax.errors import check_count
    from transitjax.execution.batch import MAX_SEED
    from transitjax.live.service import web
    from transitjax.live.service.demo import Demo
    from transitjax.live.service.start import load_adviser

    if not 1 <= speed <= 100_000:
        raise InputError(f"--speed is {speed:g}; give a number from 1 to 100,000")
    check_count("seed", seed, 0, MAX_SEED)
    start_jax("cpu")
    adviser = load_adviser(scenario, controller)
    listener, address = web.listen("127.0.0.1", port)
    demo = Demo(
        adviser,
        address,
        speed,
        seed,
        f"{adviser.scenario.name} · {controller} · simulated buses",
        incident=incident,
        standby=standby or (),
    )
    web.run(demo.run(), demo.app, [listener], address)
