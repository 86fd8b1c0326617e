"""What all Hamiltonians on a lattice share: local energies, connected states, the matrix and the exact energy."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.transfers import gathered_checks, refuse_if
from torch_prime_sr._input import checks
from torch_prime_sr._lattices.lattice import Lattice
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.caveats import Caveats
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of, from_samples
from torch_prime_sr.operators import _polynomials
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._lanczos import lowest_eigenvalue
from torch_prime_sr.spaces import Space

# Lanczos on this many states takes a few seconds.
_CHEAP_STATES = 300_000
_DENSE_STATES = 4096
_LANCZOS_VECTORS = 25
_LACK_OF_SIGNS = (
    "This Hamiltonian has positive or complex off-diagonal elements in this basis, so its ground state changes sign. A "
    "real log ψ is a positive wavefunction, and will converge above the ground-state energy. Use a model with complex "
    "output (--complex on the command line), or a basis without signs, such as operator.rotated(sublattice)."
)
_LACK_OF_PHASES = (
    "This Hamiltonian has complex elements, so its ground state has phases. A real model will converge above the "
    "ground-state energy. Use a model with complex output (--complex on the command line)."
)
_OTHER_BASIS = (
    "The model has another sign rule than this Hamiltonian, so it starts with the wrong signs, and may end far above "
    "the ground-state energy. Build it on hamiltonian.space."
)


@dataclass(frozen=True)
class Reference:
    """A known `energy` to compare a result with, usually the ground state's, and its `source` in words."""

    energy: float
    source: str


class LatticeHamiltonian(Caveats, ABC):
    """A Hermitian operator on the states of a `space`."""

    lattice: Lattice | None = None
    rotated_sites: frozenset[int] = frozenset()
    """The sites that the sign rule rotates. The physical ψ is the model's times the product of these sites' spins."""
    twist: tuple[float, ...] = ()

    @property
    @abstractmethod
    def space(self) -> Space:
        """The Hilbert space that the operator acts on."""

    @property
    @abstractmethod
    def connections(self) -> Connections:
        """The operator's matrix elements as tensors, from which local values are computed."""

    @abstractmethod
    def check_as_hamiltonian(self) -> None:
        """Raise ValueError if the operator is not Hermitian, or changes a quantity that its space conserves."""

    @cached_property
    def in_spin_operators(self) -> bool:
        """Whether observables of spins ½ are in spin operators, as those of larger spins always are, or in Pauli's."""
        return False

    @property
    def pauli_sum(self) -> Connections:
        return self.connections

    @property
    def n_states(self) -> int:
        """The dimension of the Hilbert space, within the sector of its conserved quantities."""
        return self.space.n_states

    @cached_property
    def needs_signs(self) -> bool:
        """Whether the ground state may change sign in this basis, so that a real log ψ cannot represent it."""
        return not self.has_positive_ground_state()

    def has_positive_ground_state(self, rotated_sites: frozenset[int] = frozenset()) -> bool:
        """Return whether no off-diagonal element is positive or complex after also rotating `rotated_sites`.

        The ground state is then positive in that basis (Perron-Frobenius). For fermions the answer is always False.
        """
        turned = _polynomials.rotated(self.space, self.connections.polynomials, rotated_sites)
        is_negative = (_polynomials.is_never_positive(each) for shift, each in turned.items() if shift)
        return not self.space.is_fermionic and all(is_negative)

    def local_energy(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energies `(Hψ)(x) / ψ(x)`, `(n,)`, of samples `(n, n_modes)`. Complex if log ψ or `H` is."""
        self.check_as_hamiltonian()
        space, x = self.space, configurations_of(samples)
        outside = f"Some samples lie outside this Hamiltonian's sector, {space.sector}. Build the sampler from it."
        with gathered_checks():
            if space.is_fermionic and not wavefunction.can_change_sign(model, space.checked(model, x)):
                raise ValueError(
                    "This model has no sign: a real log ψ is a positive wavefunction, which describes hard-core bosons "
                    "and not fermions. Use Backflow, or give the model a method signed(x) that returns the sign and "
                    "log|ψ|, or a complex output."
                )
            refuse_if(~space.is_in_sector(x := space.checked(model, x)).all(), lambda: ValueError(outside))
            energies = self.connections.local_values(model, x)
        self.find_caveat(model, warn=True)
        return from_samples(energies, samples)

    def connected_states(self, samples: Batch) -> tuple[Tensor, Tensor]:
        """Return the states `x'` connected to each sample `x`, `(n, k, n_modes)`, and `⟨x|H|x'⟩`, `(n, k)`.

        The first `x'` is `x` itself. `x` also stands in wherever the element is zero, so every `x'` lies in the space.
        """
        x = configurations_of(samples)
        diagonal, elements = self.connections.matrix_elements(x)
        others = torch.where(elements[..., None] != 0, self.connections.neighbours(x), x[:, None])
        return torch.cat([x[:, None], others], 1), torch.column_stack([diagonal, elements])

    def connecting_modes(self) -> list[tuple[int, ...]]:
        """Return the sets of modes that the off-diagonal terms change together, such as the two ends of a hop."""
        return [tuple(mode for mode, _ in shift) for shift in self.connections.polynomials if shift]

    def exchange_pairs(self) -> Tensor:
        """Return the pairs of modes that terms change together, `(n_pairs, 2)`, or all pairs if some are cut off."""
        pairs, size = (
            np.array([each for each in self.connecting_modes() if len(each) == 2], dtype=int).reshape(-1, 2),
            self.space.n_modes,
        )
        graph = scipy.sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size))
        if scipy.sparse.csgraph.connected_components(graph, directed=False)[0] > 1:
            return torch.triu_indices(size, size, 1, device=CPU).T
        return torch.from_numpy(pairs)

    def basis_states(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the configurations of all basis states, `(n_states, n_modes)`, in the order of `to_sparse()`."""
        return self.space.states(dtype)

    def to_sparse(self) -> "scipy.sparse.csr_array":
        """Return the operator as a SciPy sparse matrix, `(n_states, n_states)`, in the basis of the local energies."""
        operator, space = self.connections, self.space
        itemsize, width = 16 if operator.is_complex else 8, len(operator.polynomials)
        codes = space.codes(2 * (itemsize + 4) * width + itemsize * _LANCZOS_VECTORS, "Exact diagonalisation")
        pieces = []
        for chunk in memory.chunks(len(codes), operator.bytes_per_sample + 64 * width, CPU):
            states = space.decoded(codes[chunk], torch.float64)
            elements = torch.column_stack(operator.matrix_elements(states))
            rows, terms = elements.nonzero(as_tuple=True)
            changes = space.code_changes(states, operator.modes, operator.shifts)
            targets = codes[chunk][rows] + torch.nn.functional.pad(changes, (1, 0))[rows, terms]
            columns = torch.searchsorted(codes, targets) if space.totals else targets
            entries = elements[rows, terms].numpy(), (rows.int().numpy(), columns.int().numpy())
            pieces.append(scipy.sparse.csr_array(entries, shape=(len(elements), len(codes))))
        return scipy.sparse.vstack(pieces, format="csr")

    def ground_state_energy(self) -> float:
        """Return the exact ground-state energy within the sector, by Lanczos diagonalisation."""
        self.check_as_hamiltonian()
        return lowest_eigenvalue(self.to_sparse(), self.connections.norm_bound)

    def reference_energy(self) -> Reference | None:
        """Return the ground-state energy if it is published, has a closed form or is cheap to compute, or else None."""
        return self._reference

    def level(self, n_below: int) -> Reference | None:
        """Return the exact eigenvalue with `n_below` states below it, or None if there is none or over 4096 states."""
        self.check_as_hamiltonian()
        n_below = checks.integer("n_below", n_below, minimum=0)
        if not (self.space.can_list and n_below < self.n_states <= _DENSE_STATES):
            return None
        # Lanczos cannot count the states of a degenerate level.
        found = scipy.linalg.eigvalsh(self.to_sparse().toarray(), subset_by_index=(n_below, n_below))
        return Reference(float(found[0]), f"exact; level {n_below}, by diagonalisation")

    @cached_property
    def _reference(self) -> Reference | None:
        if (known := self._known_energy()) is None and self.space.can_list and self.n_states <= _CHEAP_STATES:
            return Reference(self.ground_state_energy(), "exact; Lanczos")
        return known

    def _known_energy(self) -> Reference | None:
        return None

    def _doubts(self, model: nn.Module, generator: torch.Generator) -> Iterator[str]:
        dtype, device = wavefunction.placement(model)
        samples = self.space.random_states(8, generator, dtype).to(device)
        if self.needs_signs and not wavefunction.can_change_sign(model, samples):
            yield _LACK_OF_SIGNS
        elif self.connections.is_complex and not wavefunction.profile(model, samples).is_complex:
            yield _LACK_OF_PHASES
        if getattr(model, "rotated_sites", self.rotated_sites) != self.rotated_sites:
            yield _OTHER_BASIS
