"""An orthonormal basis for the rows of a design."""

import numpy as np

from repair_cli.core.floats import Array

# Whitening through the Gram matrix leaves the basis off orthonormal by eps times the squared condition number.
GRAM_RANGE = 1e-8  # the least ratio of its eigenvalues, at which a second whitening still mends that
WHITEN_TWICE = 4  # the condition number from which one whitening leaves more than 16 eps, the drift allowed for it
ROWS_AT_ONCE = 128  # enough for fast products, and few enough to pass over most of a triangle's zeros


def orthonormal(rows: Array) -> tuple[Array, float]:
    """An orthonormal (rank, p) basis of (n, p) rows, which it may overwrite, and their condition number."""
    n, p = rows.shape
    if not rows.any():
        return np.zeros((0, p)), 1.0
    if n <= p:
        # Going through the Gram matrix is several times faster than the SVD, but squares the condition number.
        gram = rows @ rows.T
        squares = np.linalg.eigvalsh(gram)
        if squares[0] > GRAM_RANGE * squares[-1]:
            condition = float(np.sqrt(squares[-1] / squares[0]))
            _whiten(rows, gram)
            if condition > WHITEN_TWICE:
                _whiten(rows, rows @ rows.T)
            return rows, condition
    else:
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    vectors, singular, _ = np.linalg.svd(rows.T, full_matrices=False)
    rank = int((singular > singular[0] * max(n, p) * np.finfo(float).eps).sum())
    return np.ascontiguousarray(vectors[:, :rank].T), float(singular[0] / singular[rank - 1])


def _whiten(rows: Array, gram: Array) -> None:
    """Divide the rows in place by the Cholesky factor of their Gram matrix, by forward substitution."""
    factor = np.linalg.cholesky(gram)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        span = slice(start, start + ROWS_AT_ONCE)
        rest = rows[span] - factor[span, :start] @ rows[:start] if start else rows[span]
        rows[span] = np.linalg.inv(factor[span, span]) @ rest
