"""Give a new file the owner, mode, access list and extended attributes of the one that it replaces."""

import errno
import os
import stat
import sys
from contextlib import suppress
from pathlib import Path

from repair_cli.errors import listing

_ACCESS_LISTS = {"system.posix_acl_access", "system.nfs4_acl"}
_OF_THE_OLD_BYTES = {"security.capability", "security.evm", "security.ima"}  # a write would void them too
_COPYFILE_ACL, _COPYFILE_XATTR = 1, 4  # from copyfile.h on macOS


def inherit(old: Path, new: Path) -> list[str]:
    """What cannot be kept narrows access and never widens it. Returns what the file lost, as predicates."""
    status, losses = old.stat(), []
    mode = stat.S_IMODE(status.st_mode)
    _copy_ownership(status, new)
    lost = _copy_attributes_on_macos(old, new) if sys.platform == "darwin" else _copy_attributes(old, new)
    if new.stat().st_uid != status.st_uid:
        losses.append("now belongs to you, since its owner could not be kept")
    if new.stat().st_gid != status.st_gid:
        mode &= ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3
        losses.append("could not keep its group, so the new group has no more access than others; see chgrp")
    if lost & _ACCESS_LISTS:
        mode &= stat.S_IRWXU
        losses.append("could not keep its access list, so only its owner has access; set the list again")
    if lost - _ACCESS_LISTS:
        losses.append(f"could not keep its extended attributes ({listing(lost - _ACCESS_LISTS)}); set them again")
    if stat.S_IMODE(new.stat().st_mode) != mode:  # on NFS, even a chmod that changes nothing rewrites the list
        new.chmod(mode)
    return losses


def _copy_ownership(status: os.stat_result, new: Path) -> None:
    """One at a time: only root may give a file away, but any member of a group may keep it in that group."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)


def _copy_attributes(old: Path, new: Path) -> set[str]:
    """Returns the names of those that were refused."""
    wanted, lost = _attribute_names(old) - _OF_THE_OLD_BYTES, set()
    inherited = (_attribute_names(new) & _ACCESS_LISTS) - wanted  # from the folder's default list
    # Access lists go last, as they can take away the permission to write the others.
    for name in sorted(wanted | inherited, key=lambda name: name in _ACCESS_LISTS):
        try:
            if name in inherited:
                os.removexattr(new, name)
            else:
                os.setxattr(new, name, os.getxattr(old, name))
        except OSError:
            lost.add(name)
    return lost


def _attribute_names(path: Path) -> set[str]:
    try:
        return set(os.listxattr(path)) if hasattr(os, "listxattr") else set()
    except OSError as error:
        if error.errno in (errno.ENOTSUP, errno.ENOSYS, errno.ENODATA, errno.EINVAL):  # the file system has none
            return set()
        raise


def _copy_attributes_on_macos(old: Path, new: Path) -> set[str]:
    """Python has no calls for them there. The system's own does not say which of the two kinds it lost."""
    import ctypes

    copyfile = ctypes.CDLL(None, use_errno=True).copyfile
    failed = copyfile(os.fsencode(old), os.fsencode(new), None, _COPYFILE_ACL | _COPYFILE_XATTR)
    return set(_ACCESS_LISTS) if failed and ctypes.get_errno() != errno.ENOTSUP else set()
