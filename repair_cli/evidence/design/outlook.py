"""What `train` and `design` say of a layer's prospects."""

from repair_cli.core.capacity import capacity
from repair_cli.core.floats import DType
from repair_cli.core.rowspace import RowSpace
from repair_cli.evidence.design import causes
from repair_cli.report import Outlook


def outlook(name: str, repair: str, space: RowSpace, units: int, dtype: DType, note: str = "") -> Outlook:
    fraction = round(capacity(space, units, dtype), 2) if repair != "none" else 0.0
    if obstacle := causes.of_space(space):
        repair, note, fraction = "none", obstacle, 0.0
    elif not fraction and not note:
        note = f"next to no redundancy; {causes.PROTECT}"
    return Outlook(name=name, repair=repair, rank=space.rank, width=space.width, capacity=fraction, note=note)
