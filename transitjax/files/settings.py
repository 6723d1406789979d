"""Reading TOML settings files."""

import tomllib
from pathlib import Path
from typing import Any

from transitjax.errors import InputError


def read_settings(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path}: not valid TOML ({error}); correct it there") from None


def take_format(settings: dict[str, Any], path: Path, newest: int) -> int:
    """Remove and return the file's format version, refusing one that this release cannot read."""
    version = settings.pop("format", None)
    if type(version) is not int or version < 1:
        raise InputError(f"{path}, key format: missing or not a version; start the file with format = {newest}")
    if version > newest:
        raise InputError(f"{path}: format {version} is newer than this release reads ({newest}); upgrade transitjax")
    return version
