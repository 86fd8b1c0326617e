"""Reading the text files that people type."""

import codecs
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors and PDFs put in place of a minus sign or a space.
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u200b": "", "\ufeff": "", "\x1a": ""})
_WORDS: dict[str, object] = {
    "true": True,
    "yes": True,
    "false": False,
    "no": False,
    "null": None,
    "none": None,
    "~": None,
}
_WORDS |= {".inf": math.inf, "-.inf": -math.inf, ".nan": math.nan}


def read_text(path: Path) -> str:
    """Return a file's text with `\\n` line ends, whatever the encoding that an editor saved it in."""
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Keys, symbols and numbers are ASCII, so a wrong guess can garble only comments and file names.
        text = data.decode("cp1252", errors="replace")
    return re.sub(r"\r*\n|\r", "\n", text.translate(_LOOKALIKES))


def typed(text: Any) -> Any:
    """Read an unquoted word as the number, truth value or null that it spells, and otherwise as text."""
    if not isinstance(text, str):
        return text
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text
