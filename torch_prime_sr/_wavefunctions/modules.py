"""Running a user's module uncompiled or with other parameters, and leaving it as it was."""

import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import torch_internals

_PERTURBATION = 0.05


def uncompiled(model: nn.Module) -> nn.Module:
    """Return the module inside what `torch.compile` returned, or `model` itself."""
    inner = model._modules.get("_orig_mod")
    return model if inner is None else inner


def is_transformed() -> bool:
    """Return whether a compiler, autocast or `torch.func` stands between the code and the operations that run."""
    return torch.compiler.is_compiling() or torch.is_autocast_enabled("cpu") or torch_internals.are_transforms_active()


def eagerly() -> AbstractContextManager[object]:
    """Run compiled code as plain Python. Compiled graphs hide their layers, and have no second derivative."""
    # Nothing can be compiled until the compiler is imported, and importing it takes seconds.
    return torch.compiler.set_stance("force_eager") if "torch._dynamo" in sys.modules else nullcontext()


@contextmanager
def substituted(model: nn.Module, values: Mapping[int, Tensor]) -> Iterator[None]:
    """Put `values` in place of the parameters with those ids, and afterwards undo all that was assigned to the modules.

    `torch.func.functional_call` loses the parameters of a submodule that is registered twice, and leaves behind what
    the forward pass has derived from the substitutes, as weight normalisation and recurrent layers do.
    """
    tables: list[dict[str, Any]] = [
        table for module in model.modules() for table in (vars(module), module._parameters, module._buffers)
    ]
    saved = [dict(table.items()) for table in tables]
    try:
        for module in model.modules():
            for name, parameter in module._parameters.items():
                if id(parameter) in values:
                    module._parameters[name] = values[id(parameter)]  # type: ignore[assignment]
        yield
    finally:
        for table, entries in zip(tables, saved, strict=True):
            if isinstance(table, dict):  # TorchScript's tables have fixed keys.
                table.clear()
            for name, value in entries.items():
                table[name] = value


def perturbed(model: nn.Module, generator: torch.Generator) -> AbstractContextManager[None]:
    """Perturb the trainable parameters in a `with` block, so that checks see the structure, not the initial values."""
    values = {}
    for parameter in model.parameters():
        if parameter.requires_grad:
            noise = torch.randn(parameter.shape, generator=generator, dtype=parameter.dtype, device="cpu")
            values[id(parameter)] = (parameter.detach() + _PERTURBATION * noise.to(parameter.device)).requires_grad_()
    return substituted(model, values)
