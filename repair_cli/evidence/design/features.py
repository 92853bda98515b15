"""What a layer passes on to the next."""

from dataclasses import dataclass

import numpy as np

from repair_cli.core.floats import Array


@dataclass(frozen=True, kw_only=True)
class Features:
    """The inputs of one layer, on the training samples."""

    final: Array  # (samples, width), under the repaired layers before it
    initial: Array | None = None  # the same under their initial weights; None for the first layer
    hidden: bool = False  # they come from another layer
    inherited: float = 0.0  # the rounding step of earlier layers that may not be bit for bit the originals
    by_descent: bool = False  # the layer before lies in or near its row space
    approximate: bool = False  # an earlier layer is

    @property
    def moved(self) -> bool:
        return self.initial is not None and not np.array_equal(self.initial, self.final)

    def designs(self) -> list[Array]:
        """A jointly trained layer saw its inputs move, and lies nearer the span of both ends than of one.

        The (samples, width) final inputs and, if they moved, both ends stacked: (2 samples, width).
        """
        stacked = [np.vstack([self.final, self.initial])] if self.initial is not None and self.moved else []
        return [self.final, *stacked]
