"""A small neural network for a curve in k. It replaces a Gaussian process in a wide region.

A Gaussian process costs a kernel value for each training curve, and a wide region needs some
hundred thousand curves. The last hidden layer gives the weights of a basis, as a `PcaGp` does.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from dgpfco_jax._base.types import ArrayModule, Arrays, Numeric
from dgpfco_jax.emulator._jax import Part

_PLAIN_FIELDS = ("middle", "factor", "centre", "basis")


def _activation(value: Numeric, xp: ArrayModule) -> Numeric:
    """A smooth ramp like the SiLU. Its square root is far quicker than an exponential."""
    square = value * value
    return value + square / xp.sqrt(1.0 + square)


class Network(Part):
    """A multilayer perceptron.

    Attributes:
        middle, factor: scale the range of the training inputs to [−½, ½]. An input whose factor is
            zero is ignored.
        matrices, biases: of the hidden layers.
        centre, basis: the curve is centre + weights @ basis.
    """

    middle: Float[Numeric, " input"]
    factor: Float[Numeric, " input"]
    matrices: tuple[Numeric, ...]
    biases: tuple[Numeric, ...]
    centre: Float[Numeric, " point"]
    basis: Float[Numeric, "component point"]

    def weights(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch component"]:
        """The last hidden layer."""
        layer = ((inputs - self.middle) * self.factor).reshape(-1, self.middle.size)
        for matrix, bias in zip(self.matrices, self.biases, strict=True):
            layer = _activation(layer @ matrix + bias, xp)
        return layer.reshape(*inputs.shape[:-1], len(self.basis))

    def mean(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch point"]:
        """The curve."""
        return self.centre + self.weights(inputs, xp) @ self.basis

    def excess(
        self, inputs: Float[Numeric, "*batch input"], xp: ArrayModule
    ) -> Float[Numeric, "*batch 1"]:
        """How far the furthest input lies beyond its training range, as a share of that range."""
        unit = xp.abs((inputs - self.middle) * self.factor)
        return xp.maximum(xp.max(unit, axis=-1, keepdims=True) - 0.5, 0.0)

    def arrays(self, prefix: str) -> Arrays:
        """Its arrays by name, as they are saved."""
        named = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        for i, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            named |= {f"matrix{i}": matrix, f"bias{i}": bias}
        return {prefix + name: np.asarray(array) for name, array in named.items()}

    @classmethod
    def restored(cls, arrays: Mapping[str, np.ndarray], prefix: str) -> "Network":
        """The inverse of `arrays`."""
        layers = range(sum(name.startswith(f"{prefix}matrix") for name in arrays))
        return cls(
            matrices=tuple(arrays[f"{prefix}matrix{i}"] for i in layers),
            biases=tuple(arrays[f"{prefix}bias{i}"] for i in layers),
            **{name: arrays[prefix + name] for name in _PLAIN_FIELDS},
        )
