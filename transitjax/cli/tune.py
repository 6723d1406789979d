from pathlib import Path
from typing import Annotated, Any

import typer

from transitjax.cli.common import (
    DeviceOption,
    Json,
    Overwrite,
    ScenarioArgument,
    Seed,
    Spec,
    print_result,
    progress_bars,
    start_jax,
)


def _price(what: str) -> Any:
    return typer.Option(metavar="SECONDS", help=f"What {what}, in weighted seconds for each passenger.")


def command(
    scenario: ScenarioArgument,
    controller: Spec,
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="Where to write the tuned controller.")],
    seed: Seed = 0,
    steps: Annotated[int | None, typer.Option(help="By default 5 to 2000, by the controller and the network.")] = None,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Fresh days for each step.")] = 16,
    check_replications: Annotated[int, typer.Option(help="Days for the final before and after.")] = 64,
    learning_rate: Annotated[float, typer.Option(help="The first step, as a share of a parameter's size.")] = 0.2,
    only: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Tune just this one. Repeat it.")] = None,
    by: Annotated[str | None, typer.Option(metavar="line|stop", help="Let the numbers differ by line or stop.")] = None,
    slopes: Annotated[
        str | None, typer.Option(metavar="gradients|differences", help="How slopes are found. By default, gradients.")
    ] = None,
    on_time_price: Annotated[float, _price("a point of the on-time share is worth")] = 0,
    excess_wait_price: Annotated[float, _price("a second of excess wait costs")] = 0,
    hold_price: Annotated[float, _price("one more hold in each trip costs")] = 0,
    vehicle_hour_price: Annotated[float, _price("an hour of one vehicle costs")] = 0,
    json: Json = False,
    device: DeviceOption = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Tune a controller's parameters by gradient. If it is interrupted, the same command resumes."""
    from transitjax.files.output import check_target
    from transitjax.study.tune.objective import Priced
    from transitjax.study.tune.run import tune

    objective = Priced(
        on_time=on_time_price, excess_wait=excess_wait_price, hold=hold_price, vehicle_hour=vehicle_hour_price
    )
    check_target(out, folder=False, overwrite=overwrite)
    checkpoint = out.with_name(out.name + ".unfinished")
    if checkpoint.exists():
        typer.echo(f"Resuming from {checkpoint}", err=True)
    start_jax(device)
    try:
        with progress_bars(0) as progress:
            result = tune(
                scenario,
                controller,
                objective=objective,
                seed=seed,
                steps=steps,
                replications=replications,
                check_replications=check_replications,
                learning_rate=learning_rate,
                only=only or None,
                by=by,  # type: ignore[arg-type]
                slopes=slopes,  # type: ignore[arg-type]
                checkpoint=checkpoint,
                progress=progress,
                device=device,  # type: ignore[arg-type]
            )
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command resumes after the last finished step.", err=True)
        raise typer.Exit(130) from None
    result.save(out, overwrite=overwrite)
    checkpoint.unlink(missing_ok=True)
    print_result(result, as_json=json)
