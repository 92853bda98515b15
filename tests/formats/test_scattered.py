"""Zip archives whose chain of headers is broken, so that only the directory leads to the members."""

import zipfile
from pathlib import Path

import numpy as np
import pytest

import repair_cli
from repair_cli.errors import ModelRepairError
from tests.formats.mutations import mutated
from tests.formats.test_containers import ZIPS, sample, values
from tests.frameworks.containers import inputs, weight

WITH_TENSORS_APART = ["state.pt", "state-unchecked.pt", "stored.npz", "deflated.npz"]


def header_after_largest(path):
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    largest = max(members[1:-1], key=lambda member: member.file_size)
    return members[members.index(largest) + 1].header_offset


DAMAGE = {
    "hole": lambda data, at: data[: at - 60] + bytes(80) + data[at + 20 :],
    "lost": lambda data, at: data[: at - 60] + data[at - 59 :],
    "added": lambda data, at: data[: at - 60] + b"???" + data[at - 60 :],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("name", WITH_TENSORS_APART)
def test_the_other_members_are_kept(name, damage):
    path, suffix = sample(name), Path(name).suffix
    original, broken = values(path), Path(f"broken{suffix}")
    broken.write_bytes(data := DAMAGE[damage](path.read_bytes(), header_after_largest(path)))
    report = repair_cli.verify(broken)
    lost = {tensor.name for tensor in report.tensors if tensor.status == "damaged"}
    assert report.exit_code == 1 and "--partial" in report.next_step.arguments and 1 <= len(lost) <= 2
    assert {t.status for t in report.tensors} - {"damaged"} == {"unchecked" if "unchecked" in name else "intact"}
    assert {t.name for t in repair_cli.verify(broken, reference=path).tensors if t.status == "damaged"} == lost
    assert not repair_cli.repair(broken, f"fixed{suffix}").written
    for fixed in (f"fixed{suffix}", "fixed.safetensors"):
        assert repair_cli.repair(broken, fixed, partial=True).exit_code == 1
        kept = values(fixed)
        assert kept.keys() == original.keys() - lost and all(np.array_equal(kept[k], original[k]) for k in kept)
    assert "unchecked" in name or zipfile.ZipFile(f"fixed{suffix}").testzip() is None
    assert repair_cli.repair(broken, in_place=True, partial=True).exit_code == 1 and broken.read_bytes() == data


@pytest.mark.parametrize("name", ZIPS)
def test_damage_to_a_header_alone_is_undone(name):
    path = sample(name)
    data, at = path.read_bytes(), header_after_largest(path)
    for damaged in (data[:at] + bytes(30) + data[at + 30 :], data[:at] + b"?" + data[at:], data[:at] + data[at + 1 :]):
        Path("broken").write_bytes(damaged)
        assert repair_cli.verify("broken").repairable
        assert repair_cli.repair("broken", "fixed").status == "repaired" and Path("fixed").read_bytes() == data


def test_a_name_that_only_the_directory_gives_is_not_trusted():
    data, at = sample("stored.npz").read_bytes(), header_after_largest("stored.npz")
    before, _, after = (data[:at] + b"?" + data[at + 1 :]).rpartition(b"last.npy")
    Path("broken").write_bytes(before + b"lost.npy" + after)
    assert repair_cli.repair("broken", "fixed").status == "unrepairable"


def test_members_of_an_older_checkpoint_are_not_taken(rng):
    for name in ("old.npz", "new.npz"):
        np.savez(name, **{key: rng.normal(size=50) for key in "abc"})
    old, new, at = Path("old.npz").read_bytes(), Path("new.npz").read_bytes(), header_after_largest("new.npz")
    Path("broken.npz").write_bytes(old[:at] + new[at + 1 :])
    assert [tensor.status for tensor in repair_cli.verify("broken.npz").tensors] == ["damaged", "damaged", "intact"]


@pytest.mark.parametrize("name", ["state.pt", "stored.npz", "deflated.npz"])
def test_whatever_is_called_intact_is_the_original(name, rng):
    path = sample(name)
    data, original = path.read_bytes(), values(path)
    for _ in range(25):
        Path("broken").write_bytes(mutated(data, rng))
        try:
            report, found = repair_cli.verify("broken"), values("broken")
        except ModelRepairError:
            continue
        intact = [tensor.name for tensor in report.tensors if tensor.status == "intact"]
        assert all(np.array_equal(found[key], original[key]) for key in intact)


@pytest.mark.parametrize("evidence", ["", "--inputs x.npy", "--design design.safetensors"])
def test_a_lost_layer_is_not_blamed_on_the_inputs_or_taken_for_meant(evidence, story, cli):
    np.savez("m.npz", weight=weight())
    story.describe(inputs())
    data = Path("m.npz").read_bytes()
    Path("m.npz").write_bytes(data[:500] + data[501:])
    outcome = cli(f"verify m.npz {evidence}")
    assert outcome.code == 1 and "1 byte too short" in outcome.out and "--ignore" not in outcome.out
