"""Immutable, validated records whose errors say where the fault is."""

import datetime
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from transitjax.errors import InputError
from transitjax.files.times import parse_time

Place = tuple[str | int, ...]


class RecordError(InputError):
    """A fault at a path inside a record. A file reader turns the path into a row and a column."""

    def __init__(self, place: Place, fault: str) -> None:
        super().__init__(place, fault)
        self.place, self.fault = place, fault

    def __str__(self) -> str:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.place)
        return f"{path.lstrip('.')}: {self.fault}" if path else self.fault


def _explain(error: ValidationError) -> RecordError:
    first = error.errors()[0]
    match first["type"]:
        case "missing":
            fault = "is missing; fill it in"
        case "extra_forbidden":
            fault = "is not a known setting; check its spelling or remove it"
        case "value_error":
            fault = str(first["ctx"]["error"])
        case _:
            fault = f"{first['input']!r:.60} is not allowed: {first['msg'].replace('Input', 'it', 1)}; correct it"
    return RecordError(first["loc"], fault)


class Record(BaseModel):
    """Frozen, strict about unknown keys and non-finite numbers; raises `InputError`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise _explain(error) from None

    # Tells pydantic not to call this for nested records, whose faults would lose their path.
    __init__.__pydantic_base_init__ = True  # type: ignore[attr-defined]

    def replace(self, **changes: Any) -> Self:
        """A validated copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})


def _seconds(value: Any) -> Any:
    if isinstance(value, datetime.time):
        value = value.isoformat()
    return parse_time(value) if isinstance(value, str) else value


TimeOfDay = Annotated[float, BeforeValidator(_seconds), Field(ge=0, le=72 * 3600)]
"""Seconds after midnight; given as a number or as text such as `"07:00"`."""
