"""`verify` decodes only the ends of a long overwritten run, and says what `repair` then finds."""

import hashlib
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.evidence.parity import geometry
from repair_cli.evidence.parity.changes import COUNTED_WHOLE

VALUES = 3_000_000  # in each large tensor
MIDDLE = 4 * VALUES  # bytes; about where the small tensor lies
IN_A_TENSOR = slice(5_000_000, 5_600_000)


@pytest.fixture(autouse=True)
def many_stripes(monkeypatch):
    """Narrow stripes and small blocks give a file of 24 MB the proportions of a large one."""
    monkeypatch.setattr(geometry, "STRIPE", 256)
    monkeypatch.setattr("repair_cli.evidence.parity.writing.block_size_for", lambda total: 1 << 11)
    monkeypatch.setattr("repair_cli.evidence.parity.manifest.SMALLEST_BLOCK", 1 << 11)


@pytest.fixture
def data(rng):
    large = {name: rng.standard_normal((VALUES // 1000, 1000), np.float32) for name in "ac"}
    save_file({**large, "b": np.zeros(10, "f4")}, "model.safetensors")
    repair_cli.protect("model.safetensors", "parity")
    return np.fromfile("model.safetensors", np.uint8)


def both_reports(damaged, **options):
    damaged.tofile("broken")
    found = repair_cli.verify("broken", parity="parity", **options)
    done = repair_cli.repair("broken", "fixed", parity="parity")
    assert found.status == "damaged" and found.repairable == (done.status == "repaired")
    assert not (presumed(done) or (found.repairable and not done.bit_identical))
    return found, done


def presumed(report):
    return [tensor.name for tensor in report.tensors if tensor.note == COUNTED_WHOLE]


def counts(report):
    return [(tensor.name, tensor.damaged_values, tensor.positions, tensor.spread) for tensor in report.tensors]


def garbage(data, run, rng):
    data[run] = rng.integers(256, size=len(data[run]), dtype=np.uint8)
    return data


def test_a_run_of_garbage_is_counted_as_the_repair_counts_it(data, rng):
    data[-5] ^= 1
    found, done = both_reports(garbage(data, IN_A_TENSOR, rng))
    assert presumed(found) == ["a"] and counts(found) == counts(done)


def test_a_small_tensor_that_a_run_left_as_it_was_stays_intact(data):
    data[MIDDLE - 300_000 : MIDDLE + 300_000] = 0
    found, done = both_reports(data)
    assert presumed(found) == ["a", "c"] and counts(found) == counts(done)
    assert [tensor.status for tensor in found.tensors] == ["damaged", "intact", "damaged"]


def test_a_few_flips_in_each_block_of_a_run_are_counted_exactly(data):
    data[IN_A_TENSOR][::500] ^= 1
    found, done = both_reports(data)
    assert not presumed(found) and counts(found) == counts(done)


def test_retrained_rows_are_still_told_from_damage(data, rng):
    data[-4 * VALUES :].view("f4")[1_000_000:1_150_000] = rng.standard_normal(150_000)
    found, _ = both_reports(data)
    assert not presumed(found) and "looks like an edit" in " ".join(found.notes)


def test_a_run_that_is_too_long_is_not_called_repairable(data, rng):
    assert not both_reports(garbage(data, slice(5_000_000, 6_300_000), rng))[0].repairable


def test_damaged_checks_are_not_relied_on(data, rng):
    parity = np.fromfile("parity", np.uint8)
    garbage(parity, slice(200_000, 800_000), rng).tofile("parity")
    found, _ = both_reports(garbage(data, IN_A_TENSOR, rng))
    assert found.parity_damaged and not found.repairable


def test_a_hit_header_and_a_given_digest_take_the_whole_decoding(data, rng):
    assert not presumed(both_reports(garbage(data.copy(), slice(600_000), rng))[0])
    digest = hashlib.sha256(data).hexdigest()
    assert not presumed(both_reports(garbage(data, IN_A_TENSOR, rng), sha256=digest)[0])


def test_the_bytes_of_any_other_file_are_given_as_a_bound(rng):
    Path("blob").write_bytes(rng.bytes(8 * VALUES))
    repair_cli.protect("blob", "parity")
    found, done = both_reports(garbage(np.fromfile("blob", np.uint8), IN_A_TENSOR, rng))
    assert "broken: up to 599," in " ".join(found.notes) and "broken: 597," in " ".join(done.notes)
