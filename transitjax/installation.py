"""Whether the package on disk is still the one that this process imported."""

import os
from pathlib import Path

PACKAGE = Path(__file__).parent


def _stamps() -> dict[str, tuple[int, int]]:
    files = (
        os.path.join(folder, name) for folder, _, names in os.walk(PACKAGE) for name in names if name.endswith(".py")
    )
    return {file: (status.st_mtime_ns, status.st_size) for file in files for status in [os.stat(file)]}


_AT_IMPORT = _stamps()


def changed_since_import() -> bool:
    """True after an upgrade or an edit, when the source files no longer say what this process computes."""
    return _stamps() != _AT_IMPORT
