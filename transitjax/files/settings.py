"""Reading TOML settings files."""

import re
import tomllib
from pathlib import Path
from typing import Any

from transitjax.errors import InputError
from transitjax.files.source import Source
from transitjax.files.text import text_blocks

MAX_SETTINGS_BYTES = 10**6

# What web pages and word processors put in place of spaces and quotation marks.
_TYPOGRAPHY = str.maketrans("\u202f\u3000\u201c\u201d\u201e", '  """')


def read_settings(path: Path, *, most_bytes: int = MAX_SETTINGS_BYTES) -> dict[str, Any]:
    """A TOML file in any encoding and with any line ends."""
    text = ""
    for block in text_blocks(Source(path)):
        text += block
        if len(text) > most_bytes:
            raise InputError(f"{path}: is past the limit of {most_bytes:,} bytes for settings; shorten it")
    for attempt in (text, text.translate(_TYPOGRAPHY)):
        try:
            return tomllib.loads(attempt)
        except ValueError as error:
            fault = str(error)
        except RecursionError:
            fault = "brackets are nested too deeply"
    if place := re.search(r" \(at line (\d+), column \d+\)", fault):
        line = text.split("\n")[int(place[1]) - 1].strip()
        raise InputError(
            f"{path}, line {place[1]}: {line!r:.80} is not valid TOML ({fault[: place.start()]}); "
            'write settings once each, like door_s = 2.5 or start = "07:00"'
        )
    raise InputError(f"{path}: not valid TOML ({fault:.200}); correct it there")


def take_format(settings: dict[str, Any], path: Path, newest: int) -> int:
    """Remove and return the file's format version, refusing one that this release cannot read."""
    version = settings.pop("format", None)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}, key format: missing or not a version; start the file with format = {newest}")
    if version > newest:
        raise InputError(f"{path}: format {version} is newer than this release reads ({newest}); upgrade transitjax")
    return version
