"""Calling the code that a config names, and tracing a failure back to the user's own line."""

import hashlib
import importlib
import inspect
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from torch_prime_sr._devices.memory import is_out_of_memory
from torch_prime_sr._input.errors import NonFiniteError, NotAWavefunctionError

_PACKAGE = __name__.partition(".")[0]


def anchored(code: str, folder: Path) -> str:
    """Make `file.py:name` absolute, and `module:name` too if that module is a file in `folder`."""
    source, _, name = code.rpartition(":")
    path = folder.absolute() / Path(source if source.endswith(".py") else f"{source}.py").expanduser()
    return f"{path}:{name}" if source.endswith(".py") or (source and path.is_file()) else code


def digest(code: str | None) -> str | None:
    """Return a digest of the file that the code is in, if it is given by a file."""
    source = Path((code or "").rpartition(":")[0])
    return hashlib.sha256(source.read_bytes()).hexdigest() if source.is_file() else None


def load(code: str) -> Any:
    """Return the function or class."""
    source, _, name = code.rpartition(":")
    with explained(code, f"Could not load {code}"):
        try:
            return getattr(_run(Path(source)) if source.endswith(".py") else importlib.import_module(source), name)
        except SystemExit as error:
            cure = "the file exits when it is imported. Put its script under if __name__ == '__main__'"
            raise RuntimeError(cure).with_traceback(error.__traceback__) from None


def call(code: str, function: Any, offered: Mapping[str, object], keywords: Mapping[str, object], cure: str) -> Any:
    """Call what `load` returned with `keywords`, and with those of `offered` that its signature names."""
    with explained(code, f"Could not call {code}"):
        signature = inspect.signature(function)
    arguments = {key: value for key, value in offered.items() if key in signature.parameters} | dict(keywords)
    try:
        signature.bind(**arguments)
    except TypeError as error:
        raise ValueError(f"{definition_of(function)}: {error}. {cure}") from None
    with explained(code, f"{code.rpartition(':')[2]} failed"):
        return function(**arguments)


def definition_of(thing: Any, otherwise: str | None = None) -> str:
    """Return the file and line of a function or class, unless it is this library's or torch's."""
    with suppress(OSError, TypeError, AttributeError):
        if thing.__module__.partition(".")[0] not in (_PACKAGE, "torch"):
            thing = inspect.unwrap(thing)
            return f"{inspect.getsourcefile(thing)}, line {inspect.getsourcelines(thing)[1]}"
    return otherwise or repr(thing)


@contextmanager
def explained(code: str | None, failure: str | None = None, model: str | None = None) -> Iterator[None]:
    """Turn an exception into one line, which names the innermost line of the user's own that it passed through.

    Args:
        code: The user's code. Without any, nothing is caught.
        failure: Begins the message. Without it, only an exception from the user's code is caught.
        model: Begins it instead, if a module has turned out to be no wavefunction.
    """
    try:
        yield
    except Exception as error:
        if code is None or is_out_of_memory(error) or isinstance(error, MemoryError | NonFiniteError):
            raise
        place = _users_line(error, code)
        if place is None and failure is None:
            raise
        cause = error.msg if isinstance(error, SyntaxError) else " ".join(str(error).split())
        start = model if model and isinstance(error, NotAWavefunctionError) else failure
        # The line that raised says more than that of a definition.
        start = None if place and re.search(r", line \d+$", start or "") else start
        kind = type(error).__name__ if place or not isinstance(error, ValueError) else None
        raise ValueError(": ".join(filter(None, (start, place, kind, cause)))) from error


def _users_line(error: Exception, code: str) -> str | None:
    if isinstance(error, SyntaxError):
        return f"{error.filename}, line {error.lineno}"
    source = code.rpartition(":")[0]
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        path, package = Path(frame.f_code.co_filename), frame.f_globals.get("__name__", "").partition(".")[0]
        if source.endswith(".py"):
            # The file itself, or a module or package that it imports from beside it.
            is_users = path == Path(source) or any(
                path.is_relative_to(Path(source).with_name(name)) for name in (package or "-", f"{package}.py")
            )
        else:
            is_users = package == source.partition(".")[0]
        if is_users and package != _PACKAGE:
            return f"{path}, line {line}, in {frame.f_code.co_name}"
    return None


def _run(path: Path) -> ModuleType:
    """Run a file as a module. Cached bytecode is passed over, since it can miss an edit within the same second."""
    # The name is that which pickles of the user's classes carry.
    module = sys.modules[f"_prime_sr_model_{path.stem}"] = ModuleType(f"_prime_sr_model_{path.stem}")
    module.__file__ = str(path)
    # As when the file is run as a script, it may import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        sys.path.remove(str(path.parent))
    return module
