"""Rules that carry a value, its gradient and its Laplacian through a network in one forward pass.

A *jet* is a tensor `(2 + n_coordinates, ...)` whose first axis holds a value, its derivative with respect to each
coordinate, and its Laplacian. A linear operation that leaves this axis alone needs no rule, so add, scale, slice,
concatenate, reshape and average jets as plain tensors. The rules here cover the rest, and are not differentiable.

A *local* jet has only the three coordinates of one vector: an electron's position, or the difference of two. Local jets
are cheap, and `spread` and `pair_mean` turn them into jets over all electrons.
"""

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.products import inner

__all__ = ["chain", "linear", "log_determinant", "log_sum", "multiply", "norm", "pair_mean", "spread", "tanh", "vector"]


def vector(values: Tensor) -> Tensor:
    """Return the local jet, `(5, ..., 3)`, of the vectors `values`, `(..., 3)`, with respect to themselves."""
    jet = values.new_zeros(5, *values.shape)
    jet[0] = values
    for axis in range(3):
        jet[1 + axis, ..., axis] = 1
    return jet


def norm(values: Tensor) -> Tensor:
    """Return the local jet of the lengths of vectors `(..., 3)`, as `(5, ..., 1)`."""
    lengths = values.norm(dim=-1)
    return torch.cat([lengths[None], values.movedim(-1, 0) / lengths, 2 / lengths[None]])[..., None]


def chain(jet: Tensor, value: Tensor, slope: Tensor, curvature: Tensor, add_to: Tensor | None = None) -> Tensor:
    """Apply an elementwise function to a jet by the chain rule, given its value and two derivatives at `jet[0]`.

    With `add_to`, the result is added to that jet in place, which makes a skip connection free.
    """
    squares = _dot(jet[1:-1], jet[1:-1])
    if add_to is None:
        result = jet * slope
        result[0] = value
    else:
        result = add_to
        result[1:].addcmul_(jet[1:], slope)
        result[0] += value
    result[-1].addcmul_(curvature, squares)
    return result


def tanh(jet: Tensor, add_to: Tensor | None = None) -> Tensor:
    """Return the jet of the elementwise tanh of `jet`. With `add_to`, the result is added to that jet in place."""
    value = jet[0].tanh()
    slope = 1 - value.square()
    return chain(jet, value, slope, -2 * value * slope, add_to)


def linear(layer: nn.Linear, jet: Tensor) -> Tensor:
    """Return the jet of a linear `layer` applied to the last axis of `jet`."""
    result = inner(jet, layer.weight.detach())
    if layer.bias is not None:
        result[0] += layer.bias.detach()
    return result


def multiply(first: Tensor, second: Tensor) -> Tensor:
    """Return the jet of the elementwise product of two jets of the same shape."""
    result = first * second[0]
    result[1:].addcmul_(second[1:], first[0])
    result[-1].add_(_dot(first[1:-1], second[1:-1]), alpha=2)
    return result


def spread(local: Tensor) -> Tensor:
    """Turn a local jet `(5, n, n_electrons, d)`, each electron's entries depending on it alone, into a jet over all."""
    jet = local.new_zeros(2 + 3 * local.shape[2], *local.shape[1:])
    jet[0], jet[-1] = local[0], local[-1]
    jet[1:-1].unflatten(0, (-1, 3)).diagonal(dim1=0, dim2=3).copy_(local[1:-1].transpose(2, 3))
    return jet


def pair_mean(local: Tensor, partners: slice) -> Tensor:
    """Average a local jet of `rᵢ − rⱼ`, `(5, n, i, j, d)`, over the electrons `j` in `partners`.

    The result is a jet over all electrons. The derivatives on the diagonal, `i = j`, must be zero.
    """
    chosen = local[:, :, :, partners]
    share = 1 / chosen.shape[3]
    means = chosen.sum(3).mul_(share)
    jet = spread(means)
    # Both electrons of a pair add the same to the Laplacian, and opposite amounts to the gradient.
    jet[-1] *= 2
    jet[1:-1].unflatten(0, (-1, 3))[partners].sub_(chosen[1:-1].movedim(3, 0), alpha=share)
    return jet


def log_determinant(jet: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sign and the jet of log|det| for matrices on the last two axes. Singular ones get zero derivatives."""
    sign, value = torch.linalg.slogdet(jet[0])
    inverse = torch.linalg.inv_ex(jet[0]).inverse
    # One product for each matrix, with the derivatives side by side: (..., row, derivative, column).
    products = (inverse @ jet[1:].movedim(0, -2).flatten(-2)).unflatten(-1, (len(jet) - 1, -1))
    traces = products.diagonal(dim1=-3, dim2=-1).sum(-1).movedim(-1, 0)
    slopes = products[..., :-1, :]
    traces[-1] -= (slopes * slopes.transpose(-3, -1)).sum((-3, -2, -1))
    return sign, torch.cat([value[None], torch.where(sign != 0, traces, 0)])


def log_sum(signs: Tensor, jet: Tensor) -> Tensor:
    """Return the jet of `log|Σ sign · exp(jet)|` over the last axis."""
    largest = jet[0].amax(-1, keepdim=True)
    terms = signs * (jet[0] - largest).exp()
    total = terms.sum(-1, keepdim=True)
    shares = terms / total
    # A term that has underflowed must not turn its infinite derivatives into NaN.
    derivatives = torch.where(shares == 0, 0, jet[1:])
    result = torch.cat([(total.abs().log() + largest)[None, ..., 0], (shares * derivatives).sum(-1)])
    deviations = derivatives[:-1] - result[1:-1, ..., None]
    result[-1] += (shares * _dot(deviations, deviations)).sum(-1)
    return result


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Contract the first axis without a temporary of the full size."""
    if first.device.type != "cpu":
        return (first * second).sum(0)
    total = first[0] * second[0]
    for left, right in zip(first[1:], second[1:], strict=True):
        total.addcmul_(left, right)
    return total
