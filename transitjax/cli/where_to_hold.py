from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import Json, Overwrite, ScenarioArgument, Seed, Spec, print_result, progress_bars, start_jax


def command(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the scenario and control-stops.csv.")],
    per_line: Annotated[int, typer.Option(help="Control stops on each line, the first stop included.")] = 5,
    controller: Spec = "linear",
    open_only: Annotated[bool, typer.Option("--open-only", help="Choose among stops that have control = 1.")] = False,
    seed: Seed = 0,
    replications: Annotated[int, typer.Option("--replications", "-n", help="Fresh days for each gradient.")] = 64,
    check_replications: Annotated[int, typer.Option(help="Days on which each layout is simulated.")] = 128,
    json: Json = False,
    overwrite: Overwrite = False,
) -> None:
    """Choose the few stops on each line at which holding pays most."""
    from transitjax.files.output import check_target
    from transitjax.study.holding.run import where_to_hold

    check_target(out, folder=True, overwrite=overwrite)
    start_jax()
    with progress_bars(0) as progress:
        plan = where_to_hold(
            scenario,
            controller,
            per_line=per_line,
            open_only=open_only,
            seed=seed,
            replications=replications,
            check_replications=check_replications,
            progress=progress,
        )
    plan.save(out, overwrite=overwrite)
    print_result(plan, as_json=json)
