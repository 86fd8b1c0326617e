"""The seams between models, Hamiltonians and samplers. Your own classes need only match them, not inherit.

The names in `__all__` are public. The others declare what a part may offer besides, one ability each.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

from torch import Generator, Tensor, nn
from torch.distributed import ProcessGroup

if TYPE_CHECKING:
    from torch_prime_sr._geometry.lattice import Lattice
    from torch_prime_sr._geometry.molecule import Molecule
    from torch_prime_sr._jacobian.blocks import Block
    from torch_prime_sr.hamiltonians import Reference

__all__ = ["ForwardLaplacian", "Hamiltonian", "Observable", "Sampler", "SpinShortcuts", "SpinSystem"]


@runtime_checkable
class Hamiltonian(Protocol):
    """Anything with a local energy. `VMC` also uses `reference_energy()` and `molecule`, where there are such."""

    def local_energy(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return `(Hψ)(x) / ψ(x)` for each sample, `(n,)`."""
        ...


@runtime_checkable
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


@runtime_checkable
class FermionSystem(Hamiltonian, Protocol):
    """What the samplers need to know about a Hamiltonian of lattice fermions."""

    n_modes: int
    n_particles: tuple[int, ...]
    """The number in each species. The species share the modes equally, one after the other."""

    def connecting_modes(self) -> list[tuple[int, ...]]:
        """Return the sets of modes whose occupations the Hamiltonian changes together."""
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


class ElectronShortcuts(Protocol):
    """Amplitudes at fixed parameters, for a model in which moving one electron costs less than a forward pass."""

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return what the model's `signed` does."""
        ...

    def sweep(self, walkers: Tensor, proposed: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Offer each electron in turn its place in `proposed`, which has the shape of `walkers`.

        A move is accepted if `log |ψ'/ψ|²` exceeds its entry of `thresholds`, `(n, n_electrons)`. Returned are the
        last sign and log|ψ|, and which moves were accepted.
        """
        ...

    def ratios(self, electrons: Tensor, rows: Tensor, moved: Tensor, points: Tensor) -> Tensor:
        """Return `ψ'/ψ`, `(k, m)`, where electron `moved[k]` of sample `rows[k]` goes to `points[k]`, `(m, 3)`."""
        ...


class ForwardLaplacian(Protocol):
    """A model of electrons that has its derivatives more cheaply than by autograd."""

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of log ψ, `(n, n_electrons, 3)`, and its Laplacian, `(n,)`."""
        ...


# What a Hamiltonian or an observable may offer.


@runtime_checkable
class HasReference(Protocol):
    def reference_energy(self) -> "Reference | None": ...


@runtime_checkable
class HasMolecule(Protocol):
    molecule: "Molecule"


@runtime_checkable
class HasLattice(Protocol):
    lattice: "Lattice"


@runtime_checkable
class HasSector(Protocol):
    magnetization: int | None


@runtime_checkable
class HasParticles(Protocol):
    n_particles: tuple[int, ...] | None


@runtime_checkable
class HasCaveats(Protocol):
    def find_caveat(self, model: nn.Module, warn: bool = False) -> str | None:
        """Return why `model` cannot reach the ground state, if a reason is known. With `warn`, also say it once."""
        ...


@runtime_checkable
class HasHamiltonian(Protocol):
    """An observable that takes its basis and sector from a Hamiltonian."""

    hamiltonian: Hamiltonian


@runtime_checkable
class FunctionOfMeans(Protocol):
    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        """Turn local values into ones whose mean and error are the observable's."""
        ...


@runtime_checkable
class HasShape(Protocol):
    """An observable of several components that share their work. Its local values are `(n, *shape)`."""

    shape: tuple[int, ...]


@runtime_checkable
class Penalised(Protocol):
    """A Hamiltonian that adds a penalty to another, for training alone. It samples, and so has a state."""

    unpenalised: Hamiltonian
    process_group: ProcessGroup | None

    def without_penalty(self, energies: Tensor) -> tuple[Tensor, dict[str, float]]:
        """Take the penalty out of the latest local energies, and say what it was."""
        ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...


def unpenalised(hamiltonian: Any) -> Any:
    """Return the Hamiltonian whose energy counts, and which says what the states are."""
    return hamiltonian.unpenalised if isinstance(hamiltonian, Penalised) else hamiltonian


# What a sampler may offer.


@runtime_checkable
class CanSample(Protocol):
    def sample(self, model: nn.Module) -> Tensor: ...


@runtime_checkable
class HasAcceptance(Protocol):
    acceptance: float


@runtime_checkable
class Freezable(Protocol):
    def frozen(self) -> AbstractContextManager[None]:
        """Stop adapting the proposals, inside a `with` block."""
        ...


@runtime_checkable
class Reseedable(Protocol):
    def reseed(self, seed: int) -> None: ...


@runtime_checkable
class Distributable(Protocol):
    process_group: ProcessGroup | None


@runtime_checkable
class AdoptsWalkers(Protocol):
    def adopt_walkers(self, state: Mapping[str, Any]) -> bool:
        """Begin the burn-in at the walkers in another sampler's `state` if they fit, and return whether they do."""
        ...


# What a model may be.


@runtime_checkable
class HasSign(Protocol):
    def signed(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of a real ψ, and log|ψ|, each `(n,)`."""
        ...


@runtime_checkable
class SamplesItself(Protocol):
    def sample(self, n_samples: int, generator: Generator, /) -> Tensor: ...


# What a model may offer. Each is asked for through `fast_path`, which declines if a subclass may have outdated it.


class HasSpinShortcuts(Protocol):
    def spin_shortcuts(self) -> SpinShortcuts | None: ...


class HasElectronShortcuts(Protocol):
    def electron_shortcuts(self) -> ElectronShortcuts | None: ...


class HasJacobian(Protocol):
    def jacobian_blocks(self, samples: Tensor) -> "list[Block] | None":
        """Return the columns of all parameters, from formulas in place of tracing, or None to be traced."""
        ...


class HasDeterminants(Protocol):
    """A sum of determinants, and so antisymmetric by construction."""

    def orbital_matrices(self, electrons: Tensor) -> Tensor: ...


@runtime_checkable
class HasFixedParts(Protocol):
    part_types: ClassVar[tuple[type[nn.Module], ...]]
    """The fast paths read these modules' weights, so a part of any other type turns them off."""


@runtime_checkable
class HasPermutations(Protocol):
    def site_permutations(self) -> Tensor:
        """Return the permutations that the model is invariant under, `(n, n_sites)`. No rows mean no symmetry."""
        ...
