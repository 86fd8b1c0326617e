"""A batch's local energies over all ranks: weighted, clipped, and without those that are not finite."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.blocks import as_real
from torch_prime_sr._optim.equations import clip_energies
from torch_prime_sr._wavefunctions.samples import Kind, Weighting

# If more than this fraction of a batch is left out, the rest no longer represents |ψ|².
MOST_LEFT_OUT = 0.25


@dataclass(frozen=True)
class Batch:
    """Every rank's samples. Those that are left out keep their rows, with zero weight, so that batches stay aligned."""

    energies: Tensor
    """The real and imaginary parts of the local energies, `(n, 2)`, unclipped."""
    probabilities: Tensor
    """The normalised weight of each sample, `(n,)`."""
    scales: Tensor
    """What each centred row is multiplied by, `(n,)`."""
    counts: list[int]
    """The number of samples on each rank."""
    n_dropped: int
    kind: Kind
    n_merged: int | None
    """The number of samples before equal ones were merged, if the weights are counts."""
    energy: float
    variance: float
    n_kept: int
    """The number of samples with a weight above zero."""
    is_finite: bool

    def clipped(self, width: float | None, scale: str, least: float = 0.0) -> Tensor:
        """Return `energies` clipped to their mean ± `max(width deviations, least)`. An exact sum is not clipped."""
        if width is None or self.kind == "exact":
            return self.energies
        return clip_energies(self.energies, self.probabilities, width, scale, least, self.leeway)

    @property
    def has_chains(self) -> bool:
        """Whether each row is one walker, with a partner in the last batch."""
        return self.kind in ("equal", "importance")

    @property
    def leeway(self) -> Tensor | float:
        """The factor that widens the clipping range of each sample with a low importance weight, `(n, 1)`.

        Rare states are sampled for their large values, so only their weighted rows must not dominate the step.
        """
        if self.kind != "importance":
            return 1.0
        return (self.n_kept * self.probabilities[:, None]).clamp(torch.finfo(self.scales.dtype).eps ** 2, 1).rsqrt()


def gather_batch(energies: Tensor, usable: Tensor, weighting: Weighting, dtype: torch.dtype, ranks: Ranks) -> Batch:
    """Join all ranks' local `energies`, `(n,)` each, in the real `dtype`. Only `usable`, finite samples get weight."""
    counts = ranks.counts(len(energies), energies.device)
    if sum(counts) < 2:
        raise ValueError(f"A step needs at least 2 samples to centre them, got {sum(counts)}.")
    parts, (weights, kind) = energy_parts(energies, dtype), weighting
    finite = usable & parts.isfinite().all(1)
    given = torch.ones_like(parts[:, 0]) if weights is None else weights.to(dtype)
    table = ranks.gather(torch.column_stack([torch.where(finite[:, None], parts, 0), finite.to(dtype), given]), counts)
    parts, finite, given = table[:, :2], table[:, 2] > 0, table[:, 3]

    probabilities = given * finite / (given * finite).sum()
    mean = probabilities @ parts
    is_valid = (given.isfinite() & (given >= 0)).all() & (given.sum() > 0)
    tallies = torch.stack([~finite & (given > 0), probabilities > 0, ~finite]).sum(1)
    lost_share, spread = (given * ~finite).sum() / given.sum(), (probabilities @ (parts - mean).square()).sum()
    valid, total, lost, energy, variance, *counted = read(is_valid, given.sum(), lost_share, mean[0], spread, *tallies)
    n_dropped, n_kept, n_not_finite = map(int, counted)
    if not valid:
        raise ValueError("weights must be finite and not negative, with a positive sum.")
    _report_dropped(n_dropped, len(finite), lost)
    scales = finite.to(dtype) / math.sqrt(len(finite) - n_dropped - 1) if weights is None else probabilities.sqrt()
    if kind == "importance":  # Bessel's correction for unequal weights, which equal ones make the one above.
        scales = scales / (1 - probabilities @ probabilities).clamp(min=0.5).sqrt()
    found = round(total) if kind == "counts" else None, energy, variance, n_kept, n_not_finite == 0
    return Batch(parts, probabilities, scales, counts, n_dropped, kind, *found)


def energy_parts(energies: Tensor, dtype: torch.dtype) -> Tensor:
    """Return real or complex `energies`, `(n,)`, as their real and imaginary parts, `(n, 2)`."""
    return as_real(energies.to(dtype.to_complex()))


def _report_dropped(n_dropped: int, n_samples: int, share: float) -> None:
    if share > MOST_LEFT_OUT:
        raise NonFiniteError(
            f"{n_dropped} of {n_samples} samples have a local energy or Jacobian row that is not finite, so the "
            "step was not taken. Check the model for overflow, or go back to a checkpoint and lower the learning rate."
        )
    if n_dropped:
        warnings.warn(
            f"Left {n_dropped} of {n_samples} samples out of the step: their local energy or Jacobian row is not "
            "finite.",
            RuntimeWarning,
            stacklevel=2,
        )
