"""The function between two layers. Training and repair must compute it alike, to the bit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array, rms

_RELU_MEAN = 1 / np.sqrt(2 * np.pi)  # of a standard normal


def _sigmoid(sums: Array) -> Array:
    return np.exp(-np.logaddexp(0, -sums))


def _gelu(sums: Array) -> Array:
    from scipy.special import ndtr

    return sums * ndtr(sums)


_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    "tanh": np.tanh,
    "gelu": _gelu,
    "gelu-tanh": lambda sums: sums * (1 + np.tanh(np.sqrt(2 / np.pi) * (sums + 0.044715 * sums**3))) / 2,
    "silu": lambda sums: sums * _sigmoid(sums),
    "sigmoid": _sigmoid,
    "leaky-relu": lambda sums: np.maximum(sums, 0.01 * sums),  # PyTorch's default slope
    "leaky-relu-0.2": lambda sums: np.maximum(sums, 0.2 * sums),  # that of Keras's function
    "leaky-relu-0.3": lambda sums: np.maximum(sums, 0.3 * sums),  # and of its layer
    "identity": lambda sums: sums,
}


@dataclass(frozen=True)
class Activation:
    name: str = "tanh"
    # Subtract the features' population mean. A sample's sums over random units are Gaussian, so for tanh that
    # mean is zero, and for ReLU it is their rms over sqrt(2 pi), which needs no state beside the weights.
    centred: bool = False

    def __call__(self, sums: Array) -> Array:
        """(samples, units) sums to features of the same shape."""
        if self.name != "relu":
            return _FUNCTIONS[self.name](sums)
        return np.maximum(sums, 0) - (rms(sums) * _RELU_MEAN if self.centred else 0)

    def backward(self, sums: Array, slope: Array) -> Array:
        """The derivative by the sums, from that by the features. Only tanh and ReLU are trained here."""
        if self.name == "tanh":
            return slope * (1 - np.tanh(sums) ** 2)
        through_mean = slope.mean(axis=1, keepdims=True) * _RELU_MEAN / (rms(sums) + 1e-300) if self.centred else 0
        return slope * (sums > 0) - through_mean * sums
