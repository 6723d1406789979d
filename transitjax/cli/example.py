from pathlib import Path
from typing import Annotated

import typer

from transitjax.cli.common import Overwrite

_FEED = "town-feed"


def command(
    name: Annotated[str, typer.Argument(help=f"A bundled scenario, such as town or metronit; or {_FEED}, in GTFS.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put it.")],
    overwrite: Overwrite = False,
) -> None:
    """Copy a bundled scenario or feed to a folder."""
    from transitjax.errors import InputError
    from transitjax.files.output import new_folder
    from transitjax.scenario.storage.folder import EXAMPLES, example_names, load_scenario, save_scenario

    if name == _FEED:
        with new_folder(folder, overwrite=overwrite) as draft:
            for table in (EXAMPLES / name).glob("*.txt"):
                (draft / table.name).write_bytes(table.read_bytes())
    elif name in example_names():
        save_scenario(load_scenario(EXAMPLES / name), folder, overwrite=overwrite)
    else:
        raise InputError(f"there is no example {name!r}; choose from {', '.join([*example_names(), _FEED])}")
    print(f"Wrote {folder}")
