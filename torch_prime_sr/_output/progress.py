"""Progress bars."""

import sys
from collections.abc import Iterable
from typing import Any

from tqdm import tqdm


def progress_bar(items: Iterable[Any] | None, title: str | None, unit: str, **options: Any) -> Any:
    """Return a bar on standard error, or without a title one that stays hidden."""
    # A batch job's log should not fill up with redrawn bars.
    pace: Any = {"mininterval": 0.2 if sys.stderr.isatty() else 30, "maxinterval": 60}
    return tqdm(items, desc=title, unit=unit, disable=title is None, dynamic_ncols=True, **pace, **options)
