"""The one pass over the data that encoding and decoding need: the sums of g**(i * j) * m[i] * x[i] over the rows i.

g is the generator and m the multiplier. A symmetry halves the work. Number the rows 0 to K, with K even, and the sums
0 to J. Let y be row i and z row K - i, times their multipliers, and z also times g**(J * (K / 2 - i)). Then

    sum j                                holds  P y + Q z,  where P = g**(i * j)
    sum J - j, times g**(K * (j - J/2))  holds  Q y + P z,  where Q = g**(K * (j - J/2) + i * (J - j))

So both follow from (P + Q)(y + z) and (P - Q)(y - z): two products in the place of four.
"""

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.field import centred, inverses, power, product, reduced

# A tile stays in the cache, yet is large enough that threads seldom wait for each other between NumPy's calls.
TILE_PAIRS = 112  # of rows; each adds just over 2**46 at most, so float64 is exact for up to 124
TILE_COLUMNS = 512  # a multiple of the multipliers' period
SUMS_STEP = 8  # each product gives half of the sums, and BLAS is quicker at a multiple of four rows than just under it


def repeated(period: Array, columns: int) -> Array:
    """Side by side, to so many columns."""
    return np.tile(period, -(-columns // period.shape[-1]))[..., :columns]


class PowerSums:
    def __init__(self, multipliers: Array, count: int) -> None:
        """For the first `count` sums, an even number. `multipliers` is (rows, period), and at most 1,024."""
        pairs, last_sum = (len(multipliers) - 1) // 2, count - 1
        i, j = np.arange(pairs), np.arange(count // 2)[:, None]
        multipliers = multipliers.astype(np.int64)
        mirrored = centred(multipliers[2 * pairs - i] * power(last_sum * (pairs - i))[:, None])
        self._scales = repeated(np.array([multipliers[:pairs], mirrored], np.float64), TILE_COLUMNS)

        factor = power(pairs * (2 * j - last_sum))
        p, q = power(i * j), reduced(factor * power(i * (last_sum - j)))
        self._weights = centred(np.array([p + q, p - q]) * inverses()[2]).astype(np.float64)

        self._unpaired = np.r_[pairs, 2 * pairs + 1 : len(multipliers)]  # the middle row, and any after row K
        self._unpaired_multipliers = multipliers[self._unpaired]
        same, back = np.eye(count // 2, dtype=np.int64), np.diag(inverses()[factor[:, 0]])[::-1]
        of_pairs = np.block([[same, same], [back, reduced(-back)]])
        self._unfolding = np.hstack([of_pairs, power(np.outer(np.arange(count), self._unpaired))])

    def combined(self, matrix: Array, data: Array) -> Array:
        """`matrix` times the first sums of `data`, which is (rows, columns) symbols. In float64, and not reduced."""
        unpaired = data[self._unpaired] * repeated(self._unpaired_multipliers, data.shape[1])
        parts = reduced(np.vstack([*self._of_pairs(data), unpaired])).astype(np.float64)
        return product(matrix, self._unfolding[: matrix.shape[1]]).astype(np.float64) @ parts

    def _of_pairs(self, data: Array) -> Array:
        """The products with y + z and with y - z, as (2, sums / 2, columns), not reduced."""
        pairs, width = self._scales.shape[1], data.shape[1]
        totals = np.zeros((2, self._weights.shape[1], width), np.int64)
        top, bottom = data[:pairs], data[2 * pairs : pairs : -1]
        for first in range(0, pairs, TILE_PAIRS):
            rows = slice(first, first + TILE_PAIRS)
            weights, scales = self._weights[:, :, rows], self._scales[:, rows]
            buffer = np.empty((3, *scales.shape[1:]))
            for start in range(0, width, TILE_COLUMNS):
                columns, tile = slice(start, start + TILE_COLUMNS), buffer[:, :, : width - start]
                both, y, z = tile
                y[:], z[:] = top[rows, columns], bottom[rows, columns]
                tile[1:] *= scales[:, :, : width - start]
                np.add(y, z, out=both)
                y -= z
                totals[:, :, columns] += (weights @ tile[:2]).astype(np.int64)
        return totals
