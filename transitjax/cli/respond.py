from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import (
    SPEC_HELP,
    Json,
    Overwrite,
    ScenarioArgument,
    Seed,
    print_result,
    progress_bars,
    start_jax,
)

_CONTROLLER = f"It runs the service, with a response and without. {SPEC_HELP}"
Standby = Annotated[
    list[str] | None,
    typer.Option(metavar="LINE:SEQUENCE", help="The stop at which a spare bus waits. Repeat it for more."),
]


def command(
    scenario: ScenarioArgument,
    controller: Annotated[str | None, typer.Option("--controller", "-c", metavar="SPEC", help=_CONTROLLER)] = None,
    standby: Standby = None,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Days, each with its own choices.")] = 32,
    futures: Annotated[int, typer.Option(help="How many the best responses are tried on.")] = 128,
    seed: Seed = 0,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write a page.")] = None,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Choose the best response to each breakdown, blockage and cancellation in incidents.csv."""
    from transitjax.files.output import check_target
    from transitjax.study.respond.run import respond

    if report is not None:
        check_target(report, folder=False, overwrite=overwrite)
    start_jax("cpu")
    with progress_bars(replications) as progress:
        result = respond(
            scenario,
            controller,
            standby=standby or (),
            replications=replications,
            futures=futures,
            seed=seed,
            progress=progress,
        )
    print_result(result, as_json=json)
    if report is not None:
        from transitjax.report.page import write_report

        write_report(result, report, overwrite=overwrite)
        typer.echo(f"Open {report} in a browser.", err=True)
