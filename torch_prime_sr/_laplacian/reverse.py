"""The plain way to a Laplacian: one more backward pass for each coordinate."""

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from torch_prime_sr._devices import memory
from torch_prime_sr._wavefunctions import wavefunction

Derivatives = tuple[Tensor, Tensor]

# Two backward passes keep about this many times what a forward pass allocates.
_GRAPH_FACTOR = 4


def reverse_laplacian(model: nn.Module, positions: Tensor) -> Derivatives:
    """Return what `forward_laplacian` does, by autograd.

    Both passes are in reverse mode on purpose. Forward-mode second derivatives of `torch.linalg.slogdet`, and with them
    `torch.func.hessian` under `vmap`, are silently wrong.
    """
    row_bytes = _GRAPH_FACTOR * wavefunction.profile(model, positions).bytes_per_sample
    chunks = memory.chunks(len(positions), row_bytes, positions.device)
    return joined([_derivatives(model, positions[chunk]) for chunk in chunks])


def joined(pieces: list[Derivatives]) -> Derivatives:
    return torch.cat([gradient for gradient, _ in pieces]), torch.cat([laplacian for _, laplacian in pieces])


def _derivatives(model: nn.Module, positions: Tensor) -> Derivatives:
    try:
        # The fused attention kernels have no second derivative.
        with wavefunction.differentiating(model, positions), sdpa_kernel(SDPBackend.MATH):
            inputs = positions.clone().requires_grad_()
            log_psi = model(inputs.clone())
            if not log_psi.requires_grad:
                raise ValueError("The model's output cannot be differentiated for the electrons. Is it detached?")
            gradient, laplacian = _real_derivatives(log_psi.real, inputs)
            if log_psi.is_complex():
                phase = _real_derivatives(log_psi.imag, inputs)
                gradient, laplacian = torch.complex(gradient, phase[0]), torch.complex(laplacian, phase[1])
        return gradient, laplacian
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        # One singular determinant makes torch raise for the whole batch. Halving finds the walker that has it.
        if len(positions) == 1:
            return torch.full_like(positions, torch.nan), positions.new_full((1,), torch.nan)
        return joined([_derivatives(model, half) for half in positions.tensor_split(2)])


def _real_derivatives(values: Tensor, positions: Tensor) -> Derivatives:
    # Samples do not mix, so the derivative of their sum holds each one's own.
    (gradient,) = torch.autograd.grad(values.sum(), positions, create_graph=True)
    laplacian = positions.new_zeros(len(positions))
    if gradient.requires_grad:
        for index, column in enumerate(gradient.flatten(1).unbind(1)):
            (second,) = torch.autograd.grad(column.sum(), positions, retain_graph=True, materialize_grads=True)
            laplacian += second.flatten(1)[:, index]
    return gradient.detach(), laplacian
