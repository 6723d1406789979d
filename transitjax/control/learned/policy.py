"""A small neural network as a holding law."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from transitjax.control.controller import count, switch
from transitjax.control.estimate.observation import Observation
from transitjax.control.learned.features import NAMES, features
from transitjax.control.orders import Order
from transitjax.control.rules.laws import Rule
from transitjax.numerics.indexing import NEVER
from transitjax.numerics.kernels import computed_once
from transitjax.numerics.vectors import summed

# An output of 1 asks for this share of a headway.
_UNIT = 0.25
# What `tune` takes for a large change of any weight.
_SCALE = 0.2


class Policy(Rule):
    """One network for all stops. It gives the delay that is wanted, which the levers of any rule then take.

    It begins by asking for next to none. `key` draws its first weights; without one, they are always the same.
    """

    width: int = count(16, 1, 512)
    first: Float[Array, "feature+1 width"] = eqx.field(default=None, metadata={"option": False})
    second: Float[Array, "width+1 width"] = eqx.field(default=None, metadata={"option": False})
    last: Float[Array, " feature+width+1"] = eqx.field(default=None, metadata={"option": False})
    """The output also sees the features themselves, so that a linear rule is quickly learned."""
    capped: bool = switch(True)
    fastest: bool = switch(True)
    slow: bool = switch(True)
    early: bool = switch(True)

    def __init__(
        self,
        width: int = 16,
        *,
        key: Array | None = None,
        capped: bool = True,
        fastest: bool = True,
        slow: bool = True,
        early: bool = True,
        timepoints: bool = False,
    ) -> None:
        self.width, self.capped, self.fastest, self.slow = width, capped, fastest, slow
        self.early, self.timepoints = early, timepoints
        size = int(np.clip(width, 1, 512))
        keys = jax.random.split(jax.random.key(0) if key is None else key, 3)
        self.first = jax.random.normal(keys[0], (len(NAMES) + 1, size)) / len(NAMES) ** 0.5 * 2
        self.second = jax.random.normal(keys[1], (size + 1, size)) / size**0.5
        self.last = jax.random.normal(keys[2], (len(NAMES) + size + 1,)) * 0.01

    @property
    def _scales(self) -> dict[str, float]:
        return {"first": _SCALE, "second": _SCALE, "last": _SCALE}

    def law(self, observation: Observation) -> Order:
        inputs = features(observation)
        hidden = jnp.tanh(_layer(self.second, jnp.tanh(_layer(self.first, inputs))))
        delay = _UNIT * observation.here.headway * _layer(self.last, jnp.concatenate([inputs, hidden]))
        return Order(hold_s=NEVER, until=observation.usual_departure + delay)


def _layer(weights: Array, inputs: Array) -> Array:
    """Not a matrix product, whose call to a library would keep a day's loop from becoming one function."""
    inputs = computed_once(inputs)
    return summed(inputs.reshape(-1, *[1] * (weights.ndim - 1)) * weights[:-1]) + weights[-1]
