"""The polynomial whose roots name the wrong rows of a codeword, for many codewords at once.

Polynomials are the columns of an array, lowest power first. That of errors at the points X is the product of 1 - X z.
"""

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.field import PRIME, inverses, logarithms, power, reduced

ROOT_COLUMNS = 64  # whose roots are sought at once, which keeps the search in the cache
DENSE_SHARE = 1 / 3  # of the columns; to pick out more of them takes longer than to update them all


def shortest_recurrence(sequences: Array, most: int) -> tuple[Array, Array]:
    """Berlekamp-Massey for each column. Polynomials longer than `most` are cut, but their degree is right."""
    length, count = sequences.shape
    current, degree = np.zeros((most + 1, count), np.int64), np.zeros(count, np.int64)
    current[0] = 1
    # Each step multiplies the previous polynomials by z, which is to look at this array from one row higher.
    history = np.vstack([np.zeros((length, count), np.int64), current])
    for step in range(length):
        size = min(step, most, int(degree.max(initial=0))) + 1
        discrepancy = reduced(np.einsum("ij,ij->j", current[:size], sequences[step::-1][:size]))
        if not len(wrong := np.flatnonzero(discrepancy)):
            continue
        terms = min(step + 1, most) + 1  # the higher ones are still zero
        previous = history[length - step - 1 :][:terms]
        columns = slice(None) if len(wrong) > DENSE_SHARE * count else wrong
        old, factor, older = current[:terms, columns], discrepancy[columns], previous[:, columns]
        grows = (factor != 0) & (2 * degree[columns] <= step)
        new = reduced(old - factor * older)
        if grows.any():
            previous[:, columns] = np.where(grows, reduced(old * inverses()[factor]), older)
            degree[columns] = np.where(grows, step + 1 - degree[columns], degree[columns])
        current[:terms, columns] = new
    return current, degree


def roots(locators: Array, degree: Array, at_inverse: Array) -> tuple[Array, Array]:
    """The column and the row of each root. `at_inverse` is (powers, rows), of the inverse of each row's point."""
    found = [np.zeros((2, 0), np.int64)]
    if len(locators) > 1:
        found.append(_of_lines(locators, np.flatnonzero(degree == 1)))
    if len(locators) > 2:
        found.append(_of_quadratics(locators, np.flatnonzero(degree == 2)))
    found += _by_search(locators, np.flatnonzero((degree > 2) & (degree < len(locators))), at_inverse)
    columns, rows = np.hstack(found)
    is_a_row = rows < at_inverse.shape[1]
    return columns[is_a_row], rows[is_a_row]


def _of_lines(locators: Array, columns: Array) -> Array:
    return np.array([columns, logarithms()[reduced(-locators[1, columns])]])


def _of_quadratics(locators: Array, columns: Array) -> Array:
    """The points of 1 + b z + c z**2 solve X**2 + b X + c = 0. A square is a number whose logarithm is even."""
    b, c = locators[1:3, columns]
    logarithm = logarithms()[discriminant := reduced(b * b - 4 * c)]
    has_two = (discriminant != 0) & (logarithm % 2 == 0)
    b, root = b[has_two], power(logarithm[has_two] // 2)
    points = reduced(np.r_[root - b, -root - b] * inverses()[2])
    return np.array([np.tile(columns[has_two], 2), logarithms()[points]])


def _by_search(locators: Array, columns: Array, at_inverse: Array) -> list[Array]:
    polynomials, points, found = locators.T[columns].astype(np.float64), at_inverse.astype(np.float64), []
    for start in range(0, len(columns), ROOT_COLUMNS):
        # A sum is a multiple of the prime just when dividing by it, which is exact then, gives a whole number.
        quotients = polynomials[start : start + ROOT_COLUMNS] @ points
        quotients /= PRIME
        places, rows = np.divmod(np.flatnonzero(quotients == np.rint(quotients)), points.shape[1])
        found.append(np.array([columns[start + places], rows]))
    return found
