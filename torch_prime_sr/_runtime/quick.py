"""Layers that take a quicker route where no derivative is wanted, as in sampling, and are torch's own otherwise."""

import torch
from torch import Tensor, nn

from torch_prime_sr._runtime.products import inner


def _is_plain(tensor: Tensor) -> bool:
    """Return whether only the value is wanted, on the CPU."""
    return not (
        torch.is_grad_enabled()
        or torch.compiler.is_compiling()
        or not tensor.is_cpu
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    """Return `layer(inputs)`."""
    is_changed = type(layer) is not nn.Linear or layer._forward_hooks or layer._forward_pre_hooks
    if is_changed or "forward" in vars(layer) or not _is_plain(inputs):
        return layer(inputs)  # type: ignore[no-any-return]
    assert isinstance(layer, nn.Linear)
    outputs = inner(inputs, layer.weight)
    return outputs if layer.bias is None else outputs.add_(layer.bias)


def tanh(inputs: Tensor, plus: Tensor | None = None) -> Tensor:
    """Return `tanh(inputs) + plus`."""
    if not _is_plain(inputs):
        return inputs.tanh() if plus is None else plus + inputs.tanh()
    halves = inputs.mul(2).sigmoid_().sub_(0.5)
    return halves.mul_(2) if plus is None else torch.add(plus, halves, alpha=2, out=halves)


def slogdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.slogdet(matrices)`."""
    return torch.linalg.slogdet(matrices)  # type: ignore[no-any-return]


def attention(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Return `softmax(q kᵀ / √d) v` for `(n, head, position, d)`. Torch's fused kernel has no second derivative."""
    return ((queries @ keys.transpose(-1, -2)) * queries.shape[-1] ** -0.5).softmax(-1) @ values
