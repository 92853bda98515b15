import numpy as np
import pytest

from repair_cli.evidence.parity import field
from repair_cli.evidence.parity.power_sums import TILE_PAIRS, PowerSums
from repair_cli.evidence.parity.reed_solomon import NEIGHBOURHOOD, ReedSolomon

ROWS, CHECKS = 200, 20


def test_field_arithmetic_agrees_with_python_integers(rng):
    matrix = rng.integers(field.PRIME, size=(12, 12))
    inverse, rank = field.eliminate(matrix)
    assert rank == 12 and (inverse.astype(object) @ matrix.astype(object) % field.PRIME == np.eye(12)).all()
    assert [field.inverses()[a] for a in (1, 2, 65536)] == [pow(a, -1, field.PRIME) for a in (1, 2, 65536)]


@pytest.mark.parametrize("errors", range(CHECKS // 2 + 1))
def test_half_as_many_errors_as_checks_are_corrected_wherever_they_fall(errors, rng):
    code, data = ReedSolomon(ROWS, CHECKS), rng.integers(65536, size=(ROWS, 64), dtype="u2")
    word = np.vstack([data, code.encode(data)])
    for column in word.T:
        column[rng.choice(len(word), errors, replace=False)] ^= rng.integers(1, 65536, errors, "u2")
    assert code.correct(word[:ROWS], word[ROWS:]) is not None
    assert (word[:ROWS] == data).all()


@pytest.mark.parametrize("width", [64, NEIGHBOURHOOD + 1])
@pytest.mark.parametrize(("lost", "corrected"), [(CHECKS - 3, True), (CHECKS + 1, False)])
def test_shared_rows_cost_one_check_each_even_if_data_and_damage_are_constant(lost, corrected, width):
    code, data = ReedSolomon(ROWS, CHECKS), np.full((ROWS, width), 7, "u2")
    checks = code.encode(data)
    data[30 : 30 + lost] = 0
    rows = code.correct(data, checks)
    assert (rows is not None, (data == 7).all()) == (corrected, corrected)


@pytest.mark.parametrize(("rows", "count"), [(1, 4), (2, 2), (3, 6), (16, 20), (227, 12), (896, 44), (895, 128)])
@pytest.mark.parametrize("is_largest", [False, True])
def test_the_folded_sums_are_the_plain_ones(rows, count, is_largest, rng):
    multipliers, data = rng.integers(1, 1025, (rows, 128)), rng.integers(65536, size=(rows, 700), dtype="u2")
    data[:] = 65535 if is_largest else data
    weights = field.power(np.outer(np.arange(count), np.arange(rows)))
    plain = weights @ (data * multipliers[:, np.arange(700) % 128]) % field.PRIME
    assert (PowerSums(multipliers, count).combined(np.eye(count), data) % field.PRIME == plain).all()


def test_a_tile_cannot_leave_the_range_in_which_float64_is_exact():
    assert TILE_PAIRS * 65535 * (1024 + 2**15) * 2**15 < 2**53


@pytest.mark.parametrize("values", [(65536, 65536), (0, 65536), (0, 0), (65536, 0, 65536)])
def test_checks_that_are_stored_as_zero_do_not_shorten_the_promised_run(values, rng):
    """One file of 1 GiB in eight has a column in which two checks are 65536."""
    code, data = ReedSolomon(ROWS, CHECKS), rng.integers(65536, size=(ROWS, 100), dtype="u2")
    count, column = len(values), 50
    data[:count, column] = 0
    units = np.zeros((count, ROWS, 100), "u2")
    units[range(count), range(count), column] = 1
    gains = np.array([code.encode(unit)[:count, column] for unit in units], int).T
    lacking = (np.array(values) - code.encode(data)[:count, column]) % field.PRIME
    data[:count, column] = field.product(field.eliminate(gains)[0], lacking)
    checks, original, lost = code.encode(data), data.copy(), np.arange(30, 30 + CHECKS - 4)
    assert not checks[:count, column].any()
    data[lost] = 0
    assert code.correct(data, checks, lost) is not None and (data == original).all()
