"""The row space of a design, factored once and shared by all units of a layer."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from repair_cli.core.floats import Array, normalise

UNCHECKED = 0.003  # 1 - leverage under which a value is as good as unchecked: it can hide 18 tolerances; empirical
DEAD = 1e-6  # of the mean leverage: such a column moves a thousandth as far as others when the fit changes; empirical
SMALLEST_SCALE = 1e-3  # of the median column, so that the noise of a nearly dead one is not magnified more; empirical
# Whitening through the Gram matrix leaves the basis off orthonormal by eps times the squared condition number.
GRAM_RANGE = 1e-8  # the least ratio of its eigenvalues, at which a second whitening still mends that
WHITEN_TWICE = 4  # the condition number from which one whitening leaves more than 16 eps, the drift allowed for it

# These affect only speed and memory.
TABLE_LIMIT = 16_000_000  # entries in the table of pairwise products: 64 MB
FEWEST_TABULATED = 6  # units, for one product with the table to beat a product for each; empirical
ROWS_AT_ONCE, COLUMNS_AT_ONCE = 128, 2048  # pieces that stay in the cache


@dataclass(frozen=True, eq=False)
class RowSpace:
    """A unit w lies in the space when (w - offset) / scale is a combination of the rows of `basis`."""

    basis: Array  # (rank, p), orthonormal rows
    scale: Array  # (p,), chosen so that the scaled weights, and so their rounding, are all of one size
    condition: float  # of the scaled design, within its rank

    @classmethod
    def of(cls, design: Array, *, equilibrate: bool = True) -> "RowSpace":
        """Factor an (n, p) design.

        Weights that start at zero are as large as their column, so `equilibrate` scales columns to one
        length. Weights that sit on an offset are all as large as the offset, and are best left alone.
        """
        rows = design.astype(np.float64)
        normalise(rows)
        length = np.sqrt(np.einsum("ij,ij->j", rows, rows))
        scale = np.ones_like(length)
        if equilibrate and length.any():
            scale = np.where(length > 0, np.maximum(length / np.median(length[length > 0]), SMALLEST_SCALE), 1)
            rows /= scale
        basis, condition = _orthonormal(rows)
        basis[:, length == 0] = 0
        return cls(basis, scale, condition)

    def __reduce__(self) -> tuple[Callable[..., "RowSpace"], tuple[Array, Array, float]]:
        """Send a worker the factors alone; it builds the tables again."""
        return _received, (self.basis, self.scale, self.condition)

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
    def single(self) -> Array:
        """The basis in float32, for work that float64 refines afterwards."""
        return self.basis.astype(np.float32)

    def live_columns(self, values: Array) -> Array:
        """(units, p) -> (units, live), without a copy when no column is dead."""
        return values if self.live.all() else values[:, self.live]

    def project(self, values: Array) -> Array:
        """The nearest points of the space: (units, p) -> (units, p)."""
        return (values @ self.basis.T) @ self.basis

    def grams(self, weights: Array) -> Array:
        """Q diag(w) Q' for each row w >= 0, in the type of the weights: (units, p) -> (units, rank, rank)."""
        if self._tabulates(weights):
            return np.take(weights @ self._products.T, self._pair_index, axis=1)
        grams = np.zeros((len(weights), self.rank, self.rank), weights.dtype)
        for columns, basis in self._pieces(weights):
            for gram, root in zip(grams, np.sqrt(weights[:, columns]), strict=True):
                scaled = basis * root
                gram += scaled @ scaled.T
        return grams

    def quadratic(self, matrices: Array) -> Array:
        """q' M q for each column q and each symmetric M: (units, rank, rank) -> (units, p)."""
        if self._tabulates(matrices):
            i, j = np.triu_indices(self.rank)
            packed = np.take(matrices.reshape(len(matrices), -1), i * self.rank + j, axis=1)
            packed *= np.where(i == j, np.float32(1), np.float32(2))
            return packed @ self._products
        forms = np.empty((len(matrices), self.width), matrices.dtype)
        for columns, basis in self._pieces(matrices):
            for form, matrix in zip(forms, matrices, strict=True):
                form[columns] = np.einsum("ij,ij->j", matrix @ basis, basis)
        return forms

    def _pieces(self, like: Array) -> list[tuple[slice, Array]]:
        basis = self.single if like.dtype == np.float32 else self.basis
        spans = [slice(start, start + COLUMNS_AT_ONCE) for start in range(0, self.width, COLUMNS_AT_ONCE)]
        return [(span, basis[:, span]) for span in spans]

    def _tabulates(self, batch: Array) -> bool:
        """With the products of all pairs of rows in a table, a whole block costs one matrix product."""
        fits = self.rank * (self.rank + 1) // 2 * self.width <= TABLE_LIMIT
        return fits and len(batch) >= FEWEST_TABULATED and batch.dtype == np.float32

    @cached_property
    def _products(self) -> Array:
        """(pairs, p): the product of basis rows i and j, for each i <= j."""
        return np.concatenate([self.single[i] * self.single[i:] for i in range(self.rank)])

    @cached_property
    def _pair_index(self) -> Array:
        """(rank, rank): where each pair is in `_products`."""
        i, j = np.triu_indices(self.rank)
        index = np.empty((self.rank, self.rank), np.intp)
        index[i, j] = index[j, i] = np.arange(len(i))
        return index


def _received(basis: Array, scale: Array, condition: float) -> RowSpace:
    """Arrays off the wire may be unaligned. NumPy then avoids BLAS, which is slower and rounds differently."""
    return RowSpace(basis.copy("K"), scale.copy(), condition)


def _orthonormal(rows: Array) -> tuple[Array, float]:
    """An orthonormal (rank, p) basis of (n, p) rows, and their condition number."""
    n, p = rows.shape
    if not rows.any():
        return np.zeros((0, p)), 1.0
    if n <= p:
        # Going through the Gram matrix is several times faster than the SVD, but squares the condition number.
        gram = rows @ rows.T
        squares = np.linalg.eigvalsh(gram)
        if squares[0] > GRAM_RANGE * squares[-1]:
            basis, condition = _whitened(rows, gram), float(np.sqrt(squares[-1] / squares[0]))
            if condition > WHITEN_TWICE:
                basis = _whitened(basis, basis @ basis.T)
            return basis, condition
    else:
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    vectors, singular, _ = np.linalg.svd(rows.T, full_matrices=False)
    rank = int((singular > singular[0] * max(n, p) * np.finfo(float).eps).sum())
    return np.ascontiguousarray(vectors[:, :rank].T), float(singular[0] / singular[rank - 1])


def _whitened(rows: Array, gram: Array) -> Array:
    """The rows times the inverse of their Cholesky factor, passing over its upper half of zeros."""
    inverse, whitened = np.linalg.inv(np.linalg.cholesky(gram)), np.empty(rows.shape)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        stop = start + ROWS_AT_ONCE
        np.matmul(inverse[start:stop, :stop], rows[:stop], out=whitened[start:stop])
    return whitened
