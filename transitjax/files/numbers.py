"""Numbers as people and spreadsheets write them: 1234.5, 1234,5, 1,234.5, 1.234,5 or 1 234,5."""

import polars as pl

# Either a number with three decimals or one with a thousands mark.
AMBIGUOUS = r"^[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}$"


def _pattern(decimal: str) -> str:
    thousands = "," if decimal == "." else "."
    whole = rf"[1-9][0-9]{{0,2}}(?:[{thousands} '\u2019][0-9]{{3}})+|[0-9]*"
    return rf"^[+-]?(?:{whole})(?:[{decimal}][0-9]*)?(?:[eE][+-]?[0-9]+)?$"


def plain(text: pl.Series) -> pl.Series:
    """With ASCII digits, spaces and minus signs."""
    return text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)


def decimal_marks(text: pl.Series) -> set[str]:
    """The decimal marks of those cells that can be read in one way only."""
    point, comma = (text.str.contains(_pattern(mark)) for mark in ".,")
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def parse_numbers(text: pl.Series, decimal: str | None) -> pl.Series:
    """Null for what is not a finite number. `decimal` settles ambiguous cells; without it they are null."""
    cell = pl.col("cell")

    def read(mark: str) -> pl.Expr:
        digits = cell.str.replace_all(rf"[^0-9eE+\-{mark}]", "").str.replace(",", ".", literal=True)
        return pl.when(cell.str.contains(_pattern(mark))).then(digits.cast(pl.Float64, strict=False))

    value = (
        pl.when(cell.str.contains(AMBIGUOUS))
        .then(read(decimal) if decimal else None)
        .otherwise(pl.coalesce(read("."), read(",")))
    )
    return text.to_frame("cell").select(pl.when(value.is_finite()).then(value).alias(text.name)).to_series()
