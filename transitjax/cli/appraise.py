from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import (
    SPEC_HELP,
    DeviceOption,
    Json,
    Overwrite,
    ScenarioArgument,
    Seed,
    print_result,
    progress_bars,
    start_jax,
)

_CONTROLLER = f"For today's service, and each option that names none. {SPEC_HELP}"


def command(
    scenario: ScenarioArgument,
    options: Annotated[
        Path | None, typer.Argument(metavar="[OPTIONS.toml]", help="Without it, a set is proposed and written to DIR.")
    ] = None,
    *,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For report.html, the tables and each option's scenario.")],
    controller: Annotated[str | None, typer.Option("--controller", "-c", metavar="SPEC", help=_CONTROLLER)] = None,
    lane_km: Annotated[float | None, typer.Option(help="Also try so much bus lane, wherever it saves most.")] = None,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Random days for each option.")] = 64,
    seed: Seed = 0,
    json: Json = False,
    device: DeviceOption = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Rank remedies by what passengers gain and what the agency pays: buses, priority, boarding, stops and control."""
    from transitjax.files.output import check_target
    from transitjax.study.appraise.run import appraise

    check_target(out, folder=True, overwrite=overwrite)
    start_jax(device)
    with progress_bars(replications) as progress:
        result = appraise(
            scenario,
            options,
            controller=controller,
            lane_km=lane_km,
            replications=replications,
            seed=seed,
            progress=progress,
            device=device,  # type: ignore[arg-type]
        )
    from transitjax.report.page import write_report

    result.save(out, overwrite=overwrite)
    write_report(result, out / "report.html", overwrite=overwrite)
    print_result(result, as_json=json)
    if result.was_proposed:
        typer.echo(
            f"These options were proposed. Edit {out / 'options.toml'}, and give it after the scenario.", err=True
        )
    typer.echo(f"Open {out / 'report.html'} in a browser.", err=True)
