"""A controller as bytes for a worker, with the user's own classes and functions, which the worker may not have."""

import dataclasses
import functools
import io
import pickle
import sys
import types
from typing import Any

import cloudpickle
import equinox as eqx

from transitjax.control.contents import walk
from transitjax.control.controller import Controller
from transitjax.errors import InputError
from transitjax.numerics.fingerprint import is_installed

# What `dataclass` and Equinox add to a class, and will add again.
_MADE_ANEW = {
    *("__dict__", "__weakref__", "__module__", "__qualname__", "__doc__", "__annotations__", "__annotate_func__"),
    *("__dataclass_fields__", "__dataclass_params__", "__match_args__", "__replace__", "__abstractmethods__"),
    *("__abstractvars__", "__abstractclassvars__", "_abc_impl", "__annotations_cache__", "__classdictcell__"),
}


def _is_users(module: str | None) -> bool:
    return module is not None and module.partition(".")[0] != "transitjax" and not is_installed(module)


def _new_class(name: str, bases: tuple[type, ...], module: str, fields: dict[str, Any], has_init: bool) -> type:
    namespace: dict[str, Any] = {"__module__": module, "__qualname__": name}
    namespace["__annotations__"] = dict.fromkeys(fields, Any)
    namespace |= {field: dataclasses.field(**options) for field, options in fields.items()}
    # Its own constructor takes the place of this one, once the class that it may refer to exists.
    namespace |= {"__init__": lambda self: None} if has_init else {}
    return types.new_class(name.rpartition(".")[2], bases, exec_body=lambda body: body.update(namespace))


def _add_members(kind: type, members: dict[str, Any]) -> None:
    for name, member in members.items():
        setattr(kind, name, member)
    kind.__abstractmethods__ = frozenset()  # type: ignore[attr-defined]


def _taken_apart(kind: Any) -> tuple[Any, ...]:
    """Equinox notes a class's fields as the class is made, and cloudpickle would add them only afterwards."""
    fields = {
        field.name: {
            **{key: getattr(field, key) for key in ("init", "repr", "kw_only")},
            **{
                key: value
                for key in ("default", "default_factory")
                if (value := getattr(field, key)) is not dataclasses.MISSING
            },
            "metadata": dict(field.metadata),
        }
        for field in dataclasses.fields(kind)
    }
    has_init = not kind.__dataclass_params__.init
    left_out = _MADE_ANEW | fields.keys() | (set() if has_init else {"__init__"})
    members = {name: member for name, member in vars(kind).items() if name not in left_out}
    made = (kind.__qualname__, kind.__bases__, kind.__module__, fields, has_init)
    return _new_class, made, members, None, None, _add_members


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type) and issubclass(value, eqx.Module) and _is_users(value.__module__):
            return _taken_apart(value)
        return super().reducer_override(value)


def packed(controller: Controller) -> bytes:
    """Code from installed packages goes by name, and the rest goes along."""
    parts = [controller, *(part for _, part in walk(controller))]
    names = {kind.__module__ for part in parts for kind in type(part).__mro__}
    names |= {getattr(part, "__module__", None) or "builtins" for part in parts if callable(part)}
    names = {name for name in names if name in sys.modules and _is_users(name)}
    modules = [sys.modules[name] for name in names - cloudpickle.list_registry_pickle_by_value()]
    out = io.BytesIO()
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        _Pickler(out).dump(controller)
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        name = type(controller._as_written).__name__
        raise InputError(f"{name} cannot be sent to a worker ({error!s:.200}); keep such things out of it") from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return out.getvalue()


unpacked = functools.lru_cache(maxsize=256)(pickle.loads)
"""The same bytes give the same class, so that a worker compiles for it only once."""
