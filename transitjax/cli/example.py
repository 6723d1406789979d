from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import Overwrite


def command(
    name: Annotated[str, typer.Argument(help="A bundled example, such as metronit.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put it.")],
    overwrite: Overwrite = False,
) -> None:
    """Copy a bundled scenario to a folder, to edit it."""
    from transitjax.errors import InputError
    from transitjax.scenario.folder import EXAMPLES, example_names, load_scenario, save_scenario

    if name not in example_names():
        raise InputError(f"there is no example {name!r}; choose from {', '.join(example_names())}")
    save_scenario(load_scenario(EXAMPLES / name), folder, overwrite=overwrite)
    print(f"Wrote {folder}")
