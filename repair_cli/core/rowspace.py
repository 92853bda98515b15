"""The row space of a design, factored once and shared by all units of a layer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from repair_cli.core.factoring import orthonormal
from repair_cli.core.floats import Array, normalise
from repair_cli.core.hat import SquaredHat
from repair_cli.core.products import Products, sparse
from repair_cli.core.products.dense import DenseProducts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

UNCHECKED = 0.003  # 1 - leverage under which a value is as good as unchecked: it can hide 18 tolerances; empirical
DEAD = 1e-6  # of the mean leverage: such a column moves a thousandth as far as others when the fit changes; empirical
SMALLEST_SCALE = 1e-3  # of the median column, so that the noise of a nearly dead one is not magnified more; empirical


@dataclass(frozen=True, eq=False)
class RowSpace:
    """A unit w lies in the space when (w - offset) / scale is a combination of the rows of `basis`."""

    basis: Array  # (rank, p), orthonormal rows
    scale: Array  # (p,), chosen so that the scaled weights, and so their rounding, are all of one size
    condition: float  # of the scaled design, within its rank
    sparse_rows: "csc_array | None" = None  # (n, p): the scaled design, if it is faster to multiply by than the basis

    @classmethod
    def of(cls, design: Array, *, equilibrate: bool = True) -> "RowSpace":
        """Factor an (n, p) design.

        Weights that start at zero are as large as their column, so `equilibrate` scales columns to one
        length. Weights that sit on an offset are all as large as the offset, and are best left alone.
        """
        rows = design.astype(np.float64, order="C")
        normalise(rows)
        length = np.sqrt(np.einsum("ij,ij->j", rows, rows))
        scale = np.ones_like(length)
        if equilibrate and length.any():
            scale = np.where(length > 0, np.maximum(length / np.median(length[length > 0]), SMALLEST_SCALE), 1)
            rows /= scale
        sparse_rows = sparse.compressed(rows) if sparse.pays(rows) else None
        basis, condition = orthonormal(rows)
        basis[:, length == 0] = 0
        return cls(basis, scale, condition, sparse_rows if condition <= sparse.MOST_CONDITION else None)

    def __reduce__(self) -> tuple[Callable[..., "RowSpace"], tuple[object, ...]]:
        """Send a worker the factors alone; it builds the tables again."""
        return _received, (self.basis, self.scale, self.condition, self.sparse_rows)

    def including(self, direction: Array) -> "RowSpace":
        """This space with one more row: a unit vector orthogonal to it."""
        return RowSpace(np.vstack([self.basis, direction]), self.scale, self.condition)

    @property
    def rank(self) -> int:
        return self.basis.shape[0]

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @cached_property
    def leverage(self) -> Array:
        """(p,): how much each value decides its own fit. At 1, no other value can check it."""
        return np.einsum("ij,ij->j", self.basis, self.basis)

    @cached_property
    def live(self) -> Array:
        """(p,): the columns that can tell candidates apart. A dead one agrees with them all."""
        return self.leverage > DEAD * self.rank / self.width

    @cached_property
    def redundancy(self) -> int:
        """How many more live values a unit has than are needed to determine it."""
        return int(self.live.sum()) - self.rank

    @cached_property
    def checkable(self) -> bool:
        """Whether every value can be checked by the others."""
        return self.rank > 0 and bool(self.leverage.max() < 1 - UNCHECKED)

    @cached_property
    def products(self) -> Products:
        """The fastest there are. They are more exact than float32, but may be less so than float64."""
        return self._dense if self.sparse_rows is None else sparse.SparseProducts(self.sparse_rows, self.basis)

    @cached_property
    def _dense(self) -> DenseProducts:
        return DenseProducts(self.basis)

    @property
    def single(self) -> Array:
        """The basis in float32."""
        return self._dense.single

    @cached_property
    def squared_hat(self) -> SquaredHat:
        return SquaredHat.of(self.single)

    def live_columns(self, values: Array) -> Array:
        """(units, p) -> (units, live), without a copy when no column is dead."""
        return values if self.live.all() else values[:, self.live]

    def coordinates(self, values: Array) -> Array:
        """Those of the nearest points of the space, in the type of the values: (units, p) -> (units, rank)."""
        return self._products_for(values).coordinates(values)

    def combination(self, coordinates: Array) -> Array:
        """The points with these coordinates, in their type: (units, rank) -> (units, p)."""
        return self._products_for(coordinates).combination(coordinates)

    def project(self, values: Array) -> Array:
        """The nearest points of the space: (units, p) -> (units, p)."""
        return self.combination(self.coordinates(values))

    def _products_for(self, values: Array) -> Products:
        """What is asked in float64 may have to be right to its last bits, as only the basis itself is."""
        return self.products if values.dtype == np.float32 else self._dense


def _received(basis: Array, scale: Array, condition: float, sparse_rows: "csc_array | None") -> RowSpace:
    """Arrays off the wire may be unaligned. NumPy then avoids BLAS, which is slower and rounds differently."""
    return RowSpace(basis.copy("K"), scale.copy(), condition, sparse_rows)
