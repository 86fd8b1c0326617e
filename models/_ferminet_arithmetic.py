"""The three ways in which FermiNet's one forward pass is computed: plainly, in place, and on jets."""

import torch
from torch import Tensor, nn

from torch_prime_sr._runtime.products import inner
from torch_prime_sr.models import laplacian
from torch_prime_sr.models._ferminet_layers import Orbitals


class Plain:
    """On values, with operations that autograd can follow."""

    def features(self, to_nuclei: Tensor, between: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the first features of single electrons and of pairs, and the distances to the nuclei.

        Args:
            to_nuclei: The vectors from the nuclei, `(n, n_electrons, n_atoms, 3)`.
            between: Those between electrons, `(n, i, j, 3)`. A pair's features are its vector and then its length.
        """
        distances = to_nuclei.norm(dim=-1, keepdim=True)
        # The norm of a zero vector has no derivative, so the diagonal is moved off zero and then masked.
        diagonal = torch.eye(between.shape[1], dtype=between.dtype, device=between.device)[..., None]
        separations = (between + diagonal).norm(dim=-1, keepdim=True) * (1 - diagonal)
        return torch.cat([to_nuclei, distances], -1).flatten(-2), torch.cat([between, separations], -1), distances

    def linear(self, layer: nn.Linear, inputs: Tensor) -> Tensor:
        outputs: Tensor = layer(inputs)
        return outputs

    def residual_tanh(self, old: Tensor, inputs: Tensor) -> Tensor:
        """Return `tanh(inputs)`, plus `old` where the widths allow a skip connection. `old` may be overwritten."""
        return old + inputs.tanh() if old.shape == inputs.shape else inputs.tanh()

    def pair_mean(self, pairs: Tensor, partners: slice) -> Tensor:
        return pairs[:, :, partners].mean(2)

    def envelopes(self, orbitals: Orbitals, distances: Tensor) -> Tensor:
        return orbitals.envelope_terms(distances).sum(-2)

    def enveloped(self, rows: Tensor, envelopes: Tensor) -> Tensor:
        return rows * envelopes


class InPlace(Plain):
    """On values, for when autograd is off."""

    def linear(self, layer: nn.Linear, inputs: Tensor) -> Tensor:
        outputs = inner(inputs, layer.weight)
        return outputs if layer.bias is None else outputs.add_(layer.bias)

    def residual_tanh(self, old: Tensor, inputs: Tensor) -> Tensor:
        # As 2 sigmoid(2x) − 1: on the CPU torch's sigmoid is several times as fast as its tanh.
        halves = inputs.mul_(2).sigmoid_().sub_(0.5)
        return old.add_(halves, alpha=2) if old.shape == inputs.shape else halves.mul_(2)

    def enveloped(self, rows: Tensor, envelopes: Tensor) -> Tensor:
        return rows.mul_(envelopes)


class Jets(Plain):
    """On values with their gradients and Laplacians along a new first axis, by the rules in `laplacian`."""

    def features(self, to_nuclei: Tensor, between: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        distances = laplacian.norm(to_nuclei)
        singles = laplacian.spread(torch.cat([laplacian.vector(to_nuclei), distances], -1).flatten(-2))
        pairs = torch.cat([laplacian.vector(between), laplacian.norm(between)], -1)
        pairs.diagonal(dim1=2, dim2=3).zero_()
        return singles, pairs, distances

    def linear(self, layer: nn.Linear, inputs: Tensor) -> Tensor:
        return laplacian.linear(layer, inputs)

    def residual_tanh(self, old: Tensor, inputs: Tensor) -> Tensor:
        return laplacian.tanh(inputs, add_to=old if old.shape == inputs.shape else None)

    def pair_mean(self, pairs: Tensor, partners: slice) -> Tensor:
        return laplacian.pair_mean(pairs, partners)

    def envelopes(self, orbitals: Orbitals, distances: Tensor) -> Tensor:
        terms, decay = orbitals.envelope_terms(distances[0]), orbitals.envelope_decay.abs()
        return laplacian.chain(distances, terms, -decay * terms, decay.square() * terms).sum(-2)

    def enveloped(self, rows: Tensor, envelopes: Tensor) -> Tensor:
        return laplacian.multiply(rows, laplacian.spread(envelopes))
