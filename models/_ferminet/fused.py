"""FermiNet's one-electron stream with one pass over memory between two matrix products, in place of five.

It gives values, or with a `Tracker` their jets too. The loop in `FermiNet._features` is its plain twin.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._kernels import inference
from torch_prime_sr._laplacian.jets import Dual, Jet, Operand, Slopes, value_of
from torch_prime_sr._laplacian.tracking import active_tracker
from torch_prime_sr.models._ferminet.layers import Mixing, layer_inputs, pair_means


def can_fuse(layers: nn.ModuleList, singles: Tensor, width: int) -> bool:
    """Return whether the kernels suit this call, and the layers are as they were built."""
    n_entries = singles.shape[:2].numel() * width
    if not ((inference.is_plain(singles) or active_tracker()) and inference.suits_kernel(singles, n_entries)):
        return False
    return all(
        inference.is_stock(layer, Mixing)
        and all(inference.is_stock(part, nn.Linear) and len(part.weight) == width for part in layer.children())  # type: ignore[arg-type]
        for layer in layers
    )


def fused_stream(layers: Any, singles: Tensor, all_pairs: Iterator[Tensor], spins: Sequence[slice]) -> Tensor:
    """Return the last layer's features, `(n, i, width)`. `all_pairs` has the pair features that each layer reads."""
    tracker, (n_samples, n_electrons, n_features) = active_tracker(), singles.shape
    own, shared = layer_inputs(singles, next(all_pairs), spins)
    nothing = singles.new_empty(n_samples, n_electrons, 0)
    for layer in layers:
        pairs, width = next(all_pairs, None), len(layer.own.weight)
        means = nothing if pairs is None else torch.cat(pair_means(pairs, spins), dim=-1)
        ends = [] if pairs is None else [spin.stop or n_electrons for spin in spins]
        # The kernels check no bounds, so the pair layers, which may be anyone's, are held to their shape.
        parts = (
            *(inference.linear(layer.own, own), inference.linear(layer.shared, shared)),
            *(own if n_features == width else nothing, means.expand(n_samples, n_electrons, -1)),
            torch.tensor([0, *ends], device="cpu"),
        )
        own, shared = tracker.fused(_fused, _fused_jets, *parts) if tracker else _fused(*parts)
        n_features = width
    return own


def _fused(own: Tensor, shared: Tensor, old: Tensor, means: Tensor, bounds: Tensor) -> tuple[Tensor, Tensor]:
    """Return the next `layer_inputs`. Each spin's electrons lie between two of `bounds`."""
    from torch_prime_sr._kernels import compiled  # Late, since it loads Numba.
    from torch_prime_sr.models._ferminet.kernels import advance

    n_samples, n_electrons, width = own.shape
    results = (
        own.new_empty(n_samples, n_electrons, width + means.shape[2]),
        own.new_empty(n_samples, 1, (len(bounds) - 1) * width),
    )
    compiled.run(advance, own, shared, old, means, bounds, *results)
    return results


def _fused_jets(results: tuple[Tensor, Tensor], *operands: Operand) -> list[Jet]:
    """Return the jets of `_fused`."""
    from torch_prime_sr._kernels import compiled
    from torch_prime_sr.models._ferminet.kernels import advance_derivatives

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
