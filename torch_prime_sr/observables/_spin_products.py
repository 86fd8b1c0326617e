"""Observables that are built from products of spins, which fermions and molecules have too."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._lattices.lattice import ARRAYS, checked_sites
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.spin_swaps import raised
from torch_prime_sr._wavefunctions.samples import Batch
from torch_prime_sr.hamiltonians._electronic import checked_electrons
from torch_prime_sr.observables._arguments import space_with_spins
from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._local import PAULI_MATRICES, spin_unit
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.operators._spin_products import multiplied, spin_product, total_spin_squared


class _OfOperators:
    """An observable that is measured through lattice operators, which follow the model's sign rule."""

    _operators: Sequence[Operator] = ()

    def _hold(self, hamiltonian: LatticeHamiltonian, sums: Iterable[list[Term]]) -> None:
        self.hamiltonian, self.is_hermitian = hamiltonian, True
        self._operators = [Operator(hamiltonian.space, terms).in_basis(hamiltonian.rotated_sites) for terms in sums]

    @property
    def model_basis(self) -> frozenset[int] | None:
        """The sites that the sign rule rotates in the model that it expects to measure, or None off a lattice."""
        return self._operators[0].rotated_sites if self._operators else None

    def in_basis(self, rotated_sites: frozenset[int]) -> Self:
        """Return this observable adapted to a model that was trained with a sign rule on `rotated_sites`."""
        result = copy.copy(self)
        result._operators = [operator.in_basis(rotated_sites) for operator in self._operators]
        return result


class DimerCorrelation(_OfOperators):
    """The connected correlation `⟨D D′⟩ − ⟨D⟩ ⟨D′⟩` of two bonds, where the bond `(i, j)` has `D = σᵢ·σⱼ`.

    For fermions, `σ` are the spin operators. Bonds that share a site do not commute, and get the real part.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on, of spins or of fermions with spin.
        bond: The two sites of `D`. They need not be neighbours.
        other: The two sites of `D′`, or a list of such pairs, which makes the estimate an array with an entry for each.
    """

    def __init__(
        self, hamiltonian: LatticeHamiltonian, bond: Sequence[int], other: Sequence[int] | Sequence[Sequence[int]]
    ) -> None:
        space = space_with_spins("DimerCorrelation", hamiltonian)
        listed: Any = other.tolist() if isinstance(other, ARRAYS) else other
        self._is_array = isinstance(listed, Sequence) and any(isinstance(pair, Iterable) for pair in listed)
        factor = 4 if spin_unit(hamiltonian) == PAULI_MATRICES else 1

        def dimer(name: str, pair: object) -> list[Term]:
            if len(sites := checked_sites(name, pair, space.n_sites)) != 2:
                raise ValueError(f"{name} must be a pair of sites, such as (0, 1), got {pair!r}.")
            return spin_product(space, sites[0], sites[1], factor)

        first, others = dimer("bond", bond), [dimer("other", pair) for pair in (listed if self._is_array else [listed])]
        self._hold(hamiltonian, [first, *others, *(multiplied(first, second) for second in others)])
        self.shape, self.unit = (len(self._operators),), spin_unit(hamiltonian)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local values of `D`, of each `D′` and of each `D D′`, `(n, 1 + 2 n_others)`.

        `estimate_observables` forms the connected correlations from them.
        """
        return torch.stack([operator.local_values(model, samples).real for operator in self._operators], dim=1)

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        """Expand `⟨D⟩ ⟨D′⟩` to first order in the two means, which carries their errors over."""
        first, (others, products) = values.real[:, :1], values.real[:, 1:].chunk(2, dim=1)
        first_mean, other_means = weights @ first, weights @ others
        connected = products - first_mean * others - (first - first_mean) * other_means
        return connected if self._is_array else connected[:, 0]


class SpinSquared(_OfOperators):
    """The total spin `S² = S (S + 1)`, in ħ²: 0 for a singlet, 0.75 for a doublet and 2 for a triplet.

    The unit is the same for a Hamiltonian that is written in Pauli matrices.

    Args:
        molecule: A `Molecule`, or else the Hamiltonian that the model is trained on: one of spins, of lattice fermions
            with spin, or of an FCIDUMP file.
    """

    unit = "ħ²"

    def __init__(self, molecule: Molecule | LatticeHamiltonian) -> None:
        if isinstance(molecule, Molecule):
            self._molecule = molecule
        elif isinstance(molecule, LatticeHamiltonian):
            self._hold(molecule, [total_spin_squared(space_with_spins("SpinSquared", molecule))])
        else:
            raise TypeError(
                f"Expected a Molecule, such as Molecule.named('LiH'), or the Hamiltonian of a lattice or of an FCIDUMP "
                f"file, got {type(molecule).__name__}."
            )

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local value `(S² ψ)(x) / ψ(x)` at each sample `x`, `(n,)`."""
        return self._operators[0].local_values(model, samples) if self._operators else self._by_swaps(model, samples)

    def _by_swaps(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return a molecule's `Sᶻ (Sᶻ + 1) + n_down − Σ ψ(x with two opposite spins swapped) / ψ(x)`, `(n,)`."""
        molecule, spin = self._molecule, (self._molecule.n_up - self._molecule.n_down) / 2
        x = checked_electrons(molecule, model, samples)
        total = torch.full_like(x[:, 0, 0], spin * (spin + 1))
        with full_precision(x.device):
            for down in range(molecule.n_down):
                total = total + raised(molecule, model, x, torch.full((len(x),), down, device=x.device))
        return total
