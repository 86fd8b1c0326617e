"""Finding a run's newest checkpoint that is whole."""

import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from torch_prime_sr import _checks
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr.training._vmc import CHECKPOINT_KEY, CHECKPOINT_VERSION


def newest_whole(folder: RunFolder) -> tuple[dict[str, Any] | None, list[Path]]:
    """Return the newest checkpoint that loads, or None if none was saved, and the damaged ones that are newer."""
    damaged: list[Path] = []
    for path in reversed(folder.saved_checkpoints()):
        if (checkpoint := _load(path)) is None:
            damaged.append(path)
            continue
        _checks.stored_version("a checkpoint", checkpoint.get(CHECKPOINT_KEY), CHECKPOINT_VERSION)
        for each in damaged:
            warnings.warn(f"{each} is damaged, so the earlier {path.name} is used.", stacklevel=2)
        return checkpoint, damaged
    if damaged:
        raise ValueError(f"Every checkpoint in {folder.checkpoints} is damaged. Restore one, or start a new run.")
    return None, []


def _load(path: Path) -> dict[str, Any] | None:
    try:
        # torch.load alone would not notice changed bytes inside a tensor.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                return None
        checkpoint: dict[str, Any] = torch.load(path, map_location="cpu", weights_only=True)
    except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError):
        return None
    return checkpoint
