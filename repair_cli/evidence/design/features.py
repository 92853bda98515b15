"""What a layer passes on to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.core.floats import Array, widen


@dataclass(frozen=True, kw_only=True)
class Features:
    """The inputs of one layer, on the training samples."""

    final: Array  # (samples, width), under the repaired layers before it
    initial: Array | None = None  # the same under their initial weights; None for the first layer
    hidden: bool = False  # they come from another layer
    inherited: float = 0.0  # the rounding step of earlier layers that may not be bit for bit the originals
    by_descent: bool = False  # the layer before lies in or near its row space
    approximate: bool = False  # an earlier layer is

    @classmethod
    def of_own_inputs(cls, inputs: Array) -> "Features":
        """They were recorded after training, and may have moved during it as another layer's outputs do."""
        return cls(final=widen(inputs), hidden=True)

    @property
    def ones(self) -> Array:
        """The input of a bias."""
        return np.ones(len(self.final))

    def through(self, function: Callable[[Array], Array]) -> "Features":
        return replace(
            self, final=function(self.final), initial=None if self.initial is None else function(self.initial)
        )

    def without(self, columns: Sequence[int]) -> "Features":
        return self.through(lambda values: np.delete(values, list(columns), axis=1))

    @property
    def moved(self) -> bool:
        return self.initial is not None and not np.array_equal(self.initial, self.final)

    def designs(self) -> list[Array]:
        """A jointly trained layer saw its inputs move, and lies nearer the span of both ends than of one.

        The (samples, width) final inputs and, if they moved, both ends stacked: (2 samples, width).
        """
        stacked = [np.vstack([self.final, self.initial])] if self.initial is not None and self.moved else []
        return [self.final, *stacked]
