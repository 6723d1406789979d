"""Packages import only those before them in the list that docs/architecture.md gives."""

import re
from pathlib import Path

from transitjax.installation import PACKAGE


def test_imports_run_one_way():
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    order = re.findall(r"^\| `(\w+)/` \|", page, re.M)
    assert set(order) >= {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    for place, package in enumerate(order):
        for file in (PACKAGE / package).rglob("*.py"):
            imported = set(re.findall(r"from transitjax\.(\w+)", file.read_text(encoding="utf-8")))
            assert not imported & set(order[place + 1 :]), file
