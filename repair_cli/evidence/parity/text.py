"""Whether a file is text. A change that leaves it so may be an edit."""

import codecs
import json
import re
from contextlib import suppress
from enum import IntEnum
from pathlib import Path

LONGEST_TEXT = 1 << 22  # bytes of a file that are read to tell whether it is text
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1a]")


class TextForm(IntEnum):
    """Each is stricter than the one before, and so less likely to survive damage."""

    BINARY = 0
    TEXT = 1
    JSON = 2


def is_text(path: Path) -> bool:
    return text_form(path) > TextForm.BINARY


def text_form(path: Path) -> TextForm:
    with open(path, "rb") as file:
        content = file.read(LONGEST_TEXT)
    try:
        text = codecs.getincrementaldecoder("utf-8-sig")().decode(content)
    except UnicodeDecodeError:
        return TextForm.BINARY
    if not text or _CONTROL.search(text):
        return TextForm.BINARY
    with suppress(ValueError, RecursionError):
        json.loads(text)
        return TextForm.JSON
    return TextForm.TEXT
