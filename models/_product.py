"""Products of wavefunctions, and their updates."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul

import torch
from torch import Tensor, nn

from torch_prime_sr._updates.base import TorchUpdates
from torch_prime_sr._updates.offers import torch_updates_of
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.protocols import Updates
from torch_prime_sr.spaces import Space

Amplitudes = tuple[Tensor | None, Tensor]
"""As `wavefunction.signed` returns them."""


class Product(nn.Module):
    """A product of wavefunctions, such as an RBM times a Jastrow factor. It has fast `updates` if all factors do.

    Args:
        factors: Any wavefunctions of the same configurations. If one has a method `signed`, the product has one too.

    Example:
        >>> from torch_prime_sr.models import RBM
        >>> Product(RBM(4), RBM(4, alpha=1))(torch.ones(3, 4, dtype=torch.float64)).shape
        torch.Size([3])
    """

    borrows_updates = True

    def __init__(self, *factors: nn.Module) -> None:
        super().__init__()
        if not factors or not all(isinstance(factor, nn.Module) for factor in factors):
            found = ", ".join(type(factor).__name__ for factor in factors) or "none"
            raise TypeError(f"Product takes one or more modules, as in Product(rbm, jastrow), got {found}.")
        self.factors = nn.ModuleList(factors)

    @property
    def space(self) -> Space | None:
        """The Hilbert space of the first factor that states one, or None."""
        return next(filter(None, (getattr(factor, "space", None) for factor in self.factors)), None)

    def forward(self, samples: Tensor) -> Tensor:
        """Return log ψ of the product, `(n,)`. If all factors are real, this is log|ψ|."""
        signs, logs = _multiplied([wavefunction.signed(factor, samples) for factor in self.factors])
        if signs is None or not (signs.is_complex() or logs.is_complex()):
            return logs
        return logs + 1j * (signs if signs.is_complex() else signs.detach()).angle()

    @property
    def signed(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """A function from samples to the sign or phase of ψ and log|ψ|. It exists only if a factor has `signed`."""
        if not any(map(wavefunction.has_sign, self.factors)):
            raise AttributeError("signed")
        return self._signed

    def _signed(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        signs, logs = _multiplied([wavefunction.signed(factor, samples) for factor in self.factors])
        signs = torch.ones_like(logs) if signs is None else signs
        return (signs * (1j * logs.imag).exp(), logs.real) if logs.is_complex() else (signs, logs)

    def updates(self, x: Tensor, space: Space | None = None) -> Updates | None:
        """Return the fast `protocols.Updates` of the product at configurations `x`, or None if a factor has none."""
        parts = []
        for factor in self.factors:
            if (updates := torch_updates_of(factor, x, space)) is None:
                return None
            parts.append(updates)
        return ProductUpdates(self, x, parts)


class ProductUpdates(TorchUpdates):
    """The updates of a model that is the product of these `parts`."""

    def __init__(self, model: nn.Module, start: Tensor, parts: Sequence[TorchUpdates]) -> None:
        super().__init__(model, start)
        self._parts = parts
        self.can_vanish, self.can_fail = any(part.can_vanish for part in parts), any(part.can_fail for part in parts)

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        return reduce(mul, [part.ratios(modes, changes) for part in self._parts])

    def propose(self, modes: Tensor, changes: Tensor) -> Tensor:
        return reduce(mul, [part.propose(modes, changes) for part in self._parts])

    def accept(self, accepted: Tensor) -> None:
        for part in self._parts:
            part.accept(accepted)

    def first_amplitudes(self) -> Amplitudes:
        return _multiplied([part.first_amplitudes() for part in self._parts])


def _multiplied(factors: Sequence[Amplitudes]) -> Amplitudes:
    signs = [sign for sign, _ in factors if sign is not None]
    return reduce(mul, signs) if signs else None, reduce(add, [logs for _, logs in factors])
