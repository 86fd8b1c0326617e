"""Building the model class that a config names."""

import importlib
import importlib.util
import inspect
import sys
from pathlib import Path
from typing import Any

import torch
from torch import nn

from torch_prime_sr._runtime.precision import with_precision
from torch_prime_sr._systems.base import RunConfig


def build_user_model(config: RunConfig, **system: object) -> nn.Module:
    """Call the class with `model_args`, and with those of `system` that its signature names."""
    source, _, name = config.model.rpartition(":")
    try:
        factory = getattr(_load_file(Path(source)) if source.endswith(".py") else importlib.import_module(source), name)
        wanted = {key: value for key, value in system.items() if key in inspect.signature(factory).parameters}
        model = factory(**wanted | config.model_args)
    except Exception as error:
        raise ValueError(
            f"Could not build the model {config.model}: {type(error).__name__}: {error}. It is called with model_args, "
            f"and with {' and '.join(system)} if it has such a parameter."
        ) from error
    if not isinstance(model, nn.Module):
        raise ValueError(f"The model {config.model} must give a torch.nn.Module, got {type(model).__name__}.")
    return with_precision(model, getattr(torch, config.dtype))


def _load_file(path: Path) -> Any:
    specification: Any = importlib.util.spec_from_file_location(f"_prime_sr_model_{path.stem}", path)
    module = sys.modules[specification.name] = importlib.util.module_from_spec(specification)
    # As when the file is run as a script, it may import its neighbours.
    sys.path.insert(0, str(path.parent))
    try:
        specification.loader.exec_module(module)
    finally:
        sys.path.remove(str(path.parent))
    return module
