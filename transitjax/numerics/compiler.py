"""The options with which our own programs are compiled for a CPU. They do not touch a user's other programs."""

import contextlib
import functools
from typing import Any

import jax

_PASSES_LEFT_OUT = (
    # Large sums would be split into windows, which are not vectorised.
    "tree_reduction_rewriter",
    # These go over a day's whole loop many times, and make it no faster.
    "simplify-while-loops",
    "while-loop-constant-sinking",
    "while-loop-invariant-code-motion",
)
_OPTIONS = {
    # A sum that is handed to this library keeps the loop around it from becoming one function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_disable_hlo_passes": ",".join(_PASSES_LEFT_OUT),
    "xla_cpu_prefer_vector_width": 512,
    "xla_llvm_disable_expensive_passes": True,
}
# Before JAX 0.12, a loop that writes to a table only becomes one function under XLA's older code generator.
_OPTIONS_OF_OLDER_JAX = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of `_OPTIONS` that this release of XLA knows. None changes more than rounding."""
    known = {}
    trivial = jax.jit(lambda zero: zero).lower(jax.device_put(0, jax.local_devices(backend="cpu")[0]))
    for name, value in (_OPTIONS | (_OPTIONS_OF_OLDER_JAX if jax.__version_info__ < (0, 12) else {})).items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            trivial.compile({name: value})
            known[name] = value
    return known
