"""What a file keeps when it is replaced, and what each system needs for that."""

import ctypes
import errno
import fcntl
import os
import platform
import stat
import struct
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest

import repair_cli
from repair_cli import ModelRepairError
from repair_cli.formats import scratch
from repair_cli.formats.atomic import Staging
from tests.helpers import COMMAND, assert_restored

ACCESS, DEFAULT = "system.posix_acl_access", "system.posix_acl_default"
# The owner and user 4321 may read and write, and the group may not, although the mode reads 0660.
ENTRIES = [(0x01, 6, -1), (0x02, 6, 4321), (0x04, 0, -1), (0x10, 6, -1), (0x20, 0, -1)]
ACL = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in ENTRIES)
OLD = Path("old")


@pytest.fixture(autouse=True)
def _old_file(_own_folder):
    OLD.write_text("old")


def replace(*targets):
    with Staging() as staging:
        for target in targets:
            staging.reserve(target).write_text("new")
        staging.commit()
    return " ".join(staging.notes)


def set_attribute(path, name, value):
    try:
        os.setxattr(path, name, value)
    except (OSError, AttributeError):
        pytest.skip("no extended attributes here")


def refusing(code):
    def call(*arguments, **settings):
        raise OSError(code, os.strerror(code))

    return call


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_the_access_list_and_attributes_are_kept():
    set_attribute(OLD, ACCESS, ACL)
    set_attribute(OLD, "user.origin", b"hub")
    assert replace(OLD) == ""
    assert (os.getxattr(OLD, ACCESS), os.getxattr(OLD, "user.origin"), mode(OLD)) == (ACL, b"hub", 0o660)


def test_the_default_list_of_the_folder_goes_to_a_new_file_only():
    set_attribute(".", DEFAULT, ACL)
    replace(OLD, "new")
    assert ACCESS not in os.listxattr(OLD) and os.getxattr("new", ACCESS) == ACL


def test_a_list_that_cannot_be_kept_narrows_access(monkeypatch):
    set_attribute(OLD, ACCESS, ACL)
    set_attribute(OLD, "user.origin", b"hub")
    monkeypatch.setattr(os, "setxattr", refusing(errno.EPERM))
    notes = replace(OLD)
    assert "access list" in notes and "user.origin" in notes and mode(OLD) == 0o600


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_a_group_that_cannot_be_kept_does_not_pass_its_access_on(monkeypatch):
    os.chown(OLD, 4321, 4321)
    OLD.chmod(0o664)
    assert replace(OLD) == "" and (OLD.stat().st_uid, OLD.stat().st_gid) == (4321, 4321)
    monkeypatch.setattr(os, "chown", refusing(errno.EPERM))
    assert "its group" in replace(OLD) and mode(OLD) == 0o644


def test_a_hard_linked_twin_is_told_of():
    os.link(OLD, "twin")
    assert "old had a hard-linked twin" in replace(OLD) and Path("twin").read_text() == "old"


def test_nobody_else_can_read_a_staged_file_but_a_child_can_lock_it():
    with Staging() as staging:
        staged = staging.reserve(OLD)
        assert mode(staged.parent) == 0o700
        lock = "import fcntl, sys; fcntl.flock(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
        subprocess.run([sys.executable, "-c", lock, staged], check=True)


@pytest.mark.parametrize("name", ["/dev/stdout", "/dev/fd/1"])
def test_standard_output_that_is_an_unlinked_file(story, name):
    story.train()
    story.corrupt()
    with tempfile.TemporaryFile(dir=".", buffering=0) as output:
        before = os.listdir()
        command = [*COMMAND, "repair", story.broken, "--design", story.design, "-o", name]
        subprocess.run(command, stdout=output, check=True)
        assert os.listdir() == before
        story.repair()
        output.seek(0)
        assert output.read().startswith(Path(story.fixed).read_bytes())


def test_a_descriptor_is_written_where_it_stands_and_only_if_it_is_open_for_that():
    with open(OLD, "ab") as appending, open(OLD, "rb") as reading:
        replace(f"/dev/fd/{appending.fileno()}")
        with pytest.raises(ModelRepairError, match="not open for writing"):
            replace(f"/dev/fd/{reading.fileno()}")
    assert OLD.read_text() == "oldnew"


def test_a_model_that_is_named_by_a_descriptor(story):
    story.train()
    story.corrupt()
    with open(story.broken, "r+b") as file:
        name = f"/dev/fd/{file.fileno()}"
        repair_cli.repair(name, design=story.design, in_place=True)
        assert story.verify(name).status == "damaged"  # the old file, which now has no name
    assert_restored(story.broken, story.model)


@pytest.mark.parametrize("code", [errno.EACCES, errno.EROFS])
def test_a_read_only_folder_is_not_told_to_free_space(code, monkeypatch):
    monkeypatch.setattr(os, "mkdir", refusing(code))
    with pytest.raises(ModelRepairError, match=r"could not write old: .*(permission to write|writable folder)"):
        replace(OLD)


def test_a_read_only_folder_is_refused_before_the_work(monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, wanted: False)
    with pytest.raises(ModelRepairError, match="read-only"):
        Staging().check(OLD)


def test_an_interrupt_between_renames_does_not_leave_half_a_model(monkeypatch):
    def interrupted(source, target):
        os.rename(source, target)
        if target.name == "old":
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        replace(OLD, "second")
    assert {path.name: path.read_text() for path in Path().iterdir()} == {"old": "new", "second": "new"}


def test_only_folders_that_are_known_to_be_abandoned_are_removed():
    def left(number, machine, age=0):
        lock = Path(f".model-repair-{number:016x}", "lock")
        lock.parent.mkdir()
        if machine is not None:
            lock.write_text(machine)
            os.utime(lock, (lock.stat().st_mtime - age,) * 2)
        return lock.parent

    gone = [left(0, platform.node()), left(1, "elsewhere", 2 * scratch.FOREIGN_SECONDS)]
    kept = [left(2, "elsewhere"), left(3, None), left(4, platform.node()).rename("mine") / "lock"]
    Path(f".model-repair-{5:016x}").symlink_to("mine")
    replace(OLD)
    assert not any(path.exists() for path in gone) and all(path.exists() for path in kept)


def test_without_locks_a_live_run_is_left_alone(monkeypatch):
    with Staging() as staging:
        with monkeypatch.context() as patch:
            patch.setattr(fcntl, "flock", refusing(errno.ENOLCK))
            staged = staging.reserve("new")
        replace(OLD)
        assert staged.exists()


@pytest.fixture
def _windows_renames(monkeypatch):
    if not Path("/proc/self/fd").is_dir():
        pytest.skip("open files cannot be listed here")

    def rename(source, target):
        if {str(source), str(target)} & {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}:
            raise PermissionError(errno.EACCES, "Access is denied")
        os.rename(source, target)

    monkeypatch.setattr(os, "replace", rename)


@pytest.mark.parametrize("evidence", ["design", "parity"])
@pytest.mark.parametrize("suffix", [".safetensors", ".h5"])
def test_windows_repairs_in_place(story, suffix, evidence, _windows_renames):
    story.use(suffix)
    story.train()
    story.corrupt(0.005)
    repair_cli.protect(story.model, "parity", overhead=50)
    given = {"design": story.design} if evidence == "design" else {"parity": "parity"}
    assert repair_cli.repair(story.broken, in_place=True, **given).status == "repaired"
    assert_restored(story.broken, story.model)


def test_windows_names_a_file_that_another_program_holds(_windows_renames):
    with open(OLD), pytest.raises(ModelRepairError, match="close any program"):
        replace(OLD)
    assert os.listdir() == ["old"] and OLD.read_text() == "old"


@pytest.fixture
def macos(monkeypatch):
    """The calls that reach the system, each with what the old file held at the time."""
    calls = []
    system = SimpleNamespace(copyfile=lambda old, new, state, flags: calls.append((flags, OLD.read_text())))
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(ctypes, "CDLL", lambda name, use_errno: system)
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: calls.append((command, OLD.read_text())))
    return calls


def test_macos_flushes_the_drive_and_copies_attributes_before_the_rename(macos):
    replace(OLD)
    assert macos == [(51, "old"), (5, "old"), (51, "new")]


def test_macos_does_without_the_flush_only_where_there_is_none(macos, monkeypatch):
    monkeypatch.setattr(fcntl, "fcntl", refusing(errno.EIO))
    with pytest.raises(ModelRepairError, match="could not write"):
        replace(OLD)
    monkeypatch.setattr(fcntl, "fcntl", refusing(errno.ENOTSUP))
    replace(OLD)
    assert OLD.read_text() == "new"
