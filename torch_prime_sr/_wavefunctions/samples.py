"""A batch of configurations, with their weights and what those mean."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torch_prime_sr._devices.ranks import Ranks

Kind = Literal["equal", "counts", "importance", "exact"]

# Normalised counts are recognised if the rarest state was drawn at most this often.
_RAREST_COUNT = 100
_MOST_SAMPLES = 1e9
_LARGEST_ROUNDING = 1e-3
# `Hamiltonian` and `Observable` promise to take a bare tensor, so one that needs the batch's weights finds them here.
_weightings: Any = WeakTensorKeyDictionary()
# The configurations behind local values. It serves one check of a user's input, and no result depends on it.
_sources: Any = WeakTensorKeyDictionary()


class Weighting(NamedTuple):
    """This rank's weights, and their kind."""

    weights: Tensor | None = None
    kind: Kind = "equal"

    @classmethod
    def guessed(cls, weights: Tensor | None, ranks: Ranks) -> "Weighting":
        """Read plain weights as counts if they are whole numbers, normalised or not, and else as probabilities."""
        if weights is None:
            return cls()
        whole = ranks.gather(weights)
        if not (whole.isfinite().all() and (n_samples := _count_samples(whole))):
            return cls(weights, "exact")
        return cls((weights * (n_samples / whole.sum(dtype=weights.dtype))).round(), "counts")


@dataclass(frozen=True, eq=False)
class Samples:
    """A batch of configurations with their weights, as `sampler.draw(model)` returns and `log_derivatives` takes it.

    Example:
        >>> len(Samples(torch.ones(3, 8), torch.tensor([5, 1, 2]), "counts"))
        3
    """

    configurations: Tensor
    """The sampled configurations, `(n, ...)`. With several ranks, only those of this rank."""
    weights: Tensor | None = None
    """The weight of each sample, `(n,)`, or None if all are equal. Their overall scale matters only for counts."""
    kind: Kind = "equal"
    """What the weights mean. `"equal"` has none, `"counts"` says how often each configuration was drawn, `"importance"`
    is `|ψ|²` divided by the sampled distribution, and `"exact"` gives the probabilities of all states."""

    def __post_init__(self) -> None:
        if not isinstance(self.configurations, Tensor) or self.configurations.ndim == 0:
            raise TypeError(f"configurations must be a tensor with a row for each sample, got {self.configurations!r}.")
        if self.kind not in get_args(Kind) or (self.weights is None) != (self.kind == "equal"):
            raise ValueError(
                f'kind is {self.kind!r}. It must be "equal" without weights, and "counts", "importance" or "exact" '
                "with them."
            )
        if self.weights is not None:
            if not isinstance(self.weights, Tensor) or self.weights.shape != (len(self),):
                raise ValueError(f"weights must be a tensor of shape ({len(self)},), one value for each sample.")
            _weightings[self.configurations] = self.weighting

    def __len__(self) -> int:
        return len(self.configurations)

    @property
    def weighting(self) -> Weighting:
        """The named pair `(weights, kind)`."""
        return Weighting(self.weights, self.kind)


Batch = Samples | Tensor


def configurations_of(samples: Batch) -> Tensor:
    return samples.configurations if isinstance(samples, Samples) else samples


def weighting_of(samples: Batch) -> Weighting:
    """Return the weighting of `samples`. For a plain tensor, that is the weighting of the draw that it came from."""
    return samples.weighting if isinstance(samples, Samples) else _weightings.get(samples, Weighting())


def from_samples(values: Tensor, samples: Batch) -> Tensor:
    """Return the local `values`, and record which samples they belong to, for `check_source`."""
    if isinstance(samples, Samples):
        _sources[values] = samples.configurations
    return values


def check_source(values: object, samples: Samples) -> None:
    """Refuse local values that are known to be those of other samples."""
    source = _sources.get(values) if isinstance(values, Tensor) else None
    if not (source is None or source is samples.configurations or source.equal(samples.configurations)):
        raise ValueError(
            "The Jacobian and the local energies are of different samples. Draw once, and give the same samples to "
            "log_derivatives and to local_energy."
        )


def _count_samples(weights: Tensor) -> int | None:
    """Return the number of samples behind `weights`, `(n,)`, if they are counts, normalised or not, and otherwise None.

    Normalising hides a factor common to all counts, so the result is the smallest number that fits.
    """
    positive = weights[weights > 0].cpu().double()
    if positive.equal(positive.round()):
        return int(positive.sum())
    ratios, eps = positive / positive.min(), torch.finfo(weights.dtype).eps
    if ratios.sum() > _MOST_SAMPLES:
        return None
    # A few entries rule out nearly every candidate, which spares a large exact sum a table of them all.
    candidates = torch.arange(1, _RAREST_COUNT + 1, device="cpu", dtype=torch.float64)
    for rarest in candidates[_are_whole(candidates[:, None] * ratios[:: 1 + len(ratios) // 64], eps)]:
        if _are_whole(rarest * ratios, eps):
            return int((rarest * ratios).round().sum())
    return None


def _are_whole(values: Tensor, eps: float) -> Tensor:
    return ((values - values.round()).abs() <= (4 * eps * values).clamp(max=_LARGEST_ROUNDING)).all(-1)
