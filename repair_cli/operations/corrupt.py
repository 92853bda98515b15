"""Damage a copy of a model, to try the rest."""

import math
from collections.abc import Sequence

from repair_cli import options
from repair_cli.core.damage import Damage
from repair_cli.corruption.file_bytes import ByteDamage, damage_files
from repair_cli.corruption.selection import select_tensors
from repair_cli.corruption.tensor import damage_tensor
from repair_cli.errors import counted, operation
from repair_cli.formats.checkpoint import open_checkpoint
from repair_cli.formats.output import drafted
from repair_cli.formats.source import PathLike
from repair_cli.options import require, require_choice
from repair_cli.report import CorruptReport


@operation
def corrupt(
    model: PathLike,
    output: PathLike,
    *,
    fraction: float,
    noise: str = "normal",
    mean: float = 1.0,
    scale: float = 1.0,
    tensors: Sequence[str] = (),
    seed: int = 0,
    in_bytes: str | None = None,
    anywhere: bool = False,
) -> CorruptReport:
    """Hit each value of the float tensors that match `tensors` (globs; all by default) with chance `fraction`.

    With `in_bytes` the files' bytes are hit instead, and their checksums left stale. `fraction` is then the share of
    bits that `flip`, of 4 KiB blocks that become a `hole` or `garbage`, or of the file that is `cut` off.
    Only the bytes of tensors are hit, unless `anywhere`.
    """
    require(0 <= fraction <= 1, f"--fraction must be from 0 to 1, not {fraction}")
    require_choice("--noise", noise, options.NOISES)
    require(math.isfinite(mean) and 0 <= scale < math.inf, "--mean must be finite, and --scale finite and not negative")
    require(seed >= 0, "--seed must not be negative")
    require_choice("--bytes", in_bytes, options.BYTE_DAMAGE)
    require(in_bytes or not anywhere, "--anywhere needs --bytes")
    patterns = [tensors] if isinstance(tensors, str) else tensors
    if in_bytes:
        require((noise, mean, scale) == ("normal", 1, 1), "--noise, --mean and --scale do not go with --bytes")
        require(not (patterns and (anywhere or in_bytes == "cut")), "--tensor does not go with --anywhere or a cut")
        to_bytes = ByteDamage(kind=in_bytes, fraction=fraction, patterns=patterns, anywhere=anywhere, seed=seed)
        with open_checkpoint(model) as clean:
            clean.require_whole()
            return damage_files(clean, output, to_bytes)
    damage = Damage(fraction, noise, mean, scale)
    with open_checkpoint(model) as clean, drafted(clean, output) as draft:
        clean.require_whole()
        # The copy would lack them, and so hide that the values may be shifted.
        require(not clean.trailing, f"{clean.label} has {counted(clean.trailing, 'trailing byte')}; repair it first")
        names = select_tensors(clean, patterns)
        changes = tuple(damage_tensor(clean, draft, name, damage, seed) for name in names)
        clean.require_whole()  # an unreadable chunk shows only once it is read
        draft.commit()
    return CorruptReport(seed=seed, tensors=changes)
