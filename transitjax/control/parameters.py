"""A controller's tunable numbers: its floats and float arrays, at any depth."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from transitjax.control.controller import Controller


class Parameter(NamedTuple):
    value: np.ndarray
    low: float
    high: float
    scale: float
    """The size of a large change."""


def _usual_scale(value: np.ndarray, span: float) -> float:
    """The value itself, kept in proportion to any range."""
    size = float(np.sqrt(np.mean(value**2)))
    return float(np.clip(size, span / 100, span / 4)) if np.isfinite(span) else size or 1.0


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _ranges(node: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[str, tuple[float, float]]]:
    fields = {field.name: field for field in dataclasses.fields(node)} if isinstance(node, eqx.Module) else {}
    for keys, child in jax.tree.leaves_with_path(node, is_leaf=lambda child: child is not node):
        if keys:
            field = fields.get(getattr(keys[0], "name", ""))
            if field is not None and "range" in field.metadata:
                yield _name(path + keys), field.metadata["range"]
            yield from _ranges(child, path + keys)


def parameters(controller: Controller) -> dict[str, Parameter]:
    """By name, such as `alpha` or `layers.0.weight`."""
    ranges, scales, found = dict(_ranges(controller)), controller._scales, {}
    for path, leaf in jax.tree.leaves_with_path(controller):
        if (isinstance(leaf, float) or eqx.is_inexact_array(leaf)) and np.size(leaf):
            name, value = _name(path), np.asarray(leaf, float)
            low, high = ranges.get(name, (-np.inf, np.inf))
            found[name] = Parameter(value, low, high, scales.get(name) or _usual_scale(value, high - low))
    return found


def with_parameters(controller: Any, values: Mapping[str, Any]) -> Any:
    """A copy with these values. A Python float stays one, unless the new value is traced."""

    def replace(path: tuple[Any, ...], old: Any) -> Any:
        new = values.get(_name(path), old)
        if new is old or isinstance(new, jax.core.Tracer):
            return new
        return float(new) if isinstance(old, float) else jax.numpy.asarray(new, old.dtype)

    return jax.tree.map_with_path(replace, controller)
