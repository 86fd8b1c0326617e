"""Samplers that list every state, for small systems."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._geometry import fermion_states, spin_states
from torch_prime_sr._runtime import wavefunction
from torch_prime_sr._runtime.errors import NonFiniteError
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr.protocols import FermionSystem, SpinSystem, unpenalised
from torch_prime_sr.samplers._base import STATE_VERSION, RandomSampler, SharedSampler
from torch_prime_sr.samplers._spin import spin_space


class _Listing:
    """Holds all the states of a Hamiltonian's sector."""

    magnetization: int | None = None
    n_particles: tuple[int, ...] | None = None

    def _list_states(self, hamiltonian: SpinSystem | FermionSystem) -> None:
        name = type(self).__name__
        hamiltonian = unpenalised(hamiltonian)
        if isinstance(hamiltonian, FermionSystem):
            n_modes, self.n_particles = hamiltonian.n_modes, hamiltonian.n_particles
            codes = fermion_states.state_codes(n_modes, self.n_particles, 16 * (n_modes + 4), name)
            self._states = fermion_states.decode(codes, n_modes, torch.int8)
        else:
            n_sites, self.magnetization = spin_space(hamiltonian, name)
            codes = spin_states.state_codes(n_sites, self.magnetization, 16 * (n_sites + 4), name)
            self._states = spin_states.decode(codes, n_sites, torch.int8)

    def _distribution(self, model: nn.Module) -> tuple[Tensor, Tensor]:
        """Return the states as the model takes them, and |ψ|² normalised over them."""
        dtype, device = wavefunction.placement(model)
        if self.n_particles is not None:
            fermion_states.check_model(model, self.n_particles)
        with full_precision(device):
            states = self._states.to(device, dtype)
            amplitudes = wavefunction.evaluate(model, states).real
            probabilities = torch.softmax(2 * amplitudes, dim=0)
        if probabilities.isfinite().all():
            return states, probabilities
        if (amplitudes == -math.inf).all():
            raise ValueError(wavefunction.VANISHES)
        raise NonFiniteError("The model's log ψ is NaN or infinite for some states, so |ψ|² cannot be normalised.")


class DirectSampler(_Listing, RandomSampler):
    """Independent draws from the exact probabilities. The arguments mean what they do for `SpinSampler`."""

    def __init__(
        self,
        hamiltonian: SpinSystem | FermionSystem,
        n_walkers: int = 1000,
        *,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        self._list_states(hamiltonian)
        super().__init__(n_walkers, seed, process_group)

    def sample(self, model: nn.Module) -> Tensor:
        """Return a new batch, `(n, n_sites)`."""
        states, probabilities = self._distribution(model)
        cumulative = probabilities.cpu().double().cumsum(0)
        picks = torch.searchsorted(cumulative, self._uniform(self._n_local) * cumulative[-1], right=True)
        with full_precision(states.device):
            return states[picks.to(states.device)]

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "direct"}


class FullSum(_Listing, SharedSampler):
    """Every state of the Hamiltonian's sector, with its probability in `weights`. Pass those on to the optimizer."""

    def __init__(self, hamiltonian: SpinSystem | FermionSystem, *, process_group: ProcessGroup | None = None) -> None:
        super().__init__(process_group)
        self._list_states(hamiltonian)
        self._weights: Tensor | None = None

    @property
    def weights(self) -> Tensor | None:
        """The probabilities of the states that `sample` last returned, `(n_states,)`."""
        return self._weights

    def sample(self, model: nn.Module) -> Tensor:
        """Return all states, `(n_states, n_sites)`, in the order of the Hamiltonian's `basis_states()`."""
        states, probabilities = self._distribution(model)
        share = self._share(len(states))
        self._weights = probabilities[share]
        return states[share]

    def state_dict(self) -> dict[str, Any]:
        """Return the format version: a full sum has no state."""
        return {"version": STATE_VERSION, "kind": "full sum"}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Check that `state` is a full sum's."""
        self._check_state(state, {"kind": "full sum"})
