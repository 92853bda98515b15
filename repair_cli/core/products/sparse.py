"""Products with a basis Q = W X, where the (n, p) inputs X are mostly zero, as those of text are.

A product with X costs as much as X has entries, and one with the small (rank, n) whitening W next to nothing. All
sums are in float64, since W magnifies their error by up to the condition number of X.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.products.dense import DenseProducts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

MOST_CONDITION = 1e3  # its square times the rounding of float64 stays far under that of float32

# These affect only speed, and are empirical.
MOST_FILLED = 1 / 16  # of the entries; a sparse multiplication is about that much slower than a dense one
LEAST_GRAM_COST = 1e8  # a smaller layer is done before SciPy has been loaded
COMMON = 1 / 8  # of the samples: a column with more entries than this goes through dense products
SPARSE_SLOWNESS = 50  # dense multiplications in the time of one through the table of pairs


def pays(rows: Array) -> bool:
    """Whether these (n, p) rows are faster to multiply by than their basis."""
    n, p = rows.shape
    return n < p and n * n * p >= LEAST_GRAM_COST and bool(np.count_nonzero(rows) <= MOST_FILLED * rows.size)


def compressed(rows: Array) -> "csc_array":
    from scipy.sparse import csc_array

    return csc_array(rows)


class SparseProducts:
    def __init__(self, rows: "csc_array", basis: Array) -> None:
        """`basis` is an orthonormal (rank, p) basis of the `rows`."""
        self._rows, self._samples = rows, rows.shape[0]
        self._whitening = np.linalg.pinv(rows @ basis.T)
        self._entries = np.diff(rows.indptr)  # of each column
        self._common = self._entries > COMMON * self._samples
        self._of_common = DenseProducts(rows[:, self._common].toarray())

    @property
    def gram_cost(self) -> float:
        pairs = float(np.sum(self._entries[~self._common] ** 2.0))
        return self._of_common.gram_cost + SPARSE_SLOWNESS * pairs + 2 * self._samples**3

    def coordinates(self, values: Array) -> Array:
        return ((self._rows @ values.T).T @ self._whitening.T).astype(values.dtype, copy=False)

    def combination(self, coordinates: Array) -> Array:
        return np.ascontiguousarray(coordinates @ self._whitening @ self._rows, coordinates.dtype)

    def grams(self, weights: Array) -> Array:
        rank = len(self._whitening)
        grams = np.empty((len(weights), rank, rank), weights.dtype)
        for gram, unit in zip(grams, weights.astype(np.float64), strict=True):
            of_rows = self._of_common.grams(unit[None, self._common])[0]
            of_rows += (self._pairs @ unit).reshape(of_rows.shape)
            gram[:] = self._whitening @ of_rows @ self._whitening.T
        return grams

    def quadratic(self, matrices: Array) -> Array:
        forms = np.empty((len(matrices), self._rows.shape[1]), matrices.dtype)
        for form, matrix in zip(forms, matrices, strict=True):
            on_rows = self._whitening.T @ matrix @ self._whitening
            form[:] = on_rows.reshape(-1) @ self._pairs
            form[self._common] = self._of_common.quadratic(on_rows[None])[0]
        return forms

    @cached_property
    def _pairs(self) -> "csc_array":
        """(n * n, p): each column is the outer product of that of the inputs with itself. Common ones are left zero."""
        from scipy.sparse import csc_array

        rows, entries = self._rows, np.where(self._common, 0, self._entries).astype(np.int64)
        starts = np.concatenate([[0], np.cumsum(entries**2)])
        column = np.repeat(np.arange(len(entries)), entries**2)
        left, right = rows.indptr[column] + np.divmod(np.arange(starts[-1]) - starts[column], entries[column])
        places = rows.indices[left].astype(np.int64) * self._samples + rows.indices[right]
        return csc_array((rows.data[left] * rows.data[right], places, starts), (self._samples**2, len(entries)))
