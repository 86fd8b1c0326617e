"""Turning errors, warnings and signals into plain lines and exit statuses."""

import logging
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

from torch_prime_sr._input.errors import CommandError

# The arguments that the library's messages name, as someone at the command line knows them.
_FLAGS = {
    **{"n_walkers": "--walkers", "n_proposals": "--proposals", "burn_in": "--burn-in", "n_batches": "--eval-batches"},
    **{"n_determinants": "--determinants", "n_heads": "--heads", "n_layers": "--layers"},
    **{"max_recoveries": "--max-recoveries", "norm_constraint": "--norm-constraint"},
}


def run_plainly(action: Callable[[], None]) -> int:
    """Run `action`, and return its exit status."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, _stop) if on_main_thread else None
    thread_hook, threading.excepthook = threading.excepthook, partial(_unless_os_error, threading.excepthook)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("ignore", message=".*LeafSpec.*|.*GPU available but not used")
            _with_memory_errors(action)
    except (ValueError, OSError, MemoryError, CommandError) as error:
        if os.environ.get("PRIME_SR_TRACEBACK"):
            raise
        print(f"prime-sr: error: {_explain(error)}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 1 if isinstance(error, CommandError | FloatingPointError) else 2
    except (KeyboardInterrupt, SystemExit) as stop:
        for note in getattr(stop, "__notes__", ()):
            print(f"prime-sr: interrupted. {note}", file=sys.stderr)
        return int(stop.code or 0) if isinstance(stop, SystemExit) else 128 + signal.SIGINT
    finally:
        threading.excepthook = thread_hook
        if before is not None:
            signal.signal(signal.SIGTERM, before)
    return 0


def quieten_lightning() -> None:
    """Drop Lightning's banners and tips. Call this once it is imported, since importing it sets the level."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)


def _with_memory_errors(action: Callable[[], None]) -> None:
    try:
        action()
    except RuntimeError as error:
        from torch_prime_sr._devices.memory import OUT_OF_MEMORY_CURE, is_out_of_memory  # Late, since it loads torch.

        if not is_out_of_memory(error):
            raise
        plain = CommandError(
            f"Out of memory: {str(error).partition('. ')[0].rstrip('.')}. Lower --memory-gb, or share the walkers over "
            "more --devices; a run can be resumed with either. Otherwise start again with fewer --walkers."
        )
        plain.__notes__ = [note for note in getattr(error, "__notes__", ()) if note != OUT_OF_MEMORY_CURE]
        raise plain from error


def _unless_os_error(show: Callable[[Any], object], failure: Any) -> None:
    # TensorBoard's thread would print a traceback for a full disk, which it reports to the main thread anyway.
    if not isinstance(failure.exc_value, OSError):
        show(failure)


def _stop(number: int, _: Any) -> None:
    raise SystemExit(128 + number)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)


def _with_flags(message: str) -> str:
    return re.sub(rf"(?<![\w'.])({'|'.join(_FLAGS)})\b", lambda found: _FLAGS[found[1]], message)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    from tqdm import tqdm

    tqdm.write(f"prime-sr: warning: {_with_flags(str(message))}", file=sys.stderr)
