"""Compiled programs, kept on disk under a key that needs no tracing.

JAX's own cache is keyed by the lowered program, and tracing the optimiser's takes seconds.
"""

import collections
import contextlib
import functools
import gc
import hashlib
import importlib
import logging
import operator
import os
import pickle
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from importlib.metadata import version
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib
from jax.experimental import serialize_executable

from transitjax.errors import InputError
from transitjax.execution.runtime import prune_cache, release_memory
from transitjax.execution.threads import awaited, giving_way, in_background
from transitjax.files.output import new_file
from transitjax.installation import PACKAGE
from transitjax.numerics.compiler import compiler_options
from transitjax.numerics.fingerprint import fingerprint, outline

_TRACED_PACKAGES = ("numerics", "scenario/arrays", "passengers", "solvers", "control", "simulator")
_DIGEST = 32
_LOCK = threading.Lock()
_USUAL: list[float] = []
_IN_MEMORY: collections.OrderedDict[tuple[Path, Any], Future[Any]] = collections.OrderedDict()
_MOST_IN_MEMORY = 32
_CHORES: list[Callable[[], object]] = []


class _Code:
    """Digests of our traced code as this process holds it, which the files on disk may no longer be."""

    def __init__(self) -> None:
        self._outline: list[Any] = []
        self._digests: dict[Any, str] = {}

    def digest(self, function: Any) -> str:
        """Of a program's function and all that it may call. It is slow, so it is kept until something is redefined."""
        ours = __name__.partition(".")[0]
        namespaces = [vars(importlib.import_module(name)) for name in _traced_modules(ours)]
        definitions = [value for each in namespaces for name, value in each.items() if not name.startswith("__")]
        now = outline(definitions, package=ours)
        if len(now) != len(self._outline) or not all(map(operator.is_, now, self._outline)):
            if self._digests:
                # JAX still holds traces of the old code.
                jax.clear_caches()
            self._outline, self._digests = now, {}
        if function not in self._digests:
            self._digests[function] = fingerprint([function, definitions], follow=[ours])
        return self._digests[function]


_CODE = _Code()


@functools.cache
def _traced_modules(ours: str) -> list[str]:
    folders = (PACKAGE / package for package in _TRACED_PACKAGES)
    files = sorted(file for folder in folders for file in folder.rglob("*.py") if file.stem != "__init__")
    return [".".join([ours, *file.relative_to(PACKAGE).with_suffix("").parts]) for file in files]


@functools.cache
def _platform() -> list[str]:
    """The libraries under our code, as they were imported, and the processor."""
    found = [module.__version__ for module in (jax, jaxlib, equinox)] + [version("jaxopt")]
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        found.append(next(line for line in lines if line.startswith(("flags", "Features"))))
    return [*found, platform.platform(), platform.processor(), platform.python_version()]


def _name(function: Any, arguments: tuple[Any, ...], static: dict[str, Any]) -> str:
    leaves, structure = jax.tree.flatten(arguments)
    settings = [os.environ.get("XLA_FLAGS"), [each.device_kind for each in static["place"].devices]]
    settings += [getattr(jax.config, name) for name in ("jax_enable_x64", "jax_default_prng_impl")]
    key = (_CODE.digest(function), _platform(), structure, [jax.typeof(leaf) for leaf in leaves], static, settings)
    return hashlib.sha256(repr(key).encode()).hexdigest() + ".program"


def _load(path: Path, inputs: Any, devices: tuple[Any, ...]) -> Any:
    stored = path.read_bytes()
    if hashlib.sha256(stored[_DIGEST:]).digest() != stored[:_DIGEST]:
        raise OSError(f"{path} is damaged")
    code, results = pickle.loads(stored[_DIGEST:])
    return serialize_executable.deserialize_and_load(
        code, inputs, jax.tree.structure(results), execution_devices=devices
    )


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes millions of objects and little garbage, so collecting would take a third of its time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def _past_jaxs_cache() -> Iterator[None]:
    """A program that came from JAX's cache serialises without its machine code, so ours stay out of that.

    They are never written there, and an option that changes nothing keeps their keys apart from others'.
    """
    setting = "jax_persistent_cache_min_compile_time_secs"
    with _LOCK:
        _USUAL.append(_USUAL[0] if _USUAL else jax.config.values[setting])
        jax.config.update(setting, float("inf"))
    try:
        yield
    finally:
        with _LOCK:
            usual = _USUAL.pop()
            if not _USUAL:
                jax.config.update(setting, usual)


def _compile(lowered: Any, options: dict[str, Any]) -> Any:
    """XLA's first thread hands out kernels faster than the others compile them, and each that waits holds 1 MB."""
    return giving_way(lowered.compile, options)


def _compile_and_keep(lowered: Any, options: dict[str, Any], path: Path) -> Any:
    with _past_jaxs_cache():
        program = _compile(lowered, options | {"xla_embed_ir_in_executable": False})
    code, _, results = serialize_executable.serialize(program)
    # Equinox's tree structures do not survive pickling, but a tree of that structure does.
    stored = pickle.dumps((code, results.unflatten([0] * results.num_leaves)))
    # A cache that cannot be written costs time, and nothing else.
    with contextlib.suppress(InputError), new_file(path, overwrite=True) as draft:
        draft.write_bytes(hashlib.sha256(stored).digest() + stored)
    prune_cache(path.parent)
    release_memory()
    return program


@_without_collecting()
def compiling(function: Any, arguments: tuple[Any, ...], **static: Any) -> Future[Any]:
    """A jitted function, traced here for these arguments and `static["place"]`, and compiled in the background.

    A program that holds a user's code is left to JAX's cache, since that code may depend on anything.
    """
    folder, place = jax.config.values["jax_compilation_cache_dir"], static["place"]
    options = compiler_options() if place.devices[0].platform == "cpu" else {}
    # JAX's cache may be a bucket's address.
    keeps = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    if static["rest"].code or not keeps:
        return in_background(_compile, function.lower(*arguments, **static), options)
    path = Path(folder, _name(function, arguments, static))
    key = path, place.devices
    if key not in _IN_MEMORY or (_IN_MEMORY[key].done() and _IN_MEMORY[key].exception()):
        future: Future[Any] = Future()
        try:
            future.set_result(_load(path, jax.tree.structure((arguments, {})), place.devices))
        except OSError:
            logging.getLogger(__name__).info("compiling a program, which later runs on networks of this size reuse")
            future = in_background(_compile_and_keep, function.lower(*arguments, **static), options, path)
        _IN_MEMORY[key] = future
    with contextlib.suppress(OSError):
        os.utime(path)
    _IN_MEMORY.move_to_end(key)
    if len(_IN_MEMORY) > _MOST_IN_MEMORY:
        _IN_MEMORY.popitem(last=False)
    return _IN_MEMORY[key]


def while_compiling(chore: Callable[[], object]) -> None:
    """Do something, such as a slow import, the next time that there is a compiler to wait for, if ever."""
    _CHORES.append(chore)


def finished(program: Future[Any]) -> Any:
    """Wait for a program that is `compiling`."""
    while _CHORES and not program.done():
        _CHORES.pop()()
    return awaited(program)


def compiled(function: Any, arguments: tuple[Any, ...], **static: Any) -> Any:
    """The program, for a caller who has nothing else to do. Meanwhile, the garbage of its tracing is cleared away."""
    program = compiling(function, arguments, **static)
    if not program.done():
        gc.collect()
        release_memory()
    return finished(program)
