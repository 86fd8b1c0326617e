"""FermiNet's one-electron stream, and the parts that pickles of version 0.1 look for here."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr._laplacian.jets import Dual, Jet, Operand, Slopes, value_of
from torch_prime_sr._laplacian.tracking import following
from torch_prime_sr._runtime import quick
from torch_prime_sr.models._determinants import Cusp, Orbitals, new_linear

__all__ = ["Cusp", "Mixing", "Orbitals", "Stream"]


class Stream(NamedTuple):
    """What a one-electron layer reads."""

    singles: Tensor
    """`(n, i, width)`."""
    own: Tensor
    """`singles`, and after them each electron's mean pair features with each spin."""
    shared: Tensor
    """The mean of `singles` over each spin, `(n, 1, n_spins · width)`."""

    @classmethod
    def of(cls, singles: Tensor, pairs: Tensor | None, spins: Sequence[slice]) -> "Stream":
        """Take `pairs` as `(n, i, j, pair_width)`, or as None if no layer follows."""
        if pairs is None:
            return cls(singles, singles, singles)
        shared = torch.cat([quick.mean(singles[:, spin], 1, keepdim=True) for spin in spins], dim=-1)
        return cls(singles, torch.cat([singles, *_pair_means(pairs, spins)], dim=-1), shared)

    def after(self, own: Tensor, shared: Tensor, pairs: Tensor | None, spins: Sequence[slice]) -> "Stream":
        """Return the next layer's stream, from this one's two results."""
        tracker = following()
        if not (quick.takes_kernel(own) or (tracker and quick.suits_kernel(own))):
            return Stream.of(quick.residual_tanh(self.singles, own + shared), pairs, spins)
        # Between two matrix products, one pass over memory takes the place of five.
        nothing = own.new_empty(*own.shape[:2], 0)
        means = nothing if pairs is None else torch.cat(_pair_means(pairs, spins), dim=-1)
        parts = own, shared, self.own if self.singles.shape == own.shape else nothing, means
        bounds = torch.tensor([0, *(spin.stop or own.shape[1] for spin in spins if pairs is not None)], device="cpu")
        joined = tracker.fused(_fused, _fused_jets, *parts, bounds) if tracker else _fused(*parts, bounds)
        return Stream(joined[0][..., : own.shape[2]], *joined)


class Mixing(nn.Module):
    """The linear part of a one-electron layer. The means over each spin meet their weights once for each walker."""

    def __init__(self, n_inputs: int, n_pair_inputs: int, n_outputs: int, n_spins: int, dtype: torch.dtype) -> None:
        super().__init__()
        n_own, n_shared = n_inputs + n_spins * n_pair_inputs, n_spins * n_inputs
        self.own = new_linear(n_own, n_outputs, dtype, n_own + n_shared)
        self.shared = new_linear(n_shared, n_outputs, dtype, n_own + n_shared, bias=False)

    def forward(self, stream: Stream) -> tuple[Tensor, Tensor]:
        """Return `(n, i, n_outputs)` and `(n, 1, n_outputs)`, which are still to be added."""
        return quick.linear(self.own, stream.own), quick.linear(self.shared, stream.shared)


def _pair_means(pairs: Tensor, spins: Sequence[slice]) -> list[Tensor]:
    return [quick.mean(pairs[:, :, spin], 2) for spin in spins]


def _fused(own: Tensor, shared: Tensor, old: Tensor, means: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next `Stream.own` and `Stream.shared`. Each spin's electrons lie between two of `bounds`."""
    from torch_prime_sr._runtime import compiled  # Late, since it loads Numba.
    from torch_prime_sr.models._ferminet_kernels import advance

    n_samples, n_electrons, width = own.shape
    results = (
        own.new_empty(n_samples, n_electrons, width + means.shape[2]),
        own.new_empty(n_samples, 1, (len(bounds) - 1) * width),
    )
    compiled.run(advance, own, shared, old, means, bounds, *results)
    return results


def _fused_jets(results: tuple[Tensor, Tensor], *operands: Operand) -> list[Jet]:
    """Return the jets of `_fused`."""
    from torch_prime_sr._runtime import compiled
    from torch_prime_sr.models._ferminet_kernels import advance_derivatives

    *parts, bounds = operands
    values = (value_of(parts[0]) + value_of(parts[1])).tanh_()
    squares, found = torch.zeros_like(values), []
    gradients = [each.jet.dense() if isinstance(each, Dual) else None for each in parts]
    laplacians = [each.jet.laplacian if isinstance(each, Dual) else None for each in parts]
    for derivatives in (gradients, laplacians):
        n_rows, zero = max((len(each) for each in derivatives if each is not None), default=1), values.new_zeros(())
        given = [
            (zero if each is None else each).expand(n_rows, *value_of(part).shape)
            for part, each in zip(parts, derivatives, strict=True)
        ]
        found.append([each.new_empty(n_rows, *each.shape) for each in results])
        is_laplacian = torch.tensor([derivatives is laplacians], device="cpu")
        compiled.run(advance_derivatives, values, squares, is_laplacian, value_of(bounds), *given, *found[-1])
    return [Jet([(1.0, Slopes(gradient))], laplacian) for gradient, laplacian in zip(*found, strict=True)]
