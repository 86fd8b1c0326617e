"""Samplers that list every state, for small systems."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.protocols import Hamiltonian
from torch_prime_sr.samplers._base import STATE_VERSION, RandomSampler, SharedSampler
from torch_prime_sr.samplers._power import Setting
from torch_prime_sr.spaces import Space, Spins
from torch_prime_sr.spaces._recognition import basis_of, fermions_of, space_of


class _Listing:
    """Holds all the states of a Hamiltonian's space."""

    magnetization: int | None = None
    n_particles: tuple[int, ...] | None = None

    def _list_states(self, hamiltonian: Hamiltonian) -> None:
        if (space := space_of(hamiltonian)) is None:
            raise TypeError(
                f"{type(self).__name__} needs a spin Hamiltonian or another on a lattice as its first argument, got "
                f"{type(hamiltonian).__name__}. The electrons of a molecule take ElectronSampler."
            )
        self.space, self.magnetization = space, getattr(space, "magnetization", None)
        self.rotated_sites = basis_of(hamiltonian) or frozenset()
        self.n_particles = space.totals if space.is_fermionic else None
        self._states = space.decoded(space.codes(16 * (space.n_modes + 4), type(self).__name__), torch.int8)

    @cached_property
    def space(self) -> Space:
        """The Hilbert space whose states this sampler lists."""
        n_modes = self._states.shape[1]
        return (
            Spins(n_modes, 0.5, self.magnetization)
            if self.n_particles is None
            else fermions_of(n_modes, self.n_particles)
        )

    def _distribution(self, model: nn.Module, power: float = 2) -> tuple[Tensor, Tensor, Tensor]:
        """Return the states as the model takes them, |ψ|ᵖ normalised over them, and log|ψ|."""
        dtype, device = wavefunction.placement(model)
        self.space.check_model(model)
        with full_precision(device):
            states = self._states.to(device, dtype)
            amplitudes = wavefunction.evaluate(model, states).real
            probabilities = torch.softmax(power * amplitudes, dim=0)
        if probabilities.isfinite().all():
            return states, probabilities, amplitudes
        if (amplitudes == -math.inf).all():
            raise ValueError(wavefunction.VANISHES)
        raise NonFiniteError("The model's log ψ is NaN or infinite for some states, so |ψ|² cannot be normalised.")


class DirectSampler(_Listing, RandomSampler):
    """Independent draws from the exact probabilities of a small system's states. For arguments, see `SpinSampler`."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        n_walkers: int = 1000,
        *,
        power: Setting = 2,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        self._list_states(hamiltonian)
        super().__init__(n_walkers, seed, process_group, power)

    def draw(self, model: nn.Module) -> Samples:
        states, probabilities, logs = self._distribution(model, self.power)
        cumulative = probabilities.cpu().double().cumsum(0)
        picks = torch.searchsorted(cumulative, self._uniform(self._n_local) * cumulative[-1], right=True)
        with full_precision(states.device):
            return self._weighted(states[picks := picks.to(states.device)], lambda: logs[picks])

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "direct"}


class FullSum(_Listing, SharedSampler):
    """An exact sum in place of sampling, for small systems: every state of the sector, weighted by its probability."""

    def __init__(self, hamiltonian: Hamiltonian, *, process_group: ProcessGroup | None = None) -> None:
        super().__init__(process_group)
        self._list_states(hamiltonian)

    def draw(self, model: nn.Module) -> Samples:
        """Return all states, `(n_states, n_modes)`, in the order of `basis_states()`, with probabilities as weights."""
        states, probabilities, _ = self._distribution(model)
        share = self._share(len(states))
        self._weights = probabilities[share]
        return Samples(states[share], self._weights, "exact")

    def state_dict(self) -> dict[str, Any]:
        """Return only a format version and the sampler's kind, since a full sum has no state to save."""
        return {"version": STATE_VERSION, "kind": "full sum"}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Check that `state` was saved by a `FullSum`. There is nothing to restore."""
        self._check_state(state, {"kind": "full sum"})
