"""One interface to every sampler, ours or a user's, whatever optional members it has."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._wavefunctions.samples import Samples, Weighting

_ABSENT = object()


@dataclass(frozen=True)
class AnySampler:
    """Gives each member of `protocols.Sampler` its default, and `draw` to a sampler that has only `sample`."""

    inner: Any

    @staticmethod
    def accepts(candidate: object) -> bool:
        return any(callable(getattr(candidate, name, None)) for name in ("draw", "sample"))

    @property
    def ranks(self) -> Ranks:
        return Ranks(getattr(self.inner, "process_group", None))

    @property
    def acceptance(self) -> float | None:
        return getattr(self.inner, "acceptance", None)

    @property
    def metrics(self) -> dict[str, float]:
        """What there is to log of the last batch."""
        own = getattr(self.inner, "metrics", None)
        return own if isinstance(own, dict) else {} if self.acceptance is None else {"acceptance": self.acceptance}

    @property
    def knows_kind(self) -> bool:
        """Whether the sampler's own `draw` can be used. It cannot if it is missing or a subclass replaced `sample`."""
        sample = getattr(self.inner, "sample", None)
        return getattr(sample, "follows_draw", False) or (self._has("draw") and not (sample and self._has("weights")))

    def draw(self, model: nn.Module) -> Samples:
        if self.knows_kind:
            return self.inner.draw(model)  # type: ignore[no-any-return]
        configurations = self.inner.sample(model)
        # The weights are checked before anything is read into them.
        given = Samples(configurations, self.inner.weights, "equal" if self.inner.weights is None else "exact")
        return Samples(configurations, *Weighting.guessed(given.weights, self.ranks))

    def is_exact(self, model: nn.Module, samples: Samples, n_tries: int) -> bool:
        """Return whether `samples` are a sum over all states. Bare weights show it by being the same on each call."""
        if self.knows_kind or samples.weights is None:
            return samples.kind == "exact"
        first = samples.configurations.clone(), samples.weights.clone()
        # Counts can repeat by chance, where a few states hold most of the probability.
        for _ in range(n_tries if samples.kind == "counts" else 1):
            again = self.draw(model)
            if not all(self.ranks.gather_objects(all(map(_agree, first, (again.configurations, again.weights))))):
                return False
        return True

    def frozen(self) -> AbstractContextManager[None]:
        return getattr(self.inner, "frozen", nullcontext)()

    def reseed(self, seed: int) -> None:
        """Start a new stream. A sampler without one of its own draws on torch's, which never repeats."""
        if self._has("reseed"):
            self.inner.reseed(seed)

    def adopt_walkers(self, state: dict[str, Any]) -> bool:
        return self._has("adopt_walkers") and bool(self.inner.adopt_walkers(state))

    def share(self, group: ProcessGroup | None) -> None:
        if self._has("process_group"):
            self.inner.process_group = group
        elif group is not None:
            raise TypeError(
                f"{type(self.inner).__name__} has no attribute process_group, so every rank would draw the same "
                "samples. Give it one, and split the walkers over that group."
            )

    def _has(self, name: str) -> bool:
        return getattr(self.inner, name, _ABSENT) is not _ABSENT


def _agree(first: Tensor, second: Any) -> bool:
    # Some GPU kernels round differently from call to call.
    rtol = 100 * torch.finfo(first.dtype).eps if first.is_floating_point() else 0
    return first.shape == second.shape and torch.allclose(first, second.to(first.dtype), rtol=rtol, atol=0)
