"""Protection of numerical work from the caller's autocast, TF32 and inference settings."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Run with autograd off, outside inference mode and autocast, and with true float32 products."""
    backends: Any = torch.backends
    on_cuda = device.type == "cuda"
    switches = (
        (backends.cuda.matmul, backends.cudnn.conv) if on_cuda else (backends.mkldnn.matmul, backends.mkldnn.conv)
    )
    with ExitStack() as stack:
        # Tensors made in inference mode could not be differentiated later.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        # torch has no local switch for this, so it is touched only if lowered, and then put back.
        for switch in switches:
            if switch.fp32_precision in ("tf32", "bf16"):
                stack.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
                switch.fp32_precision = "ieee"
        yield


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on Apple's MPS, which has nothing wider."""
    return torch.float32 if device.type == "mps" else torch.float64


def like(values: torch.Tensor, real_dtype: torch.dtype) -> torch.Tensor:
    """Convert to the precision of `real_dtype`, keeping complex values complex."""
    return values.to(real_dtype.to_complex() if values.is_complex() else real_dtype)


def with_precision(model: torch.nn.Module, real_dtype: torch.dtype) -> torch.nn.Module:
    """Convert a model in place. Unlike `model.to` and `model.double`, this treats complex parameters rightly."""
    model._apply(
        lambda values: like(values, real_dtype) if values.is_floating_point() or values.is_complex() else values
    )
    return model
