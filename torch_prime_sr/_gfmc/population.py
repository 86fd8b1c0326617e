"""The walkers as a whole: where they come from, how their weights are made equal, and how ranks share the work.

Every rank holds all configurations, as int32 on the CPU, and makes the same choices.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._wavefunctions.any_sampler import AnySampler

# Copies of one sample part within a few jumps, so a larger population need not be drawn one by one.
MOST_DRAWN = 2048


def comb(weights: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Return `n` indices, in which each appears in proportion to its weight, rounded up or down at random."""
    sums = weights.cumsum(0)
    offset = torch.rand((), generator=generator, dtype=torch.float64, device=CPU)
    teeth = (torch.arange(n, dtype=torch.float64, device=CPU) + offset) * (sums[-1] / n)
    return torch.searchsorted(sums[:-1], teeth, right=True)


def drawn(model: nn.Module, source: AnySampler, n: int | None, generator: torch.Generator) -> Tensor:
    """Return `n` configurations of equal weight from |ψ|², in random order. None takes as many as one batch has."""
    batches, weights = list[Tensor](), list[Tensor]()
    with source.frozen():
        while sum(map(len, batches)) < min(n or 1, MOST_DRAWN):
            samples = source.draw(model)
            own = samples.configurations.new_ones(len(samples)) if samples.weights is None else samples.weights
            batches.append(source.ranks.gather(samples.configurations).cpu().int())
            weights.append((whole := source.ranks.gather(own).cpu().double()) / whole.sum())
            if samples.kind == "exact":
                break
    configurations = torch.cat(batches)
    n = n or len(configurations)
    return configurations[comb(torch.cat(weights), n, generator)[torch.randperm(n, generator=generator, device=CPU)]]


def shared(ranks: Ranks, work: Callable[[Tensor], tuple[Tensor, ...]], rows: Tensor) -> list[Tensor]:
    """Let each rank do `work` on its share of the `rows`, and return the results for all of them, on the CPU."""
    pieces = rows.tensor_split(ranks.size)
    counts = [len(piece) for piece in pieces]
    return [ranks.gather(part.cpu(), counts) for part in work(pieces[ranks.index])]
