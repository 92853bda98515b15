"""Damage a model's files as a disk or a download would, leaving every checksum as it was."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from repair_cli.core.floats import Array
from repair_cli.corruption.hit_counter import HitCounter
from repair_cli.corruption.places import BLOCK, flip_masks, merged, share_of, whole_blocks
from repair_cli.corruption.report import BytesReport
from repair_cli.corruption.selection import matching_tensors
from repair_cli.formats.atomic import Staging
from repair_cli.formats.checkpoint import Checkpoint
from repair_cli.formats.destination import Destination
from repair_cli.formats.output import format_for
from repair_cli.formats.runs import ByteFile
from repair_cli.formats.source import PathLike
from repair_cli.formats.targets import Targets, beside, in_folder, names_one_file
from repair_cli.options import require


@dataclass(frozen=True, kw_only=True)
class ByteDamage:
    kind: str  # one of options.BYTE_DAMAGE
    fraction: float  # of the bits that flip, of the blocks that are overwritten, or of the file that is cut off
    patterns: Sequence[str] = ()
    anywhere: bool = False  # also in headers and directories
    seed: int = 0


def damage_files(model: Checkpoint, output: PathLike, damage: ByteDamage) -> BytesReport:
    rng, runs = np.random.default_rng(damage.seed), _exposed(model, damage)
    blocks = _chosen_blocks(runs, damage.fraction, rng) if damage.kind in ("hole", "garbage") else {}
    hits = HitCounter(model)
    with Staging(model.paths) as staging:
        destination = Destination(staging, model.source, model.paths, _targets(model, output))
        for path in runs:
            with closing(ByteFile(destination.copy(path), writable=True)) as file:
                if damage.kind == "cut":
                    kept = file.size - share_of(file.size, damage.fraction)
                    hits.add_removed(path, range(kept, file.size))
                    file.truncate(kept)
                    continue
                for start, old, new in _changes(file, runs[path], blocks.get(path, ()), damage, rng):
                    file.write_at(start, new)
                    hits.add_changed(path, start + np.flatnonzero(old != new))
        destination.commit()
    return hits.report(damage.seed)


def _exposed(model: Checkpoint, damage: ByteDamage) -> dict[Path, list[range]]:
    """The bytes of each file that may be hit. Only the last file that holds tensors is cut."""
    if damage.kind == "cut":
        return {path: [] for path in list(model.homes.values() or model.files)[-1:]}
    if damage.anywhere:
        return {path: [range(os.path.getsize(path))] for path in model.files}
    extents: dict[Path, list[range]] = {}
    for name in matching_tensors(list(model.tensors), damage.patterns, "tensor"):
        extents.setdefault(model.homes[name], []).extend(model.extents(model.tensors[name].alias_of or name))
    runs = {path: merged(found) for path, found in extents.items()}
    require(any(runs.values()), f"the tensors of {model.label} lie at no known bytes; add --anywhere")
    return runs


def _chosen_blocks(runs: Mapping[Path, list[range]], fraction: float, rng: np.random.Generator) -> dict[Path, Array]:
    blocks = {path: whole_blocks(found) for path, found in runs.items()}
    total = sum(map(len, blocks.values()))
    require(total, f"no whole block of {BLOCK:,} bytes can be hit; try --anywhere, or --noise zero or burst")
    is_chosen = rng.permutation(total) < share_of(total, fraction)
    of_each_file = np.split(is_chosen, np.cumsum([len(starts) for starts in blocks.values()])[:-1])
    return {path: starts[chosen] for (path, starts), chosen in zip(blocks.items(), of_each_file, strict=True)}


def _changes(
    file: ByteFile, runs: list[range], blocks: Array | tuple[()], damage: ByteDamage, rng: np.random.Generator
) -> Iterator[tuple[int, Array, Array]]:
    """An offset, the bytes there, and those to put in their place."""
    if damage.kind == "flip":
        for start, mask in flip_masks(runs, damage.fraction, rng):
            old = np.frombuffer(file.take(start, len(mask)), np.uint8)
            yield start, old, old ^ mask
    for start in map(int, blocks):
        new = bytes(BLOCK) if damage.kind == "hole" else rng.bytes(BLOCK)
        yield start, np.frombuffer(file.take(start, BLOCK), np.uint8), np.frombuffer(new, np.uint8)


def _targets(model: Checkpoint, output: PathLike) -> Targets:
    source = model.source
    others = [path for path in model.paths if path != source.path]
    if not names_one_file(output, source) and (others or source.folder):
        return in_folder(source, others, output)
    require(
        format_for(output, model) == model.format, f"--bytes cannot convert; give -o the extension of {model.label}"
    )
    if not others:
        return {source.path: output}
    require(source.path in model.files, f"{model.label} is in several files; give -o a folder")
    return beside(source, others, output)
