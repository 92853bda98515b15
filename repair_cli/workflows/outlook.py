"""What `train` and `design` say of a layer's prospects."""

from repair_cli.core.capacity import capacity
from repair_cli.core.floats import DType
from repair_cli.core.rowspace import RowSpace
from repair_cli.report import Outlook
from repair_cli.workflows import causes


def outlook(name: str, repair: str, space: RowSpace, units: int, dtype: DType, note: str = "") -> Outlook:
    fraction = round(capacity(space, units, dtype), 2) if repair != "none" else 0.0
    if not space.rank or not space.redundancy:
        repair, note = "none", causes.NO_REDUNDANCY
    elif not space.checkable:
        repair, note, fraction = "none", causes.UNCHECKABLE, 0.0
    elif not fraction and not note:
        note = f"next to no redundancy; {causes.PROTECT}"
    return Outlook(name=name, repair=repair, rank=space.rank, width=space.width, capacity=fraction, note=note)
