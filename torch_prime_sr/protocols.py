"""The interfaces between models, Hamiltonians and samplers. Your own classes need only match them, not inherit.

Only the protocols in `__all__` are public.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, runtime_checkable

from torch import Generator, Tensor, nn
from torch.distributed import ProcessGroup

if TYPE_CHECKING:
    from torch_prime_sr._jacobian.blocks import Block
    from torch_prime_sr._updates.jumps import Terms, Walkers
    from torch_prime_sr.spaces._shifts import Shifts

__all__ = ["ForwardLaplacian", "Hamiltonian", "Observable", "Sampler", "SpinShortcuts", "SpinSystem", "Updates"]


@runtime_checkable
class Hamiltonian(Protocol):
    """Any object with a local energy. Its `reference_energy()`, and its `space` or `molecule`, are used if present."""

    def local_energy(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return the local energy `(Hψ)(x) / ψ(x)` at each sample `x`, `(n,)`."""
        ...


@runtime_checkable
class Observable(Protocol):
    """Any quantity whose expectation is a mean of local values. With an attribute `shape`, they are `(n, *shape)`."""

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Return the local value `(Aψ)(x) / ψ(x)` of this observable `A` at each sample `x`, `(n,)`."""
        ...


@runtime_checkable
class SpinSystem(Hamiltonian, Protocol):
    """What the spin samplers need to know about a Hamiltonian."""

    n_sites: int
    magnetization: int | None
    """The total magnetisation Σσᶻ to which the states are restricted, or None for all states."""

    def exchange_pairs(self) -> Tensor:
        """Return the pairs of sites whose spins a sampler should try to exchange, `(n_pairs, 2)`."""
        ...


class Sampler(Protocol):
    """A source of samples from |ψ|².

    In place of `sample` and `weights` it may have `draw(model)`, which returns `Samples`.

    Three members are optional: `acceptance` is logged, `frozen()` is entered during an estimate, and `reseed(seed)` is
    called when training recovers from a blow-up. Under DDP it must have `process_group`, and split its batch over it.
    """

    @property
    def weights(self) -> Tensor | None:
        """The probabilities or counts of the latest samples, `(n,)`, or None if all have equal weight."""
        ...

    def sample(self, model: nn.Module) -> Tensor:
        """Return configurations, `(n, ...)`. Without weights, row `i` must always come from the same Markov chain."""
        ...

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...


class Updates(Protocol):
    """Fast updates: amplitude ratios for small changes to a batch of lattice configurations, without forward passes.

    A model offers them through a method `updates(x)`, for configurations `x` of shape `(n, n_modes)`, which may return
    None to fall back on forward passes. If the method has a parameter `space`, it receives the space of `x`, or None.
    The object is valid only for that batch and the current parameters, and is checked against `forward` on first use.

    A move adds `changes` to the configuration at the indices `modes`. The changes have the configurations' dtype, and
    flipping a spin ½ is −2 or +2. A change of 0 does nothing: it pads a short move, or marks a walker that stays. A
    mode may be listed twice in a move, but with at most one change other than 0. A move never leaves the space.
    """

    def ratios(self, modes: Tensor, changes: Tensor) -> Tensor:
        """Return `ψ(x')/ψ(x)` with sign or phase, `(n, k)`, for `k` moves per walker, given as `(n, k, width)`."""
        ...

    def move(self, modes: Tensor, changes: Tensor) -> None:
        """Apply one move to each walker, so that `x'` becomes the new `x`. `modes` and `changes` are `(n, width)`."""
        ...


class SpinShortcuts(Protocol):
    """Fast amplitude ratios and whole Metropolis sweeps for spins ½. `Updates` is simpler, and works in every space.

    A model offers these through a method `spin_shortcuts()`, which may return None to fall back on forward passes. They
    are used only if the model has no `Updates`. Sets of sites are padded at the end with -1.
    """

    def flip_sum(self, samples: Tensor, flips: Tensor, elements: Tensor) -> Tensor:
        """Return `Σₖ elements[:, k] · ψ(x with the sites flips[k] flipped) / ψ(x)`, `(n,)`.

        `samples` is `(n, n_sites)`, `flips` is `(n_terms, width)` and `elements` is `(n, n_terms)`.
        """
        ...

    def metropolis(self, walkers: Tensor, sites: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """Run Metropolis proposals on `walkers`, `(n, n_sites)`. Return the new walkers and each one's accepted count.

        `sites` is `(n_proposals, n, 1)` for flips, or `(n_proposals, n, 2)` for exchanges, which are rejected where
        the two spins are equal. A move is accepted if `|ψ'/ψ|²` exceeds its entry of `thresholds`, `(n_proposals, n)`.
        """
        ...


class CompiledWalk(Protocol):
    """The walk of Green's function Monte Carlo, compiled for the CPU, with one walker's tables kept between jumps."""

    def can_walk(self, shifts: "Shifts") -> bool:
        """Return whether `walk` serves an operator with these shifts."""
        ...

    def walk(self, terms: "Terms", shifts: "Shifts", walkers: "Walkers") -> None:
        """Let the walkers jump by the operator's shifts, as `_gfmc.walk.walk_in_torch` does."""
        ...


class CompiledLoops(CompiledWalk, Protocol):
    """What the loops over `Updates` do, compiled for the CPU. A model offers them inside `CompiledUpdates`."""

    def ratios(self, samples: Tensor, shifts: "Shifts", wanted: Tensor) -> Tensor:
        """Return `ψ(x + s) / ψ(x)`, `(n, n_shifts)`, where it is `wanted` and stays in the sector, and 0 elsewhere."""
        ...

    def sweep(
        self, walkers: Tensor, shifts: "Shifts", choices: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Offer the shifts `choices`, `(n_proposals, n)`, with `thresholds` as for `SpinShortcuts.metropolis`.

        Returned are the new walkers, which proposals were accepted, and log|ψ| up to a constant.
        """
        ...


class ElectronShortcuts(Protocol):
    """Amplitudes at fixed parameters, for a model in which moving one electron costs less than a forward pass."""

    is_compiled: bool
    bytes_per_ratio: int
    """The memory that `ratios` keeps for each point while it is being differentiated."""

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
        """Return `ψ'/ψ`, `(k, m)`, where electron `moved[k]` of sample `rows[k]` goes to `points[k]`, `(m, 3)`.

        The result has a first derivative for the points.
        """
        ...


class ForwardLaplacian(Protocol):
    """A model of electrons that computes its gradient and Laplacian itself, more cheaply than autograd does."""

    def gradient_and_laplacian(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the gradient of log ψ, `(n, n_electrons, 3)`, and its Laplacian, `(n,)`."""
        ...


class Wavefunction(Protocol):
    """What a model may have beside `forward`. Each method is asked for through `fast_paths.method`."""

    part_types: ClassVar[tuple[type[nn.Module], ...]]
    """The fast paths read these modules' weights, so a part of any other type turns them off."""
    borrows_updates: ClassVar[bool]
    """Whether it has updates only if its parts have, and so has none of its own to lose."""

    def signed(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of a real ψ, and log|ψ|, each `(n,)`."""

    def sample(self, n_samples: int, generator: Generator, /) -> Tensor:
        """Return independent draws from |ψ|²."""

    def jacobian_blocks(self, samples: Tensor) -> "list[Block] | None":
        """Return the columns of all parameters, from formulas in place of tracing, or None to be traced."""

    def orbital_matrices(self, electrons: Tensor) -> Tensor:
        """Return those whose determinants are summed. A model that has them is antisymmetric by construction."""

    def site_permutations(self) -> Tensor:
        """Return the permutations that the model is invariant under, `(n, n_sites)`. No rows mean no symmetry."""

    def updates(self, x: Tensor) -> Updates | None: ...

    def spin_shortcuts(self) -> SpinShortcuts | None: ...

    def electron_shortcuts(self) -> ElectronShortcuts | None: ...


@runtime_checkable
class Penalised(Protocol):
    """A Hamiltonian that adds a penalty to another, for training alone. It samples, and so has a state."""

    unpenalised: Hamiltonian
    process_group: ProcessGroup | None

    def without_penalty(self, energies: Tensor) -> tuple[Tensor, dict[str, float]]:
        """Take the penalty out of the latest local energies, and say what it was."""

    def state_dict(self) -> dict[str, Any]: ...

    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...
