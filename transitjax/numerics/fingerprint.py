"""A digest of Python code as it is loaded, with the values that it reads.

JAX traces a function once and keeps the result, so it misses a constant that a notebook changes later. Files on disk
are no better a guide, since they can be updated under a running process. Compiled programs are keyed by this instead.
"""

import contextlib
import enum
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
# The attributes under which decorators keep the functions that they wrap.
_WRAPPED = ("__wrapped__", "__func__", "fget", "func", "args", "keywords", "fun", "jvp", "fwd", "bwd")
# A controller may mention a large structure in passing. Past this many objects, the rest goes unseen.
_MOST_OBJECTS = 200_000


def fingerprint(roots: Iterable[Any], *, follow: Iterable[str] = (), skip: Iterable[str] = ()) -> str:
    """The digest of all that can be reached from `roots`, which is the same in every process that holds the same.

    Code in installed libraries is known only by its name, unless its package is one to `follow`. So is that of the
    packages to `skip`.
    """
    walk = _Walk(follow=frozenset(follow), skip=frozenset(skip))
    return hashlib.sha256(b"\0".join(walk.describe(list(roots)))).hexdigest()


def outline(definitions: Iterable[Any], *, package: str) -> list[Any]:
    """Some modules' definitions, with their code, the members of the package's classes, and the values of tables.

    While all of these are the same objects as before, nothing has been patched or reloaded.
    """
    found = list({id(each): each for each in definitions}.values())
    for each in list(found):
        if isinstance(each, type) and each.__module__.partition(".")[0] == package:
            found += (value for _, value in _members(vars(each)))
        elif isinstance(each, dict):
            found += each.values()
    return found + [each.__code__ for each in found if isinstance(each, types.FunctionType)]


@functools.cache
def is_installed(module: str) -> bool:
    if module in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None) or ""
    return file.startswith(_LIBRARIES) or "site-packages" in file


def _names(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that some code mentions, in the functions inside it too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _members(namespace: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Without the notes that Python adds to a class or a module as it is used."""
    return [(name, value) for name, value in namespace.items() if not name.startswith("__") or callable(value)]


class _Walk:
    def __init__(self, follow: frozenset[str], skip: frozenset[str]) -> None:
        self._follow, self._skip = follow, skip
        # The objects are held, so that none of their ids is used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def _is_open(self, module: str | None) -> bool:
        package = (module or "").partition(".")[0]
        return package in self._follow or not (package in self._skip or is_installed(module or "builtins"))

    def describe(self, root: Any) -> Iterator[bytes]:
        pending = [root]
        while pending and len(self._seen) < _MOST_OBJECTS:
            value = pending.pop()
            if isinstance(value, bytes | str | int | float | complex | enum.Enum | slice | range | None):
                yield repr(value).encode()
            elif id(value) in self._seen and not isinstance(value, tuple | frozenset):
                yield b"again %d" % self._seen[id(value)][0]
            else:
                if not isinstance(value, tuple | frozenset):
                    self._seen[id(value)] = len(self._seen), value
                parts = self._parts(value)
                yield f"{type(value).__qualname__} of {len(parts)}".encode()
                pending += parts

    def _parts(self, value: Any) -> list[Any]:
        if isinstance(value, jax.core.Tracer):
            return [id(value)]
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
            array = jax.random.key_data(jax.numpy.asarray(value)) if is_key else value
            return [str(value.dtype), value.shape, hashlib.sha256(np.asarray(array).tobytes()).digest()]
        if isinstance(value, list | tuple):
            return [type(value), *value]
        if isinstance(value, dict):
            return list(value.items())
        if isinstance(value, set | frozenset):
            return sorted(value, key=repr)
        if isinstance(value, types.CodeType):
            return [value.co_code, value.co_names, value.co_consts]
        if isinstance(value, types.ModuleType):
            return [value.__name__]
        if isinstance(value, type):
            inside = [value.__bases__, *_members(vars(value))] if self._is_open(value.__module__) else []
            return [value.__module__, value.__qualname__, *inside]
        if isinstance(value, types.FunctionType):
            return self._of_function(value)
        own = (
            self._is_open(type(value).__module__)
            or isinstance(value, types.SimpleNamespace)
            or hasattr(type(value), "__dataclass_fields__")
        )
        if own:
            return [type(value), *_members(getattr(value, "__dict__", {}))]
        wrapped = (
            [getattr(value, name, None) for name in _WRAPPED]
            if callable(value) or isinstance(value, property | classmethod | functools.cached_property)
            else []
        )
        return [type(value), getattr(value, "__name__", None), *wrapped]

    def _of_function(self, function: types.FunctionType) -> list[Any]:
        if not self._is_open(function.__globals__.get("__name__")):
            return [function.__module__, function.__qualname__, getattr(function, "__wrapped__", None)]
        names = list(dict.fromkeys(_names(function.__code__)))
        read = [function.__globals__[name] for name in names if name in function.__globals__]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):
                read.append(cell.cell_contents)
        # A constant may be kept in another module, and read as `settings.GAIN`.
        for module in [each for each in read if isinstance(each, types.ModuleType) and self._is_open(each.__name__)]:
            read += [vars(module)[name] for name in names if name in vars(module)]
        return [function.__code__, function.__defaults__, function.__kwdefaults__, *read]
