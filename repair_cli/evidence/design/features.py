"""What a layer passes on to the next."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from repair_cli.core.floats import Array, widen
from repair_cli.core.rowspace import RowSpace
from repair_cli.core.weak_columns import weak_columns
from repair_cli.evidence.design.bias import with_bias


@dataclass(frozen=True, kw_only=True)
class Features:
    """The inputs of one layer, on the training samples. Each of their row spaces is factored only once."""

    final: Array  # (samples, width), under the repaired layers before it
    initial: Array | None = None  # the same under their initial weights; None for the first layer
    hidden: bool = False  # they come from another layer
    inherited: float = 0.0  # the rounding step of earlier layers that may not be bit for bit the originals
    by_descent: bool = False  # the layer before lies in or near its row space
    approximate: bool = False  # an earlier layer is
    _spaces: dict[tuple[bool, bool], RowSpace] = field(default_factory=dict, init=False)
    _reduced: dict[tuple[int, ...], "Features"] = field(default_factory=dict, init=False)  # just the latest
    _weak: dict[bool, tuple[int, ...]] = field(default_factory=dict, init=False)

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
        key = tuple(columns)
        if key and key not in self._reduced:
            self._reduced.clear()
            self._reduced[key] = self.through(lambda values: np.delete(values, key, axis=1))
        return self._reduced.get(key, self)

    def weak_columns(self, *, equilibrate: bool = True) -> tuple[int, ...]:
        if equilibrate not in self._weak:
            self._weak[equilibrate] = weak_columns(
                self.final, lambda columns: self.without(columns).space(equilibrate=equilibrate)
            )
        return self._weak[equilibrate]

    def space(self, *, equilibrate: bool = True, biased: bool = False) -> RowSpace:
        """That of the final inputs. A `biased` one has the input of a bias as its last column."""
        if (equilibrate, biased) not in self._spaces:
            design = with_bias(self.final, self.ones) if biased else self.final
            self._spaces[equilibrate, biased] = RowSpace.of(design, equilibrate=equilibrate)
        return self._spaces[equilibrate, biased]

    @property
    def moved(self) -> bool:
        return self.initial is not None and not np.array_equal(self.initial, self.final)

    @cached_property
    def both_ends(self) -> "Features | None":
        """The final inputs stacked on the initial ones, if they moved.

        A jointly trained layer saw its inputs move, and lies nearer the span of both ends than of one.
        """
        if self.initial is None or not self.moved:
            return None
        return Features(final=np.vstack([self.final, self.initial]))
