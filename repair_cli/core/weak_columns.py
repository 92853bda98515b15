"""Columns whose weights too few others can check, such as the words of a very short document.

A few such columns alone decide some direction of the row space. No damage to them can be proven, and they would keep
every unit from meeting condition 5 of the proof. Without them, that direction drops out of the design.
"""

from collections.abc import Callable

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.core.rowspace import UNCHECKED, RowSpace

MOST_IN_A_SET = 6  # the proof asks for about this many witnesses when a third of the values are damaged
MOST_CANDIDATES = 1024  # of the highest leverage; it bounds the hat matrix that is searched
ROUNDS = 4  # leaving columns out weakens others, but little after the first round
MOST_LEFT_OUT = 0.25  # of the live columns; beyond that the layer just lacks redundancy


def weak_columns(design: Array, space_without: Callable[[tuple[int, ...]], RowSpace]) -> tuple[int, ...]:
    """The columns to leave out of an (n, p) design. None, if the rest would not be checkable.

    `space_without` gives the row space of the design without some columns.
    """
    columns, live = np.arange(design.shape[1]), np.count_nonzero(design.any(axis=0))
    left_out: tuple[int, ...] = ()
    for _ in range(ROUNDS):
        space = space_without(left_out)
        if not space.redundancy or len(left_out) > MOST_LEFT_OUT * live:
            return ()
        if not len(weak := _deciding_sets(space)):
            break
        left_out = tuple(sorted([*left_out, *np.delete(columns, left_out)[weak].tolist()]))
        if len(left_out) == len(columns):
            return ()
    return left_out


def _deciding_sets(space: RowSpace) -> Array:
    """The columns of all small sets that were found to decide a direction alone."""
    candidates = np.argsort(-space.leverage)[:MOST_CANDIDATES]
    candidates = candidates[space.live[candidates]]
    # The leverages of such a set add up to 1 or more, so one of them is at least their mean.
    starts = np.flatnonzero(space.leverage[candidates] * MOST_IN_A_SET >= 1 - UNCHECKED)
    if not len(starts):
        return starts
    basis = space.basis[:, candidates]
    slack = np.eye(len(candidates)) - basis.T @ basis
    return candidates[sorted({column for start in starts.tolist() for column in _set_around(slack, start)})]


def _set_around(slack: Array, start: int) -> list[int]:
    """Remove the column that has lost most of its slack, until one has none. Empty if that takes too many.

    `slack` is I less the hat matrix, and each removal is one step of its Cholesky factorisation.
    """
    whole = np.maximum(np.diagonal(slack), UNCHECKED)
    left, removed, updates = np.diagonal(slack).copy(), [start], list[Array]()
    while left[column := removed[-1]] >= UNCHECKED:
        if len(removed) == MOST_IN_A_SET:
            return []
        updates.append((slack[column] - sum(update * update[column] for update in updates)) / np.sqrt(left[column]))
        left -= updates[-1] ** 2
        share = np.where(np.diagonal(slack) < UNCHECKED, np.inf, left / whole)  # those are sets by themselves
        share[removed] = np.inf
        if np.isinf(share.min()):
            return []
        removed.append(int(share.argmin()))
    return removed
