"""Parity of any file, and of all the files in a folder."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

import repair_cli
from repair_cli.evidence.parity import writing
from tests import byte_damage

CONFIG = Path("m/config.json")


def contents(root):
    return {path.relative_to(root): path.read_bytes() for path in Path(root).rglob("*") if path.is_file()}


def flip(path, at=-5):
    data = np.fromfile(path, np.uint8)
    data[at] ^= 0x80
    data.tofile(path)


def swap(first, second):
    os.rename(first, "spare")
    os.rename(second, first)
    os.rename("spare", second)


@pytest.fixture
def original(rng):
    for name in ("m/head", "m/text", "m/.git"):
        Path(name).mkdir(parents=True)
    for name in "abc":
        save_file({name: rng.normal(size=(250, 100)).astype("f4")}, f"m/{name}.safetensors")
    Path("m/model.safetensors.index.json").write_text(
        json.dumps({"weight_map": {n: f"{n}.safetensors" for n in "abc"}})
    )
    save_file({"w": rng.normal(size=(10, 100)).astype("f4")}, "m/head/model.safetensors")
    CONFIG.write_text('{"heads": 2}\n')
    Path("m/text/12:30 é.bin").write_bytes(rng.bytes(3000))
    Path("m/empty").touch()
    Path("m/.git/HEAD").write_text("main")
    assert len(repair_cli.protect("m").files) == 8
    shutil.rmtree("m/.git")
    return contents("m")


HARM = {
    "config flipped": lambda: flip(CONFIG),
    "config converted": lambda: CONFIG.write_bytes(CONFIG.read_bytes().replace(b"\n", b"\r\n")),
    "folders lost": lambda: [shutil.rmtree(name) for name in ("m/head", "m/text")],
    "empty file lost": lambda: os.remove("m/empty"),
    "index lost": lambda: os.remove("m/model.safetensors.index.json"),
    "second model flipped": lambda: flip("m/head/model.safetensors"),
    "swapped": lambda: swap("m/a.safetensors", "m/b.safetensors"),
    "swapped and flipped": lambda: [flip("m/a.safetensors"), swap("m/a.safetensors", "m/b.safetensors")],
    "renamed": lambda: os.rename("m/c.safetensors", "m/text/c (1)"),
    "renamed and shifted": lambda: [
        np.delete(np.fromfile("m/c.safetensors", np.uint8), 40_000).tofile("m/c.part"),
        os.remove("m/c.safetensors"),
    ],
}


@pytest.mark.parametrize("harm", HARM)
def test_a_folder_comes_back(harm, original):
    HARM[harm]()
    damaged = contents("m")
    added = {path: content for path, content in damaged.items() if path not in original}
    found = repair_cli.verify("m")
    assert (found.status, found.repairable, found.notes[0]) == ("damaged", True, "using the parity in m.parity")
    assert {tensor.name for tensor in found.tensors} == {"a", "b", "c", "head/model.safetensors/w"}
    repair_cli.repair("m", "out")
    assert contents("out") == original | added and contents("m") == damaged
    repair_cli.repair("m", in_place=True)
    assert contents("m") == original | added and repair_cli.verify("m").status == "intact"


def test_a_renamed_shard_counts_only_the_values_that_changed(original):
    os.rename("m/a.safetensors", "m/x.safetensors")
    for damaged_values in (0, 1):
        report = repair_cli.verify("m")
        assert report.status == "damaged" and sum(t.damaged_values for t in report.tensors) == damaged_values
        flip("m/x.safetensors")


@pytest.mark.parametrize(("surplus", "note"), [(1, "1 byte too many"), (-500, "500 bytes missing")])
def test_a_wrong_length_is_all_that_is_said_of_the_end(surplus, note, rng):
    np.savez("m.npz", w=rng.normal(size=20_000))
    repair_cli.protect("m.npz", "parity")
    os.truncate("m.npz", os.path.getsize("m.npz") + surplus)
    assert repair_cli.verify("m.npz", parity="parity").notes == (f"m.npz: {note} at the end",)


def test_added_files_are_named_and_not_vouched_for(original, cli):
    save_file({"new": np.ones((3, 3))}, "m/extra.safetensors")
    outcome = cli("verify m")
    assert outcome.code == 0 and "added since" in outcome.out and "as far as checked" in outcome.out
    assert cli("verify m --fail-unchecked").code == 1
    for output in ("--in-place", "-o copy"):
        assert cli(f"repair m {output}").out.splitlines()[-1] == outcome.out.splitlines()[-1]
    assert contents("copy") == contents("m")


def test_damage_in_an_added_model_is_reported_and_left_alone(original, cli):
    save_file({"new": np.array([1, 2, 3, np.nan])}, "m/extra.safetensors")
    before = contents("m")
    flip("m/a.safetensors")
    assert repair_cli.verify("m").next_step.arguments[:3] == ("repair", "m", "--partial")
    assert cli("repair m --in-place").code == cli("repair m --in-place --partial --guess").code == 1
    assert contents("m") == before


def test_any_file_under_the_default_name(rng, cli, refuses):
    Path("blob").write_bytes(content := rng.bytes(200_001))
    assert "covers 1 file: blob" in cli("protect blob").out
    assert cli("verify blob --strict").code == 0
    byte_damage.run(np.fromfile("blob", np.uint8), rng).tofile("blob")
    assert cli("verify blob").code == 1 and cli("repair blob --in-place").code == 0
    assert Path("blob").read_bytes() == content
    refuses("protect -", "name that with -o")


def test_a_parity_file_inside_its_folder_is_not_covered(original):
    for _ in range(2):
        assert len(repair_cli.protect("m", "m/own").files) == 8
    assert repair_cli.verify("m", parity="m/own").notes == ()


def test_an_edited_config_is_undone_in_place_only_when_the_parity_is_named(original, cli, refuses):
    CONFIG.write_text('{"heads": 4, "new": true}')
    outcome = cli("verify m")
    assert outcome.code == 1 and "m/config.json may be an edit" in outcome.out
    refuses("repair m --in-place", "m/config.json may be an edit")
    assert cli("repair m --in-place --parity m.parity").code == 0 and contents("m") == original


@pytest.mark.parametrize("has_backup", [False, True])
def test_a_newer_save_is_not_undone_in_place(has_backup, original, rng, refuses):
    if has_backup:
        shutil.copy("m/head/model.safetensors", "m/head/backup")
    for tensors in ({"w": rng.normal(size=(10, 100)).astype("f4")}, {"other": np.ones(7)}):
        save_file(tensors, "m/head/model.safetensors")
        refuses("repair m --in-place", "looks like an edit")


@pytest.mark.parametrize("name", ["m/text/12:30 é.bin", "m/empty"])
def test_a_file_in_no_known_format_that_was_saved_anew_is_not_undone(name, original, rng, refuses):
    Path(name).write_bytes(rng.bytes(3100))
    refuses("repair m --in-place", "may be an edit")
    repair_cli.repair("m", parity="m.parity", in_place=True)
    assert contents("m") == original


def test_too_much_damage_is_placed_and_partial_restores_the_rest(original, rng):
    shutil.copytree("m", "clean")
    os.rename("m/a.safetensors", "m/moved")
    byte_damage.run(np.fromfile("m/b.safetensors", np.uint8), rng, 0.3, start=50_000).tofile("m/b.safetensors")
    shutil.rmtree("m/text")
    damaged = contents("m")
    report = repair_cli.repair("m", in_place=True)
    statuses = {tensor.name: tensor.status for tensor in report.tensors}
    assert (report.status, statuses["b"], statuses["c"]) == ("unrepairable", "unrepairable", "intact")
    assert "m/b.safetensors: up to" in " ".join(report.notes) and contents("m") == damaged

    shutil.copytree("m", "again")
    restored = damaged | {Path("a.safetensors"): original[Path("a.safetensors")]}
    for settings, result in (({"output": "out"}, "out"), ({"in_place": True}, "m")):
        assert repair_cli.repair("m", partial=True, **settings).status == "unrepairable"
        assert contents(result) == restored

    (advice,) = (note for note in report.notes if "would have sufficed" in note)
    repair_cli.protect("clean", "stronger", overhead=int(advice.split("--overhead ")[1].split("`")[0]))
    repair_cli.repair("again", parity="stronger", in_place=True)
    assert contents("again").items() >= original.items()


def test_partial_writes_the_blocks_that_are_confirmed(rng):
    clean = np.frombuffer(rng.bytes(40_000_000), np.uint8)
    clean.tofile("blob")
    repair_cli.protect("blob", overhead=1)
    row, broken = 2 * (-(-len(clean) // 2 // 896) | 1), clean.copy()
    for number in range(100, 120):  # too much for the last stripe alone
        broken[number * row - 50 : number * row] ^= 1
    broken[500 * row + 9] ^= 1
    broken.tofile("blob")
    assert repair_cli.repair("blob", "out", partial=True).status == "unrepairable"
    broken[500 * row + 9] ^= 1
    assert np.array_equal(np.fromfile("out", np.uint8), broken)


@pytest.mark.parametrize("name", ["../outside", "/outside", "a/../../outside", ".git/hooks/run", "a\0b", ""])
def test_a_name_that_leads_elsewhere_is_refused(name, original, refuses, monkeypatch):
    def seal(path, manifest, *rest):
        real_seal(
            path, replace(manifest, members=(replace(manifest.members[0], name=name), *manifest.members[1:])), *rest
        )

    real_seal = writing.seal
    monkeypatch.setattr(writing, "seal", seal)
    repair_cli.protect("m")
    refuses("repair m --in-place", "parity file m.parity is damaged")


def test_nothing_is_written_through_a_link_that_leaves_the_folder(original, refuses):
    os.rename("m/text", "outside")
    os.symlink("../outside", "m/text")
    flip("outside/12:30 é.bin")
    refuses("repair m --in-place", "leads outside")
    os.remove("m/text")
    os.mkdir("m/text")
    os.symlink("../../outside/12:30 é.bin", "m/text/12:30 é.bin")
    refuses("repair m --in-place", "link to a file outside")
    repair_cli.repair("m", "out")
    assert contents("out") == original
    shutil.rmtree("out/text")
    os.symlink("../outside", "out/text")
    refuses("repair m -o out", "leads outside")


def test_a_hugging_face_snapshot_is_repaired_in_its_blobs(rng):
    for name in ("cache/blobs", "cache/snapshots/main"):
        Path(name).mkdir(parents=True)
    Path("cache/blobs/0a").write_bytes(content := rng.bytes(50_000))
    os.symlink("../../blobs/0a", "cache/snapshots/main/data")
    repair_cli.protect("cache/snapshots/main")
    flip("cache/blobs/0a")
    repair_cli.repair("cache/snapshots/main", in_place=True)
    assert Path("cache/blobs/0a").read_bytes() == content and Path("cache/snapshots/main/data").is_symlink()


def test_a_folder_of_one_model_can_go_to_one_file(rng):
    os.mkdir("m")
    save_file({"w": rng.normal(size=9000)}, "m/model.safetensors")
    CONFIG.write_text("{}")
    content = Path("m/model.safetensors").read_bytes()
    repair_cli.protect("m", "parity")
    flip("m/model.safetensors")
    for given in ("m", "m/model.safetensors"):
        repair_cli.repair(given, "fixed.safetensors", parity="parity")
        assert Path("fixed.safetensors").read_bytes() == content
