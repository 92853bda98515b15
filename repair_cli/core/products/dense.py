"""Products with a basis that is held whole."""

from functools import cached_property

import numpy as np

from repair_cli.core.floats import Array

# These affect only speed and memory.
TABLE_LIMIT = 16_000_000  # entries in the table of pairwise products: 64 MB
FEWEST_TABULATED = 6  # units, for one product with the table to beat a product for each; empirical
COLUMNS_AT_ONCE = 2048  # a piece that stays in the cache


class DenseProducts:
    def __init__(self, basis: Array) -> None:
        self._basis = basis
        self._rank, self._width = basis.shape

    @property
    def gram_cost(self) -> float:
        return self._rank**2 * self._width

    @cached_property
    def single(self) -> Array:
        """The basis in float32, for work that float64 refines afterwards."""
        return self._basis.astype(np.float32)

    def coordinates(self, values: Array) -> Array:
        return values @ self._basis_like(values).T

    def combination(self, coordinates: Array) -> Array:
        return coordinates @ self._basis_like(coordinates)

    def grams(self, weights: Array) -> Array:
        if self._tabulates(weights):
            return np.take(weights @ self._pair_products.T, self._pair_index, axis=1)
        grams = np.zeros((len(weights), self._rank, self._rank), weights.dtype)
        for columns, basis in self._pieces(weights):
            for gram, root in zip(grams, np.sqrt(weights[:, columns]), strict=True):
                scaled = basis * root
                gram += scaled @ scaled.T
        return grams

    def quadratic(self, matrices: Array) -> Array:
        if self._tabulates(matrices):
            i, j = np.triu_indices(self._rank)
            packed = np.take(matrices.reshape(len(matrices), -1), i * self._rank + j, axis=1)
            packed *= np.where(i == j, np.float32(1), np.float32(2))
            return packed @ self._pair_products
        forms = np.empty((len(matrices), self._width), matrices.dtype)
        for columns, basis in self._pieces(matrices):
            for form, matrix in zip(forms, matrices, strict=True):
                form[columns] = np.einsum("ij,ij->j", matrix @ basis, basis)
        return forms

    def _basis_like(self, values: Array) -> Array:
        return self.single if values.dtype == np.float32 else self._basis

    def _pieces(self, like: Array) -> list[tuple[slice, Array]]:
        basis = self._basis_like(like)
        spans = [slice(start, start + COLUMNS_AT_ONCE) for start in range(0, self._width, COLUMNS_AT_ONCE)]
        return [(span, basis[:, span]) for span in spans]

    def _tabulates(self, batch: Array) -> bool:
        """With the products of all pairs of rows in a table, a whole block costs one matrix product."""
        fits = self._rank * (self._rank + 1) // 2 * self._width <= TABLE_LIMIT
        return fits and len(batch) >= FEWEST_TABULATED and batch.dtype == np.float32

    @cached_property
    def _pair_products(self) -> Array:
        """(pairs, p): the product of basis rows i and j, for each i <= j."""
        return np.concatenate([self.single[i] * self.single[i:] for i in range(self._rank)])

    @cached_property
    def _pair_index(self) -> Array:
        """(rank, rank): where each pair is in `_pair_products`."""
        i, j = np.triu_indices(self._rank)
        index = np.empty((self._rank, self._rank), np.intp)
        index[i, j] = index[j, i] = np.arange(len(i))
        return index
