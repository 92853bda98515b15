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
        if factored := _through_gram(rows):
            return factored
    else:
        rows = np.asarray(np.linalg.qr(rows, mode="r"))
    vectors, singular, _ = np.linalg.svd(rows.T, full_matrices=False)
    rank = int((singular > _negligible((n, p), singular[0])).sum())
    return np.ascontiguousarray(vectors[:, :rank].T), float(singular[0] / singular[rank - 1])


def _negligible(shape: tuple[int, ...], largest: float) -> float:
    """The singular value that rounding alone could leave, beside the `largest`."""
    return float(largest * max(shape) * np.finfo(float).eps)


def _through_gram(rows: Array) -> tuple[Array, float] | None:
    """Several times faster than the SVD, but it squares the condition number. None if that is too large."""
    gram = rows @ rows.T
    squares = np.linalg.eigvalsh(gram)
    dependent = int((squares <= GRAM_RANGE * squares[-1]).sum())
    condition = float(np.sqrt(squares[-1] / squares[dependent]))
    if not dependent:
        _whiten(rows, gram)
        if condition > WHITEN_TWICE:
            _whiten(rows, rows @ rows.T)
        return rows, condition
    if squares[dependent - 1] > _negligible(rows.shape, squares[-1]):
        return None

    # Samples that are repeated or centred. Only the rows themselves can show that nothing but rounding is left out.
    mixed = np.linalg.eigh(gram)[1].T @ rows
    rest, basis = mixed[:dependent], mixed[dependent:]
    for _ in range(2):
        _whiten(basis, basis @ basis.T)
    left_out = np.linalg.norm(rest - rest @ basis.T @ basis)
    return (basis, condition) if left_out <= _negligible(rows.shape, np.sqrt(squares[-1])) else None


def _whiten(rows: Array, gram: Array) -> None:
    """Divide the rows in place by the Cholesky factor of their Gram matrix, by forward substitution."""
    factor = np.linalg.cholesky(gram)
    for start in range(0, len(rows), ROWS_AT_ONCE):
        span = slice(start, start + ROWS_AT_ONCE)
        rest = rows[span] - factor[span, :start] @ rows[:start] if start else rows[span]
        rows[span] = np.linalg.inv(factor[span, span]) @ rest
