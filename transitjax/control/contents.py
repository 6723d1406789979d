"""All that a controller holds, at any depth, as plain values by name, and the way back from those.

Code is not a value. Each class and function in a controller is known by its name only, and comes from an instance that
the user gives, unless it is one of ours.
"""

import copy
import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from transitjax.control.spec import CONTROLLERS
from transitjax.errors import InputError
from transitjax.numerics.returned import name_of
from transitjax.solvers.lbfgsb import LBFGSB
from transitjax.solvers.peers import JaxoptLBFGSB, ScipyLBFGSB

_CLASSES: list[type] = [*(kind for kind, _ in CONTROLLERS.values()), LBFGSB, JaxoptLBFGSB, ScipyLBFGSB]
_OURS = {f"transitjax.{kind.__name__}": kind for kind in _CLASSES}
_PLAIN = (bool, int, float, str)


class Contents(NamedTuple):
    """Names are paths, such as `solver.memory`."""

    values: dict[str, Any]
    """Numbers, flags, text, lists of numbers for arrays, and None."""
    parts: dict[str, str]
    """The names of classes and functions, and how anything else prints."""


def class_name(instance: Any) -> str:
    ours = f"transitjax.{type(instance).__name__}"
    return ours if _OURS.get(ours) is type(instance) else type(instance).__qualname__


def one_of_ours(name: str) -> Any:
    """An instance with its defaults, or None if the name is not that of one of our classes."""
    return _OURS[name]() if name in _OURS else None


def _is_value(node: Any) -> bool:
    return node is None or type(node) in _PLAIN or eqx.is_array(node)


def _is_key(node: Any) -> bool:
    return isinstance(node, jax.Array) and jax.dtypes.issubdtype(node.dtype, jax.dtypes.prng_key)


def _is_record(node: Any) -> bool:
    return dataclasses.is_dataclass(node) and not isinstance(node, type)


def _children(node: Any) -> dict[str, Any] | None:
    """By name, with a module's static fields. It is None for what has no insides that could be stored."""
    if _is_record(node):
        names = [field.name for field in dataclasses.fields(node)]
        return {name: getattr(node, name) for name in names if not (type(node) in _CLASSES and name.startswith("_"))}
    found = jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node)
    if found and not found[0][0]:
        return None
    return {jax.tree_util.keystr(path, simple=True): child for path, child in found}


def _part(node: Any) -> str | None:
    if _is_record(node):
        return class_name(node)
    if _children(node) is not None:
        return None
    if isinstance(node, set | frozenset):
        return repr(sorted(node, key=repr))
    return name_of(node) if callable(node) or type(node).__repr__ is object.__repr__ else repr(node)


def _joined(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def walk(node: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Everything inside, by name."""
    for name, child in () if _is_value(node) else (_children(node) or {}).items():
        yield _joined(path, name), child
        yield from walk(child, _joined(path, name))


def is_opaque(node: Any) -> bool:
    """Whether it may hold values that can be neither stored nor told from others."""
    if eqx.is_array(node):
        return not _is_key(node) and np.iscomplexobj(node)
    plain = _is_value(node) or _children(node) is not None or callable(node)
    return not plain and type(node).__repr__ is object.__repr__


def contents(root: Any) -> Contents:
    found = Contents({}, {})
    for path, node in walk(root):
        if _is_value(node):
            array = jax.random.key_data(node) if _is_key(node) else node
            found.values[path] = np.asarray(array).tolist() if eqx.is_array(node) else node
        elif (part := _part(node)) is not None:
            found.parts[path] = part
    return found


def filled(like: Any, stored: Contents) -> Any:
    """A copy of `like` that holds these values. It must be built as the controller was that they came from."""
    left = Contents(dict(stored.values), dict(stored.parts))
    result = _with_children(like, "", left)
    for path in sorted({*left.values, *left.parts}):
        raise InputError(
            f"{path:.60} is in the file, but has no place in the controller; any `like` must be built alike"
        )
    return result


def _filled(like: Any, path: str, left: Contents) -> Any:
    if path in left.values:
        return _as_value(like, left.values.pop(path), path)
    part = left.parts.pop(path, None)
    if part in _OURS and class_name(like) != part:
        like = one_of_ours(part)
    if _is_value(like) or part != _part(like):
        there = "nothing" if part is None else f"{part:.60}"
        raise InputError(
            f"the file has {there} as {path:.60}, and `like` has {like!r:.60}; pass one that is built alike"
        )
    return _with_children(like, path, left)


def _with_children(like: Any, path: str, left: Contents) -> Any:
    if (children := _children(like)) is None:
        return like
    new = {}
    for name, child in children.items():
        inner = _joined(path, name)
        # A file from an earlier release lacks the options that our classes have gained since.
        is_newer = type(like) in _CLASSES and inner not in left.values and inner not in left.parts
        new[name] = getattr(type(like)(), name) if is_newer else _filled(child, inner, left)
    if not _is_record(like):
        return jax.tree.unflatten(jax.tree.structure(like, is_leaf=lambda child: child is not like), new.values())
    # Not through the constructor, whose arguments need not be the fields.
    result = copy.copy(like)
    for name, child in new.items():
        object.__setattr__(result, name, child)
    for kind in type(result).__mro__:
        if "__check_init__" in vars(kind):
            vars(kind)["__check_init__"](result)
    return result


def _as_value(like: Any, value: Any, path: str) -> Any:
    """In the type that `like` has there. Either may be None, and a name may take the place of a solver."""
    if value is None or type(like) is type(value) in _PLAIN or (not _is_value(like) and isinstance(value, str)):
        return value
    if type(like) in (int, float) and type(value) in (int, float):
        return value
    if like is None and type(value) in _PLAIN:
        return value
    old = jax.random.key_data(like) if _is_key(like) else like
    if old is None or eqx.is_array(old):
        try:
            new = np.asarray(value) if old is None else np.asarray(value, old.dtype)
        except (TypeError, ValueError, OverflowError):
            new = np.asarray("")
        if new.dtype.kind != "U" and (old is None or new.shape == old.shape):
            if _is_key(like):
                return jax.random.wrap_key_data(new, impl=jax.random.key_impl(like))
            return new if isinstance(like, np.ndarray | np.generic) else jnp.asarray(new)
    wanted = f"numbers in shape {old.shape}" if eqx.is_array(old) else f"a value such as {like!r:.60}"
    raise InputError(f"{path:.60} is {value!r:.60}, which does not fit; give {wanted}")
