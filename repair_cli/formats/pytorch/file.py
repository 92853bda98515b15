"""A PyTorch file as tensors."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from repair_cli.errors import FileError, UnsupportedError
from repair_cli.formats.archive.archive import explained
from repair_cli.formats.npz_file import array_view
from repair_cli.formats.pytorch.layouts import MAIN, Edit, Layout, LegacyLayout, ZipLayout
from repair_cli.formats.pytorch.leaves import InlineArray, Leaf, StoredTensor, whole_storage
from repair_cli.formats.pytorch.names import named_leaves
from repair_cli.formats.pytorch.pickles import Blob, BrokenPickle, OverLimit
from repair_cli.formats.regions import MemoryRegion
from repair_cli.formats.signatures import Sample, is_legacy_torch
from repair_cli.formats.tensors import Checksum, with_unique_names
from repair_cli.formats.views import View, ViewFile


class TorchFile(ViewFile):
    format = "torch"

    def __init__(self, path: Path, label: str, writable: bool = False) -> None:
        self._inline: dict[tuple[str, Blob], MemoryRegion] = {}
        self._homes: dict[str, tuple[str, str | None]] = {}
        with _explained(label):
            legacy = is_legacy_torch(Sample(path))
            self._layout: Layout = LegacyLayout(path, writable) if legacy else ZipLayout(path, label, writable)
            try:
                self._adopt(self._find_views(label), label, writable)
            except BaseException:
                self._layout.close()
                raise
        whole = not any(tensor.missing for tensor in self.tensors.values())
        self.flaws = self._layout.flaws + (self._layout.end_flaws if whole else ())
        self.trailing = self._layout.trailing

    def _find_views(self, label: str) -> dict[str, View]:
        found = [(name, (pickle, leaf)) for pickle in self._layout.pickles for name, leaf in self._leaves(pickle)]
        if not found:
            raise UnsupportedError(f"{label} is a PyTorch file that holds no tensor; give the file with the weights")
        views = {}
        for name, (pickle, leaf) in with_unique_names(found).items():  # the keys 1 and "1" give one name
            if isinstance(leaf, InlineArray):
                views[name], self._homes[name] = self._inline_view(pickle, leaf), (pickle, None)
            else:
                home = self._homes[name] = pickle, leaf.storage.key
                views[name] = View(self._layout.regions[home], leaf.placement, self._layout.swapped, leaf.plain)
        return views

    def _leaves(self, pickle: str) -> list[tuple[str, Leaf]]:
        """A storage that no name leads to is listed too, so that damage to it is not overlooked."""
        prefix = "" if pickle == MAIN else f".{pickle}"
        leaves = named_leaves(self._layout.pickles[pickle].root, prefix)
        used = {leaf.storage.key for _, leaf in leaves if isinstance(leaf, StoredTensor)}
        unused = [s for (home, key), s in self._layout.storages.items() if home == pickle and key not in used]
        return leaves + [(f"storage.{ascii(storage.key)[1:-1]}", whole_storage(storage)) for storage in unused]

    def _inline_view(self, pickle: str, array: InlineArray) -> View:
        region = self._inline.setdefault((pickle, array.blob), MemoryRegion(array.blob.data))
        if not (view := array_view(region, 0, array.stored, array.shape, array.fortran)):
            raise BrokenPickle("the shape of a NumPy array does not match its length")
        return view

    def checksums(self) -> list[Checksum]:
        return self._layout.checksums(self._homes)

    @property
    def can_salvage(self) -> bool:
        lost = self._layout.lost_storages
        keeps_any = any(home not in lost and self.tensors[name].size for name, home in self._homes.items())
        return keeps_any and self._layout.can_drop_tensors

    def salvage(self, target: Path) -> None:
        with _explained(self._label):
            self._layout.salvage(target)

    def _finish(self, whole: bool) -> None:
        edits: dict[str, list[Edit]] = defaultdict(list)
        for (pickle, blob), region in self._inline.items():
            if (data := region.data.tobytes()) != blob.data:
                edits[pickle].append((range(blob.start, blob.stop), blob.spelled(data)))
        with _explained(self._label):
            self.resealed = self._layout.finish(edits, whole)

    def discard(self) -> None:
        super().discard()
        self._layout.close()


@contextmanager
def _explained(label: str) -> Iterator[None]:
    try:
        with explained(label):
            yield
    except OverLimit as error:
        raise FileError(
            f"the pickle in {label} is over the limit of {error}; if the file is sound, save its state_dict alone"
        ) from error
    except BrokenPickle as error:
        cause = ascii(str(error))[1:-1][:120]
        raise FileError(
            f"{label} is a PyTorch file that is damaged or cut short ({cause}); restore it with --parity or a copy"
        ) from error
