"""Choosing a few places out of many, without sorting. A sort of a city's buses would cost more than their events do."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from transitjax.numerics.forms import short_scan
from transitjax.numerics.indexing import as_index, take
from transitjax.numerics.kernels import computed_once
from transitjax.numerics.vectors import total

_BITS = np.arange(32, dtype=np.uint32)
_HALVINGS = 8


def first_true(flags: Bool[Array, " item"], count: int) -> Int[Array, " count"]:
    """The first places at which the flags are true. Once those run out, the places are past the end.

    It gives what `jnp.nonzero` does, but counts the flags 32 at a time, as the bits of a word.
    """
    rows = jnp.pad(flags, (0, -len(flags) % len(_BITS))).reshape(-1, len(_BITS))
    words = computed_once(jnp.where(rows, np.uint32(1) << _BITS, 0).sum(axis=1, dtype=jnp.uint32))
    in_word, wanted = as_index(jax.lax.population_count(words)), np.arange(count, dtype=np.int32)
    through = computed_once(jnp.cumsum(in_word))
    word = _how_many_within(through, wanted)
    bits, rank = computed_once((take(words, word), wanted - take(through - in_word, word)))
    up_to_bit = as_index(jax.lax.population_count(bits << _BITS[:, None]))
    return computed_once(word * len(_BITS) + total(as_index(up_to_bit <= rank)))


def _how_many_within(ascending: Int[Array, " item"], limits: np.ndarray) -> Array:
    """By halving, written out so that there is no loop."""
    found = jnp.zeros(len(limits), jnp.int32)
    for level in reversed(range(len(ascending).bit_length())):
        more = found + 2**level
        found = computed_once(jnp.where((more <= len(ascending)) & (take(ascending, more - 1) <= limits), more, found))
    return found


def limit_of_few(values: Float[Array, " item"], count: ArrayLike, *, least: Array, span: ArrayLike) -> Array:
    """A limit from `least` to `least + span`, about the highest that no more than `count` values are within.

    It is `least` if more than `count` values are within even that.
    """

    def halve(limit: Array, share: Array) -> tuple[Array, None]:
        higher = limit + share * span
        return jnp.where(jnp.sum(values <= higher, dtype=jnp.int32) <= count, higher, limit), None

    return short_scan(halve, least, jnp.asarray(0.5 ** np.arange(1, _HALVINGS + 1), least.dtype))[0]
