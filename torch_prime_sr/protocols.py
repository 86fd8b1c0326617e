"""The seams between models, Hamiltonians and samplers. Your own classes need only match them, not inherit."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

from torch import Tensor, nn

__all__ = ["ForwardLaplacian", "Hamiltonian", "Observable", "Sampler", "SpinShortcuts", "SpinSystem"]


class Hamiltonian(Protocol):
    """Anything with a local energy. `VMC` also uses `reference_energy()` and `molecule`, where there are such."""

    def local_energy(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(Hψ)(x) / ψ(x)` for each sample, `(n,)`."""
        ...


class Observable(Protocol):
    """Anything whose expectation is the mean of a local value."""

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(Aψ)(x) / ψ(x)` for each sample, `(n,)`."""
        ...


@runtime_checkable
class SpinSystem(Hamiltonian, Protocol):
    """What the spin samplers need to know about a Hamiltonian."""

    n_sites: int
    magnetization: int | None
    """Σσᶻ of the states in play, or None for all states."""

    def exchange_pairs(self) -> Tensor:
        """Return the pairs of sites whose spins a sampler should try to exchange, `(n_pairs, 2)`."""
        ...


class Sampler(Protocol):
    """A source of samples from |ψ|².

    These are used if it has them: `acceptance` is logged, `frozen()` is entered during an estimate, and `reseed(seed)`
    is called on a recovery. Under DDP it must have `process_group`, and split its batch over that group.
    """

    @property
    def weights(self) -> Tensor | None:
        """The probabilities or counts of the latest samples, `(n,)`, or None if all count alike."""
        ...

    def sample(self, model: nn.Module) -> Tensor:
        """Return a batch. Without weights, row `i` must come from the same Markov chain on every call."""
        ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...


class SpinShortcuts(Protocol):
    """Amplitude ratios at fixed parameters, for a model that has them more cheaply than by two forward passes.

    A model offers this through a method `spin_shortcuts()`, which may return None to take the general path.
    Sets of sites are padded at the end with -1.
    """

    def flip_sum(self, samples: Tensor, flips: Tensor, elements: Tensor) -> Tensor:
        """Return `Σₖ elements[:, k] · ψ(x with the sites flips[k] flipped) / ψ(x)`, `(n,)`.

        `samples` is `(n, n_sites)`, `flips` is `(n_terms, width)` and `elements` is `(n, n_terms)`.
        """
        ...

    def metropolis(self, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Advance `walkers`, `(n, n_sites)`, and return the new ones with each one's number of accepted moves.

        `sites` is `(n_proposals, n, 1)` for flips, or `(n_proposals, n, 2)` for exchanges, which are rejected where
        the two spins are equal. A move is accepted if `|ψ'/ψ|²` exceeds its entry of `thresholds`, `(n_proposals, n)`.
        """
        ...


class ForwardLaplacian(Protocol):
    """A model of electrons that has its derivatives more cheaply than by autograd."""

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of log ψ, `(n, n_electrons, 3)`, and its Laplacian, `(n,)`."""
        ...
