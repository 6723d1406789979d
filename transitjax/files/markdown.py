"""A data frame as a table in Markdown."""

import polars as pl


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
    return "" if value is None else str(value)


def frame_as_markdown(table: pl.DataFrame) -> str:
    rows = [table.columns, *([_cell(value) for value in row] for row in table.rows())]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = (" | ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)) for row in rows)
    return "\n".join(f"| {line} |" for line in lines)


def print_table(title: str, table: pl.DataFrame) -> None:
    print(f"\n## {title}\n\n{frame_as_markdown(table)}", flush=True)
