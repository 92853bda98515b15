"""Arithmetic modulo the prime 65537, in which every 16-bit symbol is a number."""

from functools import cache

import numpy as np

from repair_cli.core.floats import Array

PRIME = 65537
GENERATOR = 3  # its powers are all the nonzero numbers


@cache
def powers() -> Array:
    """GENERATOR to the powers 0 to PRIME - 2, which are all the nonzero numbers."""
    table = np.ones(1, np.int64)
    while len(table) < PRIME - 1:
        table = np.concatenate([table, table * pow(GENERATOR, len(table), PRIME) % PRIME])
    return table


@cache
def inverses() -> Array:
    """Indexed by the number. Zero has none, and gives zero."""
    table = np.zeros(PRIME, np.int64)
    table[powers()] = powers()[-np.arange(PRIME - 1)]
    return table


@cache
def logarithms() -> Array:
    """Indexed by the number. Zero has none, and gives one that no other number has."""
    table = np.full(PRIME, PRIME - 1, np.int64)
    table[powers()] = np.arange(PRIME - 1)
    return table


def reduced(values: Array) -> Array:
    """NumPy divides by a constant several times faster than it takes a remainder."""
    multiples = values // PRIME
    multiples *= -PRIME
    multiples += values
    return multiples


def centred(values: Array) -> Array:
    """Reduced to at most 2**15 in magnitude."""
    return reduced(values + PRIME // 2) - PRIME // 2


def power(exponents: Array) -> Array:
    return powers()[exponents % (PRIME - 1)]


def product(left: Array, right: Array) -> Array:
    """A matrix product through float64 and BLAS. It is exact while the sums stay under 2**53."""
    return reduced((np.asarray(left, np.float64) @ np.asarray(right, np.float64)).astype(np.int64))


def eliminate(matrix: Array) -> tuple[Array, int]:
    """Gauss-Jordan: the row operations that reduce `matrix`, and its rank.

    Those are the inverse of a square matrix of full rank. Their rows past the rank span the left null space.
    """
    rows, columns = matrix.shape
    work = np.hstack([matrix, np.eye(rows, dtype=np.int64)])
    for rank in range(rows):
        candidates = np.argwhere(work[rank:, :columns].T)
        if not len(candidates):
            return work[:, columns:], rank
        column, pivot = candidates[0]
        row = reduced(work[rank + pivot] * inverses()[work[rank + pivot, column]])
        work[rank + pivot] = work[rank]
        work = reduced(work - work[:, column, None] * row)
        work[rank] = row
    return work[:, columns:], rows
