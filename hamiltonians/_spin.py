"""What all spin Hamiltonians share: the sector, the rotated basis and local energies."""

import warnings
from collections.abc import Collection, Iterable
from functools import cached_property

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor, nn

from torch_prime_sr._estimates import caveats
from torch_prime_sr._geometry import spin_states
from torch_prime_sr._runtime import checks, wavefunction
from torch_prime_sr._runtime.transfers import gathered_checks, refuse_if
from torch_prime_sr.hamiltonians._discrete import DiscreteHamiltonian
from torch_prime_sr.hamiltonians._pauli_sum import PauliSum, Term
from torch_prime_sr.hamiltonians._sectors import excluded_ground_state

_LACK_OF_SIGNS = (
    "This Hamiltonian has positive or complex off-diagonal elements in this basis, so its ground state changes sign. A "
    "real log ψ is a positive wavefunction, and will converge above the ground-state energy. Use a model with complex "
    "output (--complex on the command line)."
)


class SpinHamiltonian(DiscreteHamiltonian):
    """A sum of Pauli strings on `n_sites` spins, within one magnetisation sector or all of them."""

    def __init__(
        self,
        n_sites: int,
        terms: Iterable[Term],
        magnetization: int | None,
        rotated_sites: Collection[int] = (),
        project: bool = False,
    ) -> None:
        if magnetization is not None:
            magnetization = checks.integer("magnetization", magnetization, minimum=-n_sites)
            if magnetization > n_sites or (n_sites - magnetization) % 2:
                raise ValueError(
                    f"No state of {n_sites} spins has magnetization {magnetization}. Σσᶻ runs from {-n_sites} to "
                    f"{n_sites} in steps of 2."
                )
        self.n_sites = n_sites
        self.magnetization = magnetization
        self.rotated_sites = frozenset(rotated_sites)
        """The wavefunction in the original basis is the model's times the product of these sites' spins."""
        self._operator = PauliSum(n_sites, terms, self.rotated_sites, project)
        self._warned_of_signs = False

    @cached_property
    def needs_signs(self) -> bool:
        """Whether the ground state may change sign in this basis, so that a real log ψ cannot represent it."""
        return not self._operator.has_positive_ground_state()

    def local_energy(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(Hψ)(x) / ψ(x)`, `(n,)`, for spins `(n, n_sites)` of ±1. It is complex if log ψ or `H` is."""
        with gathered_checks():
            energies = self._operator.local_values(model, samples)
            if self.magnetization is not None:
                refuse_if((samples.sum(1) != self.magnetization).any(), self._outside_sector)
        self._warn_of_signs(model, samples)
        self.find_caveat(model, warn=True)
        return energies

    def find_caveat(self, model: nn.Module, warn: bool = False) -> str | None:
        return caveats.find(self, model, excluded_ground_state, warn)

    def _outside_sector(self) -> ValueError:
        return ValueError(
            f"Some samples lie outside this Hamiltonian's sector, magnetization={self.magnetization}. Build the "
            "sampler from this Hamiltonian, or pass magnetization=None for all sectors."
        )

    def _warn_of_signs(self, model: nn.Module, samples: Tensor) -> None:
        if self.needs_signs and not self._warned_of_signs and not wavefunction.can_change_sign(model, samples):
            self._warned_of_signs = True
            warnings.warn(_LACK_OF_SIGNS, stacklevel=3)

    def exchange_pairs(self) -> Tensor:
        """Return the pairs of sites that the Hamiltonian flips together, or all pairs if those leave a site cut off."""
        pairs = np.array([sites for sites in self._operator.polynomials if len(sites) == 2], dtype=int).reshape(-1, 2)
        graph = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(self.n_sites, self.n_sites))
        if scipy.sparse.csgraph.connected_components(graph, directed=False)[0] > 1:
            return torch.triu_indices(self.n_sites, self.n_sites, 1, device=spin_states.CPU).T
        return torch.from_numpy(pairs)

    @property
    def n_states(self) -> int:
        return spin_states.n_states(self.n_sites, self.magnetization)

    def _codes(self, bytes_per_state: int, purpose: str) -> Tensor:
        return spin_states.state_codes(self.n_sites, self.magnetization, bytes_per_state, purpose)

    def _decode(self, codes: Tensor, dtype: torch.dtype) -> Tensor:
        return spin_states.decode(codes, self.n_sites, dtype)


def lack_of_signs(hamiltonian: object, model: nn.Module) -> str | None:
    """Return the warning that a positive model has had, if the ground state needs signs."""
    if not (isinstance(hamiltonian, SpinHamiltonian) and hamiltonian.needs_signs):
        return None
    noise = torch.rand(8, hamiltonian.n_sites, generator=torch.Generator("cpu"), device="cpu")
    dtype, device = wavefunction.placement(model)
    samples = spin_states.from_noise(noise, hamiltonian.magnetization).to(dtype).to(device)
    return None if wavefunction.can_change_sign(model, samples) else _LACK_OF_SIGNS
