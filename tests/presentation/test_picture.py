"""A hole, a cut and scattered flips get their own marks, in their own places, whatever evidence found them."""

import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.evidence.inquiry import open_inquiry
from repair_cli.evidence.request import Request
from repair_cli.presentation.damage_map import Mark, damage_map
from repair_cli.report import SPREAD_PARTS

CLEAN, BROKEN = "clean.safetensors", "broken.safetensors"


def mapped(model, **evidence):
    with open_inquiry(Request(model=model, locates_bytes=True, **evidence)) as inquiry:
        return damage_map(inquiry)


def marks(strip):
    """From where to where each kind of damage lies, in hundredths of the strip."""
    shares = 100 * (strip.stretches[:, :2] - strip.start) / (strip.stop - strip.start)
    found = {Mark(int(mark)): shares[strip.stretches[:, 2] == mark] for mark in set(strip.stretches[:, 2])}
    return {mark: (round(at.min()), round(at.max())) for mark, at in found.items() if mark > Mark.SOUND}


def with_flips_and_a_hole(weight, rng):
    """More flips than a report lists, from 10% to 50%, and then a hole from 70% to 72%."""
    broken, size = weight.copy(), weight.size
    broken.flat[rng.choice(np.arange(size // 10, size // 2), 1500, replace=False)] = 3e30 * rng.uniform(1, 2, 1500)
    broken.flat[size * 70 // 100 + 3 : size * 72 // 100 + 3] = 0
    return broken


FLIPS_AND_HOLE = {Mark.SCATTERED: (10, 50), Mark.RUN: (70, 72)}


@pytest.fixture
def weight(rng):
    weight = rng.normal(0, 0.02, (600, 1000)).astype("f4")  # more than is read at once
    save_file({"weight": weight}, CLEAN)
    return weight


@pytest.mark.parametrize("evidence", [{}, {"reference": CLEAN}, {"parity": "parity"}])
def test_flips_and_a_hole(evidence, weight, rng):
    repair_cli.protect(CLEAN, "parity", overhead=10)
    save_file({"weight": with_flips_and_a_hole(weight, rng)}, BROKEN)
    found = mapped(BROKEN, **evidence)
    assert [marks(strip) for strip in (*found.files, *found.tensors)] == [FLIPS_AND_HOLE] * 2


@pytest.mark.parametrize("layout", ["out-in", "in-out"])
def test_a_design_locates_damage_as_it_is_stored(layout, story, rng):
    x = rng.normal(size=(10, 1500))
    weight = (rng.normal(size=(200, 10)) @ x).astype("f4")
    weight = weight if layout == "out-in" else weight.T.copy()
    save_file({"weight": weight}, story.model)
    story.describe(x, recorded=True)
    broken = weight.copy()
    broken.flat[np.arange(30_000, 150_000, 79)] += 1
    broken.flat[210_000:210_400] = 0
    save_file({"weight": broken}, BROKEN)
    spread = story.verify().tensors[0].spread
    counts = (broken != weight).reshape(SPREAD_PARTS, -1).sum(axis=1)
    assert np.add(spread.scattered, spread.in_runs).tolist() == counts.tolist()
    assert marks(mapped(BROKEN, design=story.design).tensors[0]) == {Mark.SCATTERED: (10, 50), Mark.RUN: (70, 70)}


def test_half_of_all_values_hit_at_random_is_no_run(weight):
    repair_cli.corrupt(CLEAN, BROKEN, fraction=0.5)
    assert marks(mapped(BROKEN, reference=CLEAN).files[0]) == {Mark.SCATTERED: (0, 100)}


@pytest.mark.parametrize("evidence", [{}, {"reference": CLEAN}, {"parity": "parity"}])
@pytest.mark.parametrize(("share", "mark", "where"), [(0.98, Mark.MISSING, (98, 100)), (1.25, Mark.SURPLUS, (80, 100))])
def test_a_file_of_the_wrong_length(evidence, share, mark, where, weight):
    repair_cli.protect(CLEAN, "parity")
    os.truncate(shutil.copy(CLEAN, BROKEN), int(share * os.path.getsize(CLEAN)))
    found = mapped(BROKEN, **evidence)
    assert marks(found.files[0])[mark] == where
    assert not any({Mark.RUN, Mark.SCATTERED} & marks(strip).keys() for strip in (*found.files, *found.tensors))
    assert "parity" not in evidence or not any(Mark.UNCHECKED in strip.stretches[:, 2] for strip in found.tensors)


@pytest.mark.parametrize("name", ["chunked.h5", "plain.npz", "packed.npz"])
def test_other_containers(name, weight, rng):
    broken = with_flips_and_a_hole(weight, rng)
    if name.endswith("h5"):
        with h5py.File(name, "w") as file:
            file.create_dataset("weight", data=broken, chunks=(6, 1000))
    else:
        (np.savez if name == "plain.npz" else np.savez_compressed)(name, weight=broken)
    assert marks(mapped(name, reference=CLEAN).files[0]) == FLIPS_AND_HOLE
    if name.endswith("npz"):
        os.truncate(name, os.path.getsize(name) // 2)
        assert marks(mapped(name).files[0])[Mark.MISSING][1] == 100


def test_checksums_locate_a_flip_or_admit_that_they_cannot(weight):
    np.savez("m.npz", weight=weight)
    data = bytearray(Path("m.npz").read_bytes())
    data[data.index(weight[150].tobytes()) + 3] ^= 0x40
    Path("m.npz").write_bytes(data)
    assert marks(mapped("m.npz").files[0]) == {Mark.SCATTERED: (25, 25)}
    assert marks(mapped(CLEAN, sha256="0" * 64).files[0]) == {Mark.SOMEWHERE: (0, 100)}


@pytest.mark.parametrize(("stop", "mark"), [(520_000, Mark.RUN), (800_000, Mark.SOMEWHERE)])
def test_parity_locates_damage_in_bytes_that_are_no_model(stop, mark, rng):
    data = rng.bytes(1_000_000)
    Path("blob").write_bytes(data)
    repair_cli.protect("blob")
    Path("blob").write_bytes(data[:500_000] + bytes(stop - 500_000) + data[stop:])
    assert marks(mapped("blob", parity="blob.parity").files[0]) == {mark: pytest.approx((50, stop / 10_000), abs=1)}


def test_a_folder_is_drawn_with_its_names_as_text(cli):
    Path("m").mkdir()
    for number in range(9):
        save_file({r"$\frac{$ <模>": np.full(4, np.nan if number else 1)}, f"m/{number}.safetensors")
    outcome = cli("verify m --plot damage.svg")
    texts = list(ElementTree.parse("damage.svg").getroot().itertext())
    assert (outcome.code, outcome.err) == (1, "") and "all 9, end to end" in texts
    assert r"1.safetensors/$\frac{$ <\u6a21>" in texts and "m/0.safetensors" not in texts


def test_a_sound_model_gets_a_picture_too(weight):
    assert repair_cli.verify(CLEAN, plot="clean.png").status == "intact"
    assert Path("clean.png").read_bytes().startswith(b"\x89PNG")


def test_what_cannot_be_drawn_is_refused_before_the_work(refuses, monkeypatch, weight):
    refuses("verify gone --plot damage.png", "gone does not exist")
    monkeypatch.setattr("repair_cli.evidence.inquiry.open_subject", None)
    refuses(f"verify {CLEAN} --plot damage.gif", ".png or .svg")
    refuses(f"verify {CLEAN} --plot nowhere/damage.png", "does not exist")
    refuses(f"verify {CLEAN} {CLEAN} --plot damage.png", "one path")
    os.symlink(CLEAN, "link.png")
    refuses(f"verify {CLEAN} --plot link.png", "one of the inputs")
    monkeypatch.setattr("repair_cli.formats.pictures.find_spec", lambda name: None)
    refuses(f"verify {CLEAN} --plot damage.png", "needs matplotlib")
