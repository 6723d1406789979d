"""How benchmarks show their figures."""

import platform
from importlib.metadata import version
from pathlib import Path

import polars as pl

from transitjax.runtime import usable_cores


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def machine() -> dict[str, object]:
    packages = {name: version(name) for name in ("transitjax", "jax", "jaxlib", "jaxopt", "scipy")}
    return {"processor": processor(), "cores": usable_cores(), "python": platform.python_version(), **packages}


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else str(value)


def print_table(title: str, table: pl.DataFrame) -> None:
    """In Markdown."""
    rows = [table.columns, *([_cell(value) for value in row] for row in table.rows())]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    print(f"\n## {title}\n", *(f"| {line} |" for line in lines), sep="\n", flush=True)
