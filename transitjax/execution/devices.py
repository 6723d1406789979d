"""Which device runs some days, and how many of them at a time."""

import logging
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from transitjax.errors import InputError
from transitjax.execution.runtime import usable_memory
from transitjax.numerics.forms import Form
from transitjax.numerics.sizes import round_up

Device = Literal["auto", "cpu", "gpu"]

# Rough seconds, by whether each decision is a solve. They only have to tell a small run from a large one.
_CPU_EVENT_S = {False: 1e-6, True: 2e-5}
_GPU_STEP_S = {False: 1.5e-4, True: 2.5e-3}
_GPU_START_S = 15.0
# A step of this many events, over all its days, keeps a large card busy. A wider one takes longer in proportion.
_EVENTS_THAT_FILL_A_GPU = 2**14
# The share of the memory that a batch may take, and what to assume of a device that does not tell its size.
_MEMORY_SHARE, _UNKNOWN_BYTES = 0.6, 4 * 2**30
_LARGE_BYTES, _ALIGNMENT = 2**22, 64


class Place(NamedTuple):
    """Where a program runs, and the form in which it is traced."""

    form: Form
    devices: tuple[Any, ...]

    @property
    def name(self) -> str:
        return self.form.value

    def put(self, tree: Any) -> Any:
        """Arrays that every device needs whole."""
        if len(self.devices) == 1:
            tree = jax.tree.map(_on_large_pages, tree) if self.form is Form.CPU else tree
            return jax.device_put(tree, self.devices[0], may_alias=True)
        return jax.device_put(tree, NamedSharding(self._mesh, PartitionSpec()))

    def over_days(self, day: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
        """`day(shared, own)` for a leading axis of `own`: side by side on each device, and split over the devices."""

        def function(shared: Any, own: Any) -> Any:
            if len(jax.tree.leaves(own)[0]) > 1:
                return jax.vmap(day, in_axes=(None, 0))(shared, own)
            # A day that runs alone is traced sooner, and its tables are indexed faster, without the axis.
            return jax.tree.map(lambda leaf: leaf[None], day(shared, jax.tree.map(lambda leaf: leaf[0], own)))

        if len(self.devices) == 1:
            return function
        split = PartitionSpec("day")
        return jax.shard_map(
            function, mesh=self._mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )

    @property
    def _mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("day",))


def _on_large_pages(leaf: Any) -> Any:
    """A large table in memory that NumPy owns, and aligned so that JAX uses it where it lies.

    NumPy asks Linux for large pages and JAX does not. Without them, finding a row's address is slow in a city's tables.
    """
    if not isinstance(leaf, np.ndarray) or leaf.nbytes < _LARGE_BYTES:
        return leaf
    room = np.empty(leaf.nbytes + _ALIGNMENT, np.uint8)
    aligned = room[-room.ctypes.data % _ALIGNMENT :][: leaf.nbytes].view(leaf.dtype).reshape(leaf.shape)
    aligned[...] = leaf
    return aligned


def _devices(kind: str) -> tuple[Any, ...]:
    try:
        return tuple(jax.local_devices(backend=kind))
    except RuntimeError:
        return ()


def cpus() -> tuple[Any, ...]:
    """The CPU's devices; or the default ones, if JAX has been told to leave the CPU out."""
    return _devices("cpu") or tuple(jax.local_devices())


def gpus() -> tuple[Any, ...]:
    return _devices("gpu")


def check_device(device: str, *, here: bool = True) -> None:
    """Refuse a name that is not a device's, and a GPU that is wanted `here` where there is none."""
    if device not in ("auto", "cpu", "gpu"):
        raise InputError(f"device is {device!r:.60}; give auto, cpu or gpu")
    if device == "gpu" and here and not gpus():
        raise InputError(
            "a GPU was asked for, but JAX finds none; use the device cpu or auto, or on a machine with an NVIDIA card "
            "install transitjax with its extra, transitjax[cuda]"
        )


def choose_place(
    device: Device, *, days: int, events: int, solves: bool, together: Callable[[], float] = lambda: 1
) -> Place:
    """`auto` takes whichever is expected to finish these days first. The choice is logged.

    `together` tells how many of a day's events a step could take. It is only asked where there is a GPU.
    """
    check_device(device)
    if device == "auto" and gpus():
        on_cpu = days * events * _CPU_EVENT_S[solves] / len(cpus())
        on_gpu = _GPU_START_S + events * _GPU_STEP_S[solves] * max(days / _EVENTS_THAT_FILL_A_GPU, 1 / together())
        device = "gpu" if on_gpu < on_cpu else "cpu"
    place = Place(Form.GPU, gpus()) if device == "gpu" else Place(Form.CPU, cpus())
    kind = f"the GPU ({place.devices[0].device_kind})" if device == "gpu" else "the CPU"
    logging.getLogger(__name__).info(f"running on {kind}")
    return place._replace(devices=place.devices[:days])


def days_that_fit(place: Place, bytes_per_day: int) -> int:
    """How many days each device has the memory for. It is never less than one."""
    if place.form is Form.GPU:
        limit = (place.devices[0].memory_stats() or {}).get("bytes_limit", _UNKNOWN_BYTES)
    else:
        limit = usable_memory() or _UNKNOWN_BYTES
        limit //= len(place.devices)
    return max(int(_MEMORY_SHARE * limit // bytes_per_day), 1)


def room_on_gpu(place: Place, days: int) -> int:
    """How many events of each day a step could take before it would last longer."""
    return _EVENTS_THAT_FILL_A_GPU * len(place.devices) // days


def days_at_once_on_gpu(place: Place, days: int, bytes_per_day: int) -> int:
    """How many days each device takes at a time: equal batches, as few as its memory allows."""
    most = min(days_that_fit(place, bytes_per_day), _EVENTS_THAT_FILL_A_GPU)
    each = math.ceil(days / len(place.devices))
    return min(round_up(math.ceil(each / math.ceil(each / most))), most)
