"""What a layer passes on to the next."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array


@dataclass(frozen=True)
class Activation:
    name: str = "tanh"
    # Subtract each sample's mean over the units. For random weights that is the mean over the population,
    # and it needs no state beside the weights.
    centred: bool = False

    def __call__(self, sums: Array) -> Array:
        return self._centre(np.tanh(sums) if self.name == "tanh" else np.maximum(sums, 0))

    def backward(self, sums: Array, slope: Array) -> Array:
        """The derivative by the sums, from that by the features."""
        return self._centre(slope) * (1 - np.tanh(sums) ** 2 if self.name == "tanh" else sums > 0)

    def _centre(self, values: Array) -> Array:
        return values - values.mean(axis=1, keepdims=True) if self.centred else values


@dataclass(frozen=True)
class Features:
    """The inputs of one layer, on the training samples."""

    final: Array  # under the repaired layers before it
    initial: Array | None = None  # under their initial weights; None for the first layer
    hidden: bool = False
    inherited: float = 0.0  # the rounding step of earlier layers that may not be bit for bit the originals
    by_descent: bool = False  # the layer before lies in or near its row space
    approximate: bool = False  # an earlier layer is

    @property
    def moved(self) -> bool:
        return self.initial is not None and not np.array_equal(self.initial, self.final)

    def designs(self) -> list[Array]:
        """A jointly trained layer saw its inputs move, and lies nearer the span of both ends than of one."""
        stacked = [np.vstack([self.final, self.initial])] if self.initial is not None and self.moved else []
        return [self.final, *stacked]
