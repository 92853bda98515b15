"""What --guess makes of values that no clean model could hold."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from repair_cli.anomalies.replacements import NEUTRAL, Replacements, replacements
from repair_cli.anomalies.strays import GARBAGE_GAP, Strays
from repair_cli.core.floats import Array
from repair_cli.evidence.values.scan import Locate, Scan, scan
from repair_cli.evidence.values.wording import description, report_on
from repair_cli.formats.tensors import WritableStore
from repair_cli.report import POSITIONS_LISTED, Guess, Status, TensorReport

MOST_REPLACED = 0.5  # the share of a tensor beyond which what is left says too little about the rest
MOST_ROUNDS = 3  # with the worst strays gone the limit can fall, and show more


def can_guess(found: Scan) -> bool:
    """Whether guesses would leave nothing wrong. Zeros are as neutral as a value can be, so a hole has none."""
    return has_guesses(found) and not found.zero_runs.holes


def has_guesses(found: Scan) -> bool:
    return bool(found.strays) and all(map(_is_guessable, found.strays))


def _is_guessable(strays: Strays) -> bool:
    minus_inf, size = strays.minus_inf.count, strays.series.size
    may_be_a_mask = minus_inf > 1 and 2 * minus_inf > strays.count and not strays.series.is_scales
    is_lone_flip = size == 1 and strays.huge.count == 1
    return not may_be_a_mask and (strays.count <= MOST_REPLACED * size or is_lone_flip)


def guess(draft: WritableStore, found: Scan, locate: Locate, as_saved: bool) -> TensorReport:
    """Write the guesses. The tensor is `approximate` only if it then passes the scan."""
    before, guesses, changed = report_on(found, as_saved), list[Guess](), 0
    for _ in range(MOST_ROUNDS):
        for strays in found.strays:
            for change in replacements(draft, strays, undo_flips=not as_saved):
                guesses += _listed(strays, change, room=POSITIONS_LISTED - len(guesses))
                changed += len(change.places)
                change.piece.bits[change.places] = change.bits
                draft.write(found.tensor.name, change.piece.index, change.piece.values)
        found = scan(draft, found.tensor.name, locate, only_not_finite=as_saved)
        if not has_guesses(found):
            break
    note = f"{before.note}; {changed:,} {'value was' if changed == 1 else 'values were'} guessed"
    if unlisted := changed - sum(each.values for each in guesses):
        note += f", of which the last {unlisted:,} are not listed"
    if found.is_damaged:
        return replace(before, guesses=tuple(guesses), note=f"{note}; what is left is {description(found, as_saved)}")
    return replace(before, status=Status.APPROXIMATE, guesses=tuple(guesses), note=note)


def _listed(strays: Strays, change: Replacements, room: int) -> Iterator[Guess]:
    series, layout = strays.series, strays.series.layout
    was = layout.decode(change.piece.bits[change.places].astype(layout.unsigned))
    now = layout.decode(change.bits)
    bounds = _group_bounds(change)[: room + 1].tolist()
    for first, stop in pairwise(bounds):
        bit, is_garbage = int(change.flipped[first]), change.in_garbage[first]
        neutral = "a neutral value for those in a run that are too large" if is_garbage else "a neutral value"
        yield Guess(
            position=series.position(change.piece.start + int(change.places[first])),
            values=stop - first,
            was="garbage" if is_garbage else f"{was[first]:.7g}",
            now=f"{now[first] + 0.0:.7g}",
            reason=neutral if bit == NEUTRAL else f"exponent bit {bit} flipped back",
        )


def _group_bounds(change: Replacements) -> Array:
    """The changes in one run of garbage are listed as one, and so are equal neighbours, such as a run of NaN."""
    old, steps = change.piece.bits[change.places], np.diff(change.places)
    same_garbage = change.in_garbage[1:] & change.in_garbage[:-1] & (steps <= GARBAGE_GAP)
    same_value = (old[1:] == old[:-1]) & (steps == 1)
    return np.concatenate([[0], np.flatnonzero(~(same_garbage | same_value)) + 1, [len(old)]])
