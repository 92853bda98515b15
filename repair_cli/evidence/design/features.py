"""What a layer passes on to the next."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, rms

_RELU_MEAN = 1 / np.sqrt(2 * np.pi)  # of a standard normal


@dataclass(frozen=True)
class Activation:
    name: str = "tanh"
    # Subtract the features' population mean. A sample's sums over random units are Gaussian, so for tanh that
    # mean is zero, and for ReLU it is their rms over sqrt(2 pi), which needs no state beside the weights.
    centred: bool = False

    def __call__(self, sums: Array) -> Array:
        if self.name == "tanh":
            return np.tanh(sums)
        return np.maximum(sums, 0) - (rms(sums) * _RELU_MEAN if self.centred else 0)

    def backward(self, sums: Array, slope: Array) -> Array:
        """The derivative by the sums, from that by the features."""
        if self.name == "tanh":
            return slope * (1 - np.tanh(sums) ** 2)
        through_mean = slope.mean(axis=1, keepdims=True) * _RELU_MEAN / (rms(sums) + 1e-300) if self.centred else 0
        return slope * (sums > 0) - through_mean * sums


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
