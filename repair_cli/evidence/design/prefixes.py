"""Initial weights saved as a bare state dict, beside a checkpoint that nests it under `model.`, or the reverse."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import replace

from repair_cli.core.floats import Array
from repair_cli.formats.tensors import Index, Store


class _Renamed(Store):
    def __init__(self, store: Store, old: str, new: str) -> None:
        self._store = store
        self._names = {new + name.removeprefix(old): name for name in store.tensors if name.startswith(old)}
        self.tensors = {
            name: replace(store.tensors[own], name=name, alias_of=None) for name, own in self._names.items()
        }

    def read(self, name: str, index: Index = ()) -> Array:
        return self._store.read(self._names[name], index)

    def loss(self, name: str) -> str | None:
        return self._store.loss(self._names[name])


def aligned(initial: Store, names: Collection[str]) -> Store:
    """`initial` under these names, if it has none of them but one prefix makes the most of them match."""
    if any(name in initial.tensors for name in names):
        return initial
    wanted = set(names)
    votes = Counter(("", prefix) for name in names for prefix, rest in _splits(name) if rest in initial.tensors)
    votes += Counter((prefix, "") for name in initial.tensors for prefix, rest in _splits(name) if rest in wanted)
    ranked = votes.most_common(2)
    if not ranked or (len(ranked) == 2 and ranked[0][1] == ranked[1][1]):
        return initial
    return _Renamed(initial, *ranked[0][0])


def _splits(name: str) -> Iterator[tuple[str, str]]:
    return ((name[: at + 1], name[at + 1 :]) for at, character in enumerate(name) if character in "./")
