"""Measuring how the local energies of one batch respond to a change of the parameters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_prime_sr._devices.transfers import refuse_if
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.blocks import n_columns, shaped_like
from torch_prime_sr._optim import inputs
from torch_prime_sr._optim.batch import MOST_LEFT_OUT, Batch, energy_parts
from torch_prime_sr._optim.system import CentredRows

Displaced = Callable[[Tensor], Tensor]
"""A function from a change of the parameters, `(P,)`, to this rank's local energies after that change, `(n,)`."""

# Responses are clipped at this many times their mean magnitude. Near a node, single samples respond without bound.
_TRIM_WIDTH = 5


def displaced_energies(
    parameters: Sequence[Tensor], local_energies: Callable[[], Tensor], present: Tensor, change: Tensor
) -> Tensor:
    """Call `local_energies` with `change` added to the parameters, and put those back whatever happens."""
    saved = [parameter.clone() for parameter in parameters]
    try:
        for parameter, piece in zip(parameters, change.split(n_columns(parameters)), strict=True):
            parameter.add_(shaped_like(parameter, piece.to(parameter.dtype.to_real())))
        with torch.enable_grad():
            energies = local_energies()
    finally:
        for parameter, value in zip(parameters, saved, strict=True):
            parameter.copy_(value)
    if energies is present:
        raise ValueError(f"local_energies returned the same tensor twice. {inputs.AUTO_USAGE}")
    return inputs.per_sample("local_energies", energies, len(present), present.device)


@dataclass(frozen=True)
class Response:
    """Centred and scaled changes for a displacement `d`, with one entry for each row of `O`."""

    amplitudes: Tensor
    """The change of log ψ, `O d`."""
    slope: Tensor
    """The first-order change of the local energies, `(e₊ − e₋) / 2`."""
    bend: Tensor
    """The second difference of the local energies, `e₊ − 2e + e₋`."""


@dataclass(frozen=True)
class Probe:
    """A step's batch, with `O` as `rows` and `Ē` as `energies`, and the means to evaluate it again elsewhere."""

    displaced: Displaced
    rows: CentredRows
    batch: Batch
    energies: Tensor

    def measure(self, displacement: Tensor, image: Tensor) -> Response:
        """Evaluate the local energies at plus and minus `displacement`, `(P,)`, whose `image` under `O` is known."""
        ahead, behind = self._energies_at(displacement), self._energies_at(-displacement)
        probabilities, n_parts = self.batch.probabilities, self.rows.n_parts
        finite = ((ahead + behind).isfinite().all(1) & (probabilities > 0))[:, None]
        refuse_if(
            probabilities @ (~finite[:, 0]).to(probabilities.dtype) > MOST_LEFT_OUT,
            lambda: NonFiniteError(
                f"Over a quarter of the local energies are not finite at a distance of {displacement.norm():.2g} from "
                'the parameters, where lr="auto" probes them, so the step was not taken. Check the model for overflow, '
                "or lower norm_constraint."
            ),
        )
        slope, bend = (
            self.rows.centre(torch.where(finite, values, 0)[:, :n_parts])
            for values in ((ahead - behind) / 2, ahead - 2 * self.batch.energies + behind)
        )
        counted = finite.expand(-1, n_parts).flatten()
        return Response(*(self._trimmed(values * counted) for values in (image, slope, bend)))

    def _energies_at(self, displacement: Tensor) -> Tensor:
        """Return the real and imaginary parts of all ranks' local energies after a `displacement`, `(n, 2)`."""
        ranks, counts = self.rows.ranks, self.batch.counts
        parts = self.batch.energies.new_full((counts[ranks.index], 2), math.nan)
        failure = None
        try:
            parts = energy_parts(self.displaced(displacement), parts.dtype)
        except Exception as error:
            failure = error
        # The other ranks must hear of a failure, or they would wait for this one for ever.
        failures = ranks.gather_objects(failure and repr(failure))
        if failure is not None:
            raise failure
        if any(failures):
            raise RuntimeError(f"local_energies raised on another rank: {next(filter(None, failures))}")
        return ranks.gather(parts, counts)

    def _trimmed(self, values: Tensor) -> Tensor:
        """Clip outliers among `values`, judging each sample by its entry divided by its row's scale."""
        scales = self.rows.scales.flatten()
        limit = _TRIM_WIDTH * scales * (scales @ values.abs()) / (scales @ scales)
        limit = (limit.view_as(self.rows.scales) * self.batch.leeway).flatten()
        return values.clamp(-limit, limit)
