"""What the Hamiltonians of spins and of lattice fermions share: the sparse matrix and the exact energy."""

from abc import ABC, abstractmethod
from functools import cached_property

import scipy.linalg
import scipy.sparse
import torch
from torch import Tensor

from torch_prime_sr._geometry import spin_states
from torch_prime_sr._runtime import memory
from torch_prime_sr.hamiltonians._lanczos import lowest_eigenvalue
from torch_prime_sr.hamiltonians._pauli_sum import PauliSum
from torch_prime_sr.hamiltonians._references import Reference

# Lanczos on this many states takes a few seconds.
_CHEAP_STATES = 300_000
_DENSE_STATES = 4096
_LANCZOS_VECTORS = 25


class DiscreteHamiltonian(ABC):
    """An operator on sites of two states each, within a sector of the states."""

    _operator: PauliSum

    @property
    def pauli_sum(self) -> PauliSum:
        return self._operator

    @property
    @abstractmethod
    def n_states(self) -> int:
        """The number of states in the sector."""

    @abstractmethod
    def _codes(self, bytes_per_state: int, purpose: str) -> Tensor:
        """Return the sorted codes of the sector's states."""

    @abstractmethod
    def _decode(self, codes: Tensor, dtype: torch.dtype) -> Tensor: ...

    def basis_states(self, dtype: torch.dtype = torch.float64) -> Tensor:
        """Return the states that the rows of `to_sparse()` stand for, one in each row."""
        return self._decode(self._codes(8 * (self._operator.n_sites + 4), "The list of states"), dtype)

    def to_sparse(self) -> "scipy.sparse.csr_array":
        """Return the matrix within the sector, in the same basis as the local energies."""
        operator, n_sites = self._operator, self._operator.n_sites
        itemsize = 16 if operator.is_complex else 8
        n_bytes = 2 * (itemsize + 4) * (len(operator.flips) + 1) + itemsize * _LANCZOS_VECTORS
        codes = self._codes(n_bytes, "Exact diagonalisation")
        masks = codes.new_tensor([sum(1 << n_sites - 1 - site for site in each) for each in operator.polynomials])
        pieces = []
        for chunk in memory.chunks(len(codes), operator.bytes_per_sample, spin_states.CPU):
            elements = torch.column_stack(operator.matrix_elements(self._decode(codes[chunk], torch.float64)))
            rows, terms = elements.nonzero(as_tuple=True)
            targets = codes[chunk][rows] ^ masks[terms]
            columns = targets if len(codes) == 1 << n_sites else torch.searchsorted(codes, targets)
            entries = elements[rows, terms].numpy(), (rows.int().numpy(), columns.int().numpy())
            pieces.append(scipy.sparse.csr_array(entries, shape=(len(elements), len(codes))))
        return scipy.sparse.vstack(pieces, format="csr")

    def ground_state_energy(self) -> float:
        """Return the lowest eigenvalue within the sector, by Lanczos."""
        return lowest_eigenvalue(self.to_sparse(), self._operator.norm_bound)

    def reference_energy(self) -> Reference | None:
        """Return the ground-state energy if it is published, has a closed form or is cheap to compute."""
        return self._reference

    def level(self, n_below: int) -> Reference | None:
        """Return the eigenvalue that has `n_below` states under it, if that is cheap to compute."""
        if self._operator.n_sites > spin_states.MOST_SITES or not n_below < self.n_states <= _DENSE_STATES:
            return None
        # Lanczos cannot count the states of a degenerate level.
        found = scipy.linalg.eigvalsh(self.to_sparse().toarray(), subset_by_index=(n_below, n_below))
        return Reference(float(found[0]), f"exact; level {n_below}, by diagonalisation")

    @cached_property
    def _reference(self) -> Reference | None:
        if (known := self._known_energy()) is not None:
            return known
        if self._operator.n_sites <= spin_states.MOST_SITES and self.n_states <= _CHEAP_STATES:
            return Reference(self.ground_state_energy(), "exact; Lanczos")
        return None

    def _known_energy(self) -> Reference | None:
        return None
