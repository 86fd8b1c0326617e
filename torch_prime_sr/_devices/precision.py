"""Protection of numerical work from the caller's autocast, TF32 and inference settings."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import Any

import torch

from torch_prime_sr._devices import torch_internals


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Run with autograd off, outside inference mode and autocast, and with true float32 products."""
    backends: Any = torch.backends
    with ExitStack() as stack:
        # Tensors made in inference mode could not be differentiated later.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        # torch has no local switches for these, so they are touched only if lowered, and then put back.
        layers = backends.cudnn if device.type == "cuda" else backends.mkldnn
        if _is_lowered(backends.cuda.matmul if device.type == "cuda" else backends.mkldnn.matmul):
            older = torch.get_float32_matmul_precision, torch.set_float32_matmul_precision, "highest"
            stack.enter_context(_raised([backends.cuda.matmul, backends.mkldnn.matmul], older))
        if _is_lowered(layers.conv) or _is_lowered(layers.rnn):
            flag = partial(getattr, layers, "allow_tf32"), partial(setattr, layers, "allow_tf32"), False
            stack.enter_context(_raised([layers.conv, layers.rnn], flag if device.type == "cuda" else None))
        yield


def _is_lowered(switch: Any) -> bool:
    return switch.fp32_precision in ("tf32", "bf16")


@contextmanager
def _raised(switches: list[Any], older: tuple[Callable[[], Any], Callable[[Any], None], Any] | None) -> Iterator[None]:
    """Set `switches` to full precision, and with them the `older` flag: its getter, its setter and its value for that.

    torch raises on reading an older flag that disagrees with the switches, and models and Lightning do read them.
    """
    with ExitStack() as stack:
        for switch, own in zip(switches, _own_settings(switches), strict=True):
            stack.callback(setattr, switch, "fp32_precision", own)
        if older is not None:
            read, write, full = older
            with suppress(RuntimeError):  # They disagree already.
                stack.callback(write, read())
                write(full)
        for switch in filter(_is_lowered, switches):
            switch.fp32_precision = "ieee"
        yield


def _own_settings(switches: list[Any]) -> list[str]:
    """Return what each switch was set to itself, which is "none" if it inherits. Reading one gives what is in force."""
    with ExitStack() as stack:
        for parent in ("generic", "cuda", "mkldnn"):
            stack.callback(
                torch_internals.set_float32_precision,
                parent,
                "all",
                torch_internals.get_float32_precision(parent, "all"),
            )
            torch_internals.set_float32_precision(parent, "all", "none")
        return [switch.fp32_precision for switch in switches]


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
