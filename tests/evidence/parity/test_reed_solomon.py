import numpy as np
import pytest

from repair_cli.evidence.parity import field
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
