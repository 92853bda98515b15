"""An interleaved Reed-Solomon code: each column of a matrix of 16-bit symbols is one codeword.

Neighbouring columns are neighbouring bytes of the file, so a damaged block spoils the same row in all of them.
Finding those rows first turns errors, which cost two checks each, into erasures, which cost one.
"""

import hashlib
import math
from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from repair_cli.core.floats import Array
from repair_cli.evidence.parity.field import PRIME, eliminate, inverses, power, product, reduced
from repair_cli.evidence.parity.locators import roots, shortest_recurrence
from repair_cli.evidence.parity.power_sums import SUMS_STEP, PowerSums, repeated

PERIOD = 128  # columns, after which the multipliers repeat; every block of columns starts at a multiple
NEIGHBOURHOOD = 2048  # columns that are decoded together
ACCIDENT = 1e-9  # the most chance allowed that a codeword is corrected into another
SPARE_CHECKS = 2  # beyond one for each erased row; a further error escapes both once in four billion times
FEW_CHECKS = 16  # they locate eight errors, which 99.99% of codewords stay within when one byte in 1,000 is wrong
TRIAL_COLUMNS = 32  # that show whether the few checks are worth a pass
PICKED_SHARE = 1 / 8  # of the columns; picking out more takes longer than a pass over them all
LEAST_SOLVED = 0.5  # the share of those columns that they must solve
LARGEST_MULTIPLIER = 1024  # part of the file format; it keeps sums of symbols exact in float64
SPARE_COLUMNS = 16  # beyond one for each check, so that their syndromes are all but sure to span the damaged rows
RUN_RARITIES = (2, 8)  # a row is taken to be in a run unless its errors are so many times rarer than the worst row's
SUMS_KEPT = 3  # tables of 4 MB, one for each number of sums; neighbouring stripes need no more
_NO_ROWS = np.zeros(0, np.intp)


def spans(width: int, step: int) -> list[range]:
    """Runs of `step` columns. The last takes the remainder too, which alone could be too few to find rows by."""
    starts = range(0, max(width - step, 0) + 1, step)
    return [range(start, stop) for start, stop in zip(starts, [*starts[1:], width], strict=True)]


class _FirstPass(NamedTuple):
    """What a few syndromes gave."""

    unsolved: Array  # columns
    rows: Array = _NO_ROWS  # that are wrong throughout
    in_rows: Array | None = None  # their errors, as (rows, columns)
    scattered: Array = np.zeros((3, 0), np.int64)  # the row, column and value of other errors


class ReedSolomon:
    def __init__(self, data_rows: int, check_rows: int) -> None:
        self.data_rows, self.check_rows = data_rows, check_rows
        rows = np.arange(data_rows + check_rows)
        self._points = power(rows)
        self._parity_check = power(np.outer(np.arange(check_rows), rows))
        # Each data symbol is scaled by its own number, so that errors in different rows are linearly
        # independent even if the data and the damage are both constant.
        stream = hashlib.shake_128(b"model-repair parity").digest(2 * data_rows * PERIOD)
        words = np.frombuffer(stream, "<u2").reshape(data_rows, PERIOD).astype(np.int32)
        self._multipliers = 1 + words % LARGEST_MULTIPLIER
        self._sums = lru_cache(SUMS_KEPT)(partial(PowerSums, self._multipliers))

    @cached_property
    def _checks_from_sums(self) -> Array:
        return reduced(-eliminate(self._parity_check[:, self.data_rows :])[0])

    def encode(self, data: Array) -> Array:
        """(data rows, columns) symbols -> (check rows, columns) symbols.

        A check of 65536 is stored as 0. That is one more error, in one symbol out of 65537.
        """
        return reduced(self._combined(self._checks_from_sums, data).astype(np.int64)).astype("<u2")

    def correct(self, data: Array, checks: Array, suspects: Array = _NO_ROWS) -> Array | None:
        """Correct `data` in place. Returns the rows that changed, or None if the damage is too much.

        `suspects` are the rows that probably hold all the damage. They only save work, and may be wrong.
        Each syndrome costs a pass over the data, so all of them are computed only for columns that need them.
        """
        erased = suspects if len(suspects) + SPARE_CHECKS <= self.check_rows else _NO_ROWS
        first = self._in_rows(data, checks, erased) if len(erased) else self._few(data, checks)
        rest = self._in_columns(data, checks, first.unsolved, first.rows)
        if rest is None and len(first.unsolved) < data.shape[1]:  # the other columns may show which rows are damaged
            first = _FirstPass(np.arange(data.shape[1]))
            rest = self._in_columns(data, checks, first.unsolved, _NO_ROWS)
        if rest is None:
            return None
        if first.in_rows is not None:
            unscale = repeated(inverses()[self._multipliers[first.rows]], data.shape[1])
            data[first.rows] = reduced(data[first.rows] - first.in_rows * unscale)
        errors = np.hstack([first.scattered, rest])
        rows, columns, values = errors[:, errors[0] < self.data_rows]
        unscale = inverses()[self._multipliers[rows, columns % PERIOD]]
        data[rows, columns] = reduced(data[rows, columns] - values * unscale)
        return np.flatnonzero(np.bincount(np.r_[first.rows, rows]))

    def _in_rows(self, data: Array, checks: Array, erased: Array) -> _FirstPass:
        """Solves the columns that have errors only in these rows."""
        count = len(erased)
        errors = self._mixed_syndromes(data, checks, eliminate(self._parity_check[: count + SPARE_CHECKS, erased])[0])
        unsolved = np.flatnonzero(errors[count:].any(axis=0))
        errors[:, unsolved] = 0
        is_wrong = errors[:count].any(axis=1) | (len(unsolved) == data.shape[1])  # if none is solved, all stay suspect
        return _FirstPass(unsolved, erased[is_wrong], errors[:count][is_wrong])

    def _few(self, data: Array, checks: Array) -> _FirstPass:
        """Solves the columns that have only a few errors."""
        count = min(FEW_CHECKS, self.check_rows)
        trial = self._syndromes_at(data, checks, count, np.arange(data.shape[1])[:TRIAL_COLUMNS])
        if count == self.check_rows or self._decode(trial, _NO_ROWS)[0].mean() < LEAST_SOLVED:
            return _FirstPass(np.arange(data.shape[1]))
        solved, errors = self._decode(self._syndromes(data, checks, count), _NO_ROWS)
        return _FirstPass(np.flatnonzero(~solved), scattered=errors)

    def _in_columns(self, data: Array, checks: Array, columns: Array, suspects: Array) -> Array | None:
        """The errors in these columns, from all their syndromes."""
        if not len(columns):
            return np.zeros((3, 0), np.int64)
        if len(columns) > PICKED_SHARE * data.shape[1]:
            syndromes = self._syndromes(data, checks, self.check_rows)[:, columns]
        else:
            syndromes = self._syndromes_at(data, checks, self.check_rows, columns)
        if len(suspects):
            self._unwrap(syndromes, checks[:, columns] == 0, suspects)
        found = []
        for span in spans(len(columns), NEIGHBOURHOOD):
            if (errors := self._errors(syndromes[:, span.start : span.stop], suspects)) is None:
                return None
            errors[1] = columns[span.start + errors[1]]
            found.append(errors)
        return np.hstack(found)

    def _unwrap(self, syndromes: Array, is_zero: Array, suspects: Array) -> None:
        """Read a column's checks of 0 as 65536, if that solves it. The longest run leaves room for one such error."""
        if len(several := np.flatnonzero(is_zero.sum(axis=0) > 1)):
            wrapped = product(self._parity_check[:, self.data_rows :], is_zero[:, several])
            unwrapped = reduced(syndromes[:, several] - wrapped)
            solved = self._decode(unwrapped, suspects)[0]
            syndromes[:, several[solved]] = unwrapped[:, solved]

    def _syndromes(self, data: Array, checks: Array, count: int) -> Array:
        """The first `count` of each column."""
        return self._mixed_syndromes(data, checks, np.eye(count))

    def _mixed_syndromes(self, data: Array, checks: Array, matrix: Array) -> Array:
        """`matrix` times the first syndromes, with one reduction for both."""
        for_checks = product(matrix, self._parity_check[: matrix.shape[1], self.data_rows :])
        totals = self._combined(matrix, data)
        totals += for_checks.astype(np.float64) @ checks.astype(np.float64)
        return reduced(totals.astype(np.int64))

    def _syndromes_at(self, data: Array, checks: Array, count: int, columns: Array) -> Array:
        """The first `count` of a few columns. Symbols of 26 bits, times 16, in 1,024 rows, stay exact."""
        scaled = data[:, columns] * self._multipliers[:, columns % PERIOD]
        return product(self._parity_check[:count], np.vstack([scaled, checks[:, columns]]))

    def _combined(self, matrix: Array, data: Array) -> Array:
        return self._sums(-(-matrix.shape[1] // SUMS_STEP) * SUMS_STEP).combined(matrix, data)

    def _errors(self, syndromes: Array, suspects: Array) -> Array | None:
        """Row, column and value of every error, as a (3, errors) array."""
        found = [np.zeros((3, 0), np.int64)]
        pending = np.count_nonzero(syndromes, axis=0) > 0
        while pending.any():
            first = int(pending.argmax())
            for erased in chain([suspects] if len(suspects) else [], self._guesses(syndromes, first, found)):
                columns = np.flatnonzero(pending)
                solved, errors = self._decode(syndromes[:, columns], erased)
                errors[1] = columns[errors[1]]
                found.append(errors)
                pending[columns[solved]] = False
                if not pending[first]:
                    break
            else:
                return None
        return np.hstack(found)

    def _guesses(self, syndromes: Array, column: int, found: list[Array]) -> Iterator[Array]:
        """Rows that may be damaged in this column. `found` grows between one guess and the next."""
        reach = self.check_rows + SPARE_COLUMNS
        if len(found) == 1 and syndromes.shape[1] >= NEIGHBOURHOOD:
            # Random sums of all the columns span the same rows as they do. One guess may then solve them all.
            mixture = np.random.default_rng(0).integers(PRIME, size=(syndromes.shape[1], self.check_rows))
            if (rows := self._shared_rows(product(syndromes, mixture))) is not None:
                yield rows
        start = max(min(column, syndromes.shape[1] - reach), 0)
        if (rows := self._shared_rows(syndromes[:, start : start + reach])) is not None:
            yield rows
        yield _NO_ROWS
        # Scattered errors hide a run from `_shared_rows`, but the columns that escaped most of them show it.
        counts = np.bincount(np.hstack(found)[0], minlength=1)
        for rarity in RUN_RARITIES:
            yield np.flatnonzero(counts > max(counts.max() / rarity, 2))
        if (rows := self._shared_rows(syndromes[:, max(column + 1 - reach, 0) : column + 1])) is not None:
            yield rows

    def _shared_rows(self, syndromes: Array) -> Array | None:
        """The rows in which any of these columns has an error (Metzner and Kapturowski).

        The syndromes span the parity-check columns of those rows, and of no others while there are checks to spare.
        """
        operations, rank = eliminate(syndromes)
        rows = np.flatnonzero(~product(operations[rank:], self._parity_check).any(axis=0))
        return rows if len(rows) == rank else None

    def _decode(self, syndromes: Array, erased: Array) -> tuple[Array, Array]:
        """Which columns can be decoded with these rows erased, and the errors in those."""
        count, spare = len(erased), len(syndromes) - len(erased)
        if (most := self._most_errors(spare)) < 0:
            return np.zeros(syndromes.shape[1], bool), np.zeros((3, 0), np.int64)
        if not count:
            solved, errors = self._locate(syndromes, most, np.ones(len(self._points), bool))
            return solved, np.array(errors)
        # Filtering by the polynomial that vanishes at the erased rows leaves the syndromes of the other errors.
        vanishing = np.ones(1, np.int64)
        for point in self._points[erased]:
            vanishing = reduced(np.convolve(vanishing, [-point, 1]))
        shifts = sliding_window_view(np.pad(vanishing, spare - 1), len(syndromes))[::-1]
        filtered = product(shifts, syndromes)
        gain = product(shifts[0], self._parity_check[: len(syndromes)])

        solved = np.count_nonzero(filtered, axis=0) == 0
        rest = np.flatnonzero(~solved)
        solved[rest], (rows, columns, values) = self._locate(filtered[:, rest], most, gain != 0)
        columns, values = rest[columns], reduced(values * inverses()[gain[rows]])

        left = syndromes[:count].T.copy()
        np.subtract.at(left, columns, self._parity_check[:count, rows].T * values[:, None])
        erasures = product(eliminate(self._parity_check[:count, erased])[0], reduced(left.T)) * solved
        at, of = np.nonzero(erasures)
        return solved, np.hstack([[rows, columns, values], [erased[at], of, erasures[at, of]]])

    def _most_errors(self, spare: int) -> int:
        """How many unknown errors `spare` checks can correct, and still tell a wrong correction; -1 for none."""
        ways = (math.comb(len(self._points), errors) / PRIME ** (spare - errors) for errors in range(spare // 2 + 1))
        return sum(chance < ACCIDENT for chance in ways) - 1

    def _locate(self, syndromes: Array, most: int, allowed: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """Berlekamp-Massey, a search for roots, and Forney's formula, on all columns at once."""
        locator, degree = shortest_recurrence(syndromes, most)
        size = min(int(degree.max(initial=0)), most) + 1
        locator = locator[:size]
        at_inverse = inverses()[self._parity_check[:size]]  # (powers, rows)
        columns, rows = roots(locator, degree, at_inverse)
        columns, rows = columns[allowed[rows]], rows[allowed[rows]]
        solved = (np.bincount(columns, minlength=len(degree)) == degree) & (degree <= most)
        columns, rows = columns[solved[columns]], rows[solved[columns]]

        evaluator = reduced(np.array([(locator[: k + 1] * syndromes[k::-1]).sum(axis=0) for k in range(size)]))
        derivative = locator * np.arange(size)[:, None]
        top, bottom = (reduced((p[:, columns] * at_inverse[:, rows]).sum(axis=0)) for p in (evaluator, derivative))
        return solved, (rows, columns, reduced(-top * inverses()[bottom]))
