from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import DeviceOption, Json, Overwrite, print_result, progress_bars, start_jax


def command(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A folder from compare --out.")],
    json: Json = False,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Save the new results.")] = None,
    device: DeviceOption = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Run a saved comparison again, and say whether it gives the same days."""
    import jax

    from transitjax.files.output import check_target
    from transitjax.study.compare.again import largest_change_pct, rerun
    from transitjax.study.compare.comparison import load_comparison

    if out is not None:
        check_target(out, folder=True, overwrite=overwrite)
    saved = load_comparison(folder)
    if saved.settings is not None:
        jax.config.update("jax_enable_x64", saved.settings.precision == "float64")
    start_jax(device)
    with progress_bars(saved.days) as progress:
        result = rerun(saved, progress=progress, device=device)  # type: ignore[arg-type]
    print_result(result, as_json=json)
    if out is not None:
        result.save(out, overwrite=overwrite)
    change = largest_change_pct(saved, result)
    differ = f"differs from the saved one by up to {change:.2g}%" if change else "is the same as the saved one"
    typer.echo(f"Each day's weighted time {differ}.", err=True)
