"""Hints for misspelt settings."""

import difflib
from collections.abc import Iterable


def suggestion(key: str, settings: Iterable[str]) -> str:
    """Return a hint at the setting that a misspelt `key` stands for."""
    close = difflib.get_close_matches(key.lower(), [*settings, "system"], n=1)
    return f"Did you mean {close[0]!r}?" if close else "List the settings with 'prime-sr run SYSTEM --help'."
