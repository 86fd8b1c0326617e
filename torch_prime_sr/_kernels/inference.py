"""Faster versions of torch's layers for when no derivative is wanted, as in sampling. Otherwise torch's own run."""

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.products import inner
from torch_prime_sr._kernels.switch import use_kernels
from torch_prime_sr._wavefunctions.modules import is_transformed

# Smaller tensors do not repay a call to Numba.
_KERNELS_FROM = 4096
_LARGEST_SMALL_MATRIX = 6


def is_plain(tensor: Tensor) -> bool:
    """Return whether only the value is wanted, on the CPU."""
    return not (
        torch.is_grad_enabled()
        or is_transformed()
        or not tensor.is_cpu
        or torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    )


def is_stock(module: nn.Module, kind: type) -> bool:
    """Return whether calling `module` is sure to do what `kind.forward` does."""
    return type(module) is kind and not (
        module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module)
    )


def linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    """Return `layer(inputs)`."""
    if not (is_stock(layer, nn.Linear) and is_plain(inputs)):
        return layer(inputs)  # type: ignore[no-any-return]
    assert isinstance(layer, nn.Linear)
    outputs = inner(inputs, layer.weight)
    return outputs if layer.bias is None else outputs.add_(layer.bias)


def suits_kernel(tensor: Tensor, n_entries: int) -> bool:
    """Return whether a fused loop could take so many entries like the tensor's, and would be worth calling."""
    return tensor.dtype == torch.float32 and use_kernels(tensor.device) and n_entries >= _KERNELS_FROM


def is_large(tensor: Tensor) -> bool:
    """Return whether it repays a call to Numba."""
    return use_kernels(tensor.device) and tensor.numel() >= _KERNELS_FROM


def _takes_kernel(tensor: Tensor) -> bool:
    return is_plain(tensor) and suits_kernel(tensor, tensor.numel())


def _run(kernel: str, *tensors: Tensor) -> None:
    from torch_prime_sr._kernels import (
        compiled,
        inference_loops,  # Late, since it loads Numba.
    )

    compiled.run(getattr(inference_loops, kernel), *tensors)


def tanh(inputs: Tensor, plus: Tensor | None = None) -> Tensor:
    """Return `tanh(inputs) + plus`, for two tensors of one shape."""
    if not _takes_kernel(inputs):
        return inputs.tanh() if plus is None else plus + inputs.tanh()
    result = inputs.new_empty(inputs.shape)
    _run("add_tanh", inputs.reshape(-1), inputs.new_empty(0) if plus is None else plus.reshape(-1), result.view(-1))
    return result


def slogdet(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return `torch.linalg.slogdet` of `(n, k, size, size)`."""
    if matrices.shape[-1] > _LARGEST_SMALL_MATRIX or not _takes_kernel(matrices):
        return torch.linalg.slogdet(matrices)  # type: ignore[no-any-return]
    # In float64, which holds any product of a few float32 numbers.
    size, occupations = matrices.shape[-1], torch.ones_like(matrices[:, 0, 0])
    return occupied_determinants(matrices.flatten(2), occupations, (size,), torch.float64)


def occupied_determinants(
    entries: Tensor, occupations: Tensor, counts: tuple[int, ...], precision: torch.dtype
) -> tuple[Tensor, Tensor]:
    """Return the signs and logarithms of the determinants of lattice fermions, each `(n, k)`."""
    found, sizes = entries.new_empty(entries.shape[:2], dtype=torch.float64), torch.tensor(counts, device="cpu")
    arguments = entries.detach(), occupations.to(entries.dtype), sizes, entries.new_empty(0, dtype=precision)
    _run("occupied_determinants", *arguments, found)
    return found.sign().to(entries.dtype), found.abs().log().to(entries.dtype)


def mean(values: Tensor, axis: int, keepdim: bool = False) -> Tensor:
    """Return `values.mean(axis, keepdim)`. Torch's reductions are slow over a short axis that is not the last."""
    if values.shape[axis] > 2 or not is_plain(values):
        return values.mean(axis, keepdim)
    ends = values.narrow(axis, 0, 1), values.narrow(axis, -1, 1)
    result = torch.lerp(*ends, 0.5) if values.shape[axis] == 2 else ends[0]
    return result if keepdim else result.squeeze(axis)


def attention(queries: Tensor, keys: Tensor, values: Tensor) -> Tensor:
    """Return `softmax(q kᵀ / √d) v` for `(n, head, position, d)`. Torch's fused kernel has no second derivative."""
    scores = queries @ keys.transpose(-1, -2)
    if not is_plain(scores):
        return scores.mul(queries.shape[-1] ** -0.5).softmax(-1) @ values
    # Softmax is several times as fast along a leading axis as along a short last one.
    return scores.movedim(-1, 0).contiguous().mul_(queries.shape[-1] ** -0.5).softmax(0).movedim(0, -1) @ values
