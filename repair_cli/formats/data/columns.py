"""How the user names a column, and what the usual names mean."""

import re
import unicodedata
from collections.abc import Sequence

_LABEL_NAMES = frozenset(["y", "label", "labels", "target", "class", "response"])
# pandas, readr and R call a column without a name "Unnamed: 0", "...1" and "X".
_ROW_ID_NAME = re.compile(
    r"(?i:|#|unnamed: \d+(\.\d+)?|\.\.\.\d+|level_0|index|idx|no\.?|nr\.?|(row|sample)[ _.]?(names?|id|number)?"
    r"|(.*[ _.])?id)"
)


def clean(name: str) -> str:
    """The same name, however it was spaced and its accents composed."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def is_label_name(name: str) -> bool:
    return name.lower() in _LABEL_NAMES


def is_row_id_name(name: str) -> bool:
    return bool(_ROW_ID_NAME.fullmatch(name))


def position_of(key: str, count: int) -> int | None:
    """Counted from 0, or back from -1."""
    return int(key) % count if re.fullmatch(r"-?\d{1,12}", key) and -count <= int(key) < count else None


def named(key: str, names: Sequence[str]) -> list[int]:
    """Where this name stands. Case counts only if there is an exact match."""
    key = clean(key)
    exact = [position for position, name in enumerate(names) if name == key]
    return exact or [position for position, name in enumerate(names) if name.casefold() == key.casefold()]
