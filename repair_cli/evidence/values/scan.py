"""What a tensor's values show by themselves."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from repair_cli.anomalies.holes import ZeroRuns, find_holes
from repair_cli.anomalies.screen import screen
from repair_cli.anomalies.series import in_its_byte_order, series_of
from repair_cli.anomalies.strays import StrayGroup, Strays, find_strays
from repair_cli.core.floats import is_extension
from repair_cli.evidence.damaged_values import DamagedValues
from repair_cli.evidence.values.conventions import is_bound, is_mask, is_matrix, why_zero
from repair_cli.formats.tensors import Store, Tensor

MASK = "holds -Inf in the pattern of a mask, which is taken to be meant"
BOUND = "is infinite, as a constant or a starting value may be, which is taken to be meant"

Locate = Callable[[], int | None]  # gives a Scan's origin, which can take a walk over all of a tensor's chunks


@dataclass(frozen=True)
class Scan:
    tensor: Tensor
    origin: int | None = None  # the byte of its file at which it starts, if it lies there in one run
    strays: tuple[Strays, ...] = ()
    zero_runs: ZeroRuns = ZeroRuns()  # noqa: RUF009 - it is frozen
    is_wiped: bool = False
    other_not_finite: DamagedValues | None = None  # in a complex or 8-bit type, where nothing else is looked for
    meant: str = ""  # why something that looks wrong is not

    @property
    def is_damaged(self) -> bool:
        return bool(self.strays or self.zero_runs.holes or self.is_wiped or self.other_not_finite)


def scan(model: Store, name: str, locate: Locate, only_not_finite: bool = False) -> Scan:
    """The tensor must be there in full. It is read once, and again only if something in it stands out."""
    tensor = model.tensors[name]
    if not (series := series_of(tensor)):
        return _without_series(model, tensor, only_not_finite)
    screening = screen(model, tensor, series)
    found = Scan(tensor, locate() if screening.large or screening.has_zero_block else None)
    if screening.is_zero:
        return found if only_not_finite else _all_zero(model, found)
    if screening.has_zero_block and not only_not_finite:
        found = replace(found, zero_runs=find_holes(model, tensor, found.origin))
    for each in screening.large:
        strays, meant = _without_meant_inf(model, find_strays(model, in_its_byte_order(model, each), only_not_finite))
        found = replace(found, strays=(*found.strays, strays) if strays.count else found.strays, meant=meant)
    return found


def _all_zero(model: Store, found: Scan) -> Scan:
    if not is_matrix(found.tensor) or not found.tensor.size:
        return found
    convention = why_zero(model, found.tensor.name)
    return replace(found, is_wiped=not convention, meant=convention or "")


def _without_meant_inf(model: Store, strays: Strays) -> tuple[Strays, str]:
    series, minus_inf = strays.series, strays.minus_inf.count
    if series.is_scales:
        return strays, ""
    if minus_inf + strays.plus_inf.count == series.size and is_bound(model, series.tensor.name):
        return replace(strays, minus_inf=StrayGroup(), plus_inf=StrayGroup()), BOUND
    others = strays.count - minus_inf
    if minus_inf > others and is_mask(model, series.tensor.name, others):
        return replace(strays, minus_inf=StrayGroup(), keeps_minus_inf=True), MASK
    return strays, ""


def _without_series(model: Store, tensor: Tensor, only_not_finite: bool) -> Scan:
    """Integers are read too, since a damaged chunk shows only then."""
    floating = tensor.dtype.kind in "fc" or is_extension(tensor.dtype)
    damaged, is_zero, only_minus_inf = DamagedValues(tensor), floating, tensor.dtype.kind != "c"
    for index in tensor.pieces():
        values = model.read(tensor.name, index)
        if floating:
            with np.errstate(invalid="ignore"):
                not_finite = ~np.isfinite(values)
                damaged.add(index, not_finite)
                is_zero = is_zero and not values.any()
                only_minus_inf = only_minus_inf and bool((values[not_finite].astype(float) == -np.inf).all())
    if not damaged.count:
        return _all_zero(model, Scan(tensor)) if is_zero and not only_not_finite else Scan(tensor)
    if only_minus_inf and is_mask(model, tensor.name):
        return Scan(tensor, meant=MASK)
    return Scan(tensor, other_not_finite=damaged)
