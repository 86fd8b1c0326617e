"""Samplers that list every state, for small systems."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._geometry import spin_states
from torch_prime_sr._runtime import wavefunction
from torch_prime_sr._runtime.errors import NonFiniteError
from torch_prime_sr._runtime.precision import full_precision
from torch_prime_sr.protocols import SpinSystem
from torch_prime_sr.samplers._base import STATE_VERSION, RandomSampler, SharedSampler
from torch_prime_sr.samplers._spin import spin_space


class DirectSampler(RandomSampler):
    """Independent draws from the exact probabilities. The arguments mean what they do for `SpinSampler`."""

    def __init__(
        self,
        hamiltonian: SpinSystem,
        n_walkers: int = 1000,
        *,
        seed: int | None = None,
        process_group: ProcessGroup | None = None,
    ) -> None:
        self._states = _all_states(hamiltonian, type(self).__name__)
        self.magnetization = hamiltonian.magnetization
        super().__init__(n_walkers, seed, process_group)

    def sample(self, model: nn.Module) -> Tensor:
        """Return a new batch, `(n, n_sites)`."""
        states, probabilities = _distribution(model, self._states)
        cumulative = probabilities.cpu().double().cumsum(0)
        picks = torch.searchsorted(cumulative, self._uniform(self._n_local) * cumulative[-1], right=True)
        with full_precision(states.device):
            return states[picks.to(states.device)]

    def _identity(self) -> dict[str, Any]:
        return super()._identity() | {"kind": "direct"}


class FullSum(SharedSampler):
    """Every state of the Hamiltonian's sector, with its probability in `weights`. Pass those on to the optimizer."""

    def __init__(self, hamiltonian: SpinSystem, *, process_group: ProcessGroup | None = None) -> None:
        super().__init__(process_group)
        self._states = _all_states(hamiltonian, type(self).__name__)
        self.magnetization = hamiltonian.magnetization
        self._weights: Tensor | None = None

    @property
    def weights(self) -> Tensor | None:
        """The probabilities of the states that `sample` last returned, `(n_states,)`."""
        return self._weights

    def sample(self, model: nn.Module) -> Tensor:
        """Return all states, `(n_states, n_sites)`, in the order of the Hamiltonian's `basis_states()`."""
        states, probabilities = _distribution(model, self._states)
        share = self._share(len(states))
        self._weights = probabilities[share]
        return states[share]

    def state_dict(self) -> dict[str, Any]:
        """Return the format version: a full sum has no state."""
        return {"version": STATE_VERSION, "kind": "full sum"}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Check that `state` is a full sum's."""
        self._check_state(state, {"kind": "full sum"})


def _all_states(hamiltonian: SpinSystem, sampler: str) -> Tensor:
    n_sites, magnetization = spin_space(hamiltonian, sampler)
    return spin_states.decode(
        spin_states.state_codes(n_sites, magnetization, 16 * (n_sites + 4), sampler), n_sites, torch.int8
    )


def _distribution(model: nn.Module, states: Tensor) -> tuple[Tensor, Tensor]:
    """Return `states` as the model takes them, and |ψ|² normalised over them."""
    dtype, device = wavefunction.placement(model)
    with full_precision(device):
        states = states.to(device, dtype)
        probabilities = torch.softmax(2 * wavefunction.evaluate(model, states).real, dim=0)
    if not probabilities.isfinite().all():
        raise NonFiniteError("The model's log ψ is NaN or infinite for some states, so |ψ|² cannot be normalised.")
    return states, probabilities
