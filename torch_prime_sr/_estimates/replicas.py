"""Observables of two independent samples: of one state twice, or of two states."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import full_precision, like, widest_float
from torch_prime_sr._estimates.overlaps import converted
from torch_prime_sr._lattices.lattice import checked_sites
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of, weighting_of
from torch_prime_sr.protocols import Sampler
from torch_prime_sr.spaces._recognition import basis_of, check_same_space, space_of


def complex_log_psi(model: nn.Module, samples: Tensor) -> Tensor:
    """Return log ψ in the widest precision, with any sign as a phase."""
    signs, logs = wavefunction.evaluate_signed(model, converted(samples, model))
    logs = logs.to(widest_float(logs.device).to_complex())
    return logs if signs is None else logs + 1j * like(signs, logs.real.dtype).angle()


class _OfPairs(ABC):
    """Each sample gets a partner from another chain. Its values are the pair's times its weight, and that weight."""

    shape = (2,)
    _sampler: Any = None

    def for_sampler(self, sampler: Sampler) -> Self:
        bound = copy.copy(self)
        bound._sampler = sampler
        return bound

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return `(n, 2)`: the weighted estimator of each sample paired with a second draw, and the pair's weight."""
        if self._sampler is None:
            raise ValueError(f"{type(self).__name__} needs a sampler. Measure it with estimate_observables or VMC.")
        x, source = configurations_of(samples), AnySampler(self._sampler)
        with full_precision(x.device):
            if weighting_of(samples).kind == "exact":
                return self._summed(model, source.ranks.gather(x)).expand(len(x), 2)
            y, weights = self._partners(model, len(x))
            return torch.stack([weights * self._of_pairs(model, x, y.to(x)).real, weights], dim=1)

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        """Expand the ratio of the two means to first order, which carries their errors over."""
        above, below = (weights @ values).unbind()
        return above / below + (values[:, 0] - above / below * values[:, 1]) / below

    def _drawn(self, model: nn.Module, sampler: Sampler, n_samples: int) -> tuple[Tensor, Tensor]:
        source = AnySampler(sampler)
        with source.frozen():
            drawn = source.draw(model)
        dtype, device = widest_float(drawn.configurations.device), drawn.configurations.device
        rows = (torch.arange(n_samples, device=device) + 1) % len(drawn)
        weights = torch.ones(n_samples, dtype=dtype, device=device)
        if drawn.kind in ("counts", "exact"):
            assert drawn.weights is not None
            generator = vars(self).setdefault("_generator", torch.Generator(CPU).manual_seed(source.ranks.index))
            states, shares = (source.ranks.gather(each) for each in (drawn.configurations, drawn.weights))
            return states[
                torch.multinomial(shares.cpu().double(), n_samples, True, generator=generator).to(device)
            ], weights
        weights = weights if drawn.weights is None else drawn.weights[rows].to(dtype)
        return drawn.configurations[rows], weights / weights.mean()

    @abstractmethod
    def _partners(self, model: nn.Module, n_samples: int) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def _of_pairs(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor: ...

    @abstractmethod
    def _summed(self, model: nn.Module, states: Tensor) -> Tensor:
        """Return the value and 1."""


class Fidelity(_OfPairs):
    """The fidelity `|⟨φ|ψ⟩|² / (⟨φ|φ⟩ ⟨ψ|ψ⟩)` of the measured ψ with φ, `other_model`, which needs its own sampler."""

    unit = "dimensionless"

    def __init__(self, other_model: nn.Module, other_sampler: Sampler) -> None:
        if not (isinstance(other_model, nn.Module) and AnySampler.accepts(other_sampler)):
            raise TypeError("Fidelity takes the other model, and then a sampler for it.")
        self.other_model, self.other_sampler = other_model, other_sampler

    def for_sampler(self, sampler: Sampler) -> Self:
        check_same_space(self.other_sampler, sampler)
        if sampler is self.other_sampler:
            raise ValueError("Fidelity needs a sampler of its own, since walkers follow one model. Build a second one.")
        if len({basis_of(sampler), basis_of(self.other_sampler)} - {None}) > 1:
            raise ValueError("The two models are in different bases. Give both Hamiltonians the same sign_rule.")
        return super().for_sampler(sampler)

    def _partners(self, model: nn.Module, n_samples: int) -> tuple[Tensor, Tensor]:
        return self._drawn(self.other_model, self.other_sampler, n_samples)

    def _of_pairs(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        both = torch.cat([x, y])
        on_x, on_y = (complex_log_psi(self.other_model, both) - complex_log_psi(model, both)).chunk(2)
        return (on_x - on_y).exp()

    def _summed(self, model: nn.Module, states: Tensor) -> Tensor:
        overlap = torch.vdot(_normalised(self.other_model, states), _normalised(model, states)).abs().square()
        return torch.stack([overlap, torch.ones_like(overlap)])


class Renyi2(_OfPairs):
    """The second Rényi entanglement entropy `−ln Tr ρ²` of a region, from swapping that region between two replicas.

    `ρ` is the region's reduced density matrix. The number of samples needed grows exponentially with the entropy.

    Args:
        sites: The sites of the region. For fermions, the region includes both spins on each of them.
    """

    unit = "nats"
    _twin: Any = None

    def __init__(self, sites: Iterable[int]) -> None:
        self.sites = list(sites)

    def for_sampler(self, sampler: Sampler) -> Self:
        if (space := space_of(sampler)) is not None:
            checked_sites("sites", self.sites, space.n_sites)
        return super().for_sampler(sampler)

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        """Expand the logarithm to first order as well."""
        purities = super().linearise(values, weights)
        if not (purity := weights @ purities) > 0:
            raise ValueError(
                "The samples cannot tell this region's purity from zero. Use more batches, or fewer sites."
            )
        return -purity.log() - (purities - purity) / purity

    def _partners(self, model: nn.Module, n_samples: int) -> tuple[Tensor, Tensor]:
        if self._twin is None:
            self._twin = copy.deepcopy(self._sampler)
            AnySampler(self._twin).reseed(1 + AnySampler(self._sampler).ranks.index)
        return self._drawn(model, self._twin, n_samples)

    def _of_pairs(self, model: nn.Module, x: Tensor, y: Tensor) -> Tensor:
        space, inside = space_of(self._sampler), self._region(x)
        swapped = torch.where(inside, y, x)
        # A swap that leaves the sector has no amplitude, and the model is not asked about it.
        stays = space.is_in_sector(swapped) if space else inside.new_ones(len(x))
        inside = inside & stays.view(-1, *[1] * (x.ndim - 1))
        states = torch.cat([torch.where(inside, y, x), torch.where(inside, x, y), x, y])
        logs = (complex_log_psi(model, states) + self._ordering_phases(states)).view(4, -1)
        return (logs[0] + logs[1] - logs[2] - logs[3]).exp() * stays

    def _summed(self, model: nn.Module, states: Tensor) -> Tensor:
        amplitudes, inside = _normalised(model, states) * self._ordering_phases(states).exp(), self._region(states)
        rows, columns = ((states * each).unique(dim=0, return_inverse=True)[1] for each in (inside, ~inside))
        matrix = amplitudes.new_zeros(int(rows.max()) + 1, int(columns.max()) + 1).index_put_(
            (rows, columns), amplitudes
        )
        purity = torch.linalg.svdvals(matrix).pow(4).sum()
        return torch.stack([purity, torch.ones_like(purity)])

    def _region(self, samples: Tensor) -> Tensor:
        space = space_of(self._sampler)
        sites = torch.tensor(checked_sites("sites", self.sites, samples.shape[1]), dtype=torch.long, device=CPU)
        inside = torch.zeros(samples.shape[1], dtype=torch.bool, device=CPU)
        inside[space.modes_on(sites) if space else sites] = True
        return inside.to(samples.device).view(-1, *[1] * (samples.ndim - 2))

    def _ordering_phases(self, states: Tensor) -> Tensor:
        """Return the logarithm of the sign with which fermions are sorted so that the region's come first."""
        space, inside = space_of(self._sampler), self._region(states)
        passed = ((states * ~inside).cumsum(1) * states * inside).flatten(1).sum(1).to(widest_float(states.device))
        return 1j * torch.pi * (passed % 2) * bool(space and space.is_fermionic)


def _normalised(model: nn.Module, states: Tensor) -> Tensor:
    logs = complex_log_psi(model, states)
    amplitudes = torch.polar((logs.real - logs.real.max()).exp(), logs.imag)
    return amplitudes / amplitudes.norm()  # type: ignore[no-any-return]
