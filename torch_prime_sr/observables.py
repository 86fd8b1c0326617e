"""Quantities other than the energy, with error bars.

Spin observables refer to the physical basis, whatever sign rule the Hamiltonian applies. Their `σ` follows the
Hamiltonian's convention, which their attribute `unit` names: spin operators for spins above ½, for a `Heisenberg` with
`spin` given and for a sum of `sx`, `sy` and `sz`, and otherwise Pauli matrices. Any `Operator` is an observable too.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from typing import Any, Self

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.constants import moved
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._estimates.loop import estimate_observables
from torch_prime_sr._estimates.replicas import Fidelity, Renyi2
from torch_prime_sr._lattices.lattice import ARRAYS, checked_sites
from torch_prime_sr._molecules.molecule import Molecule, checked_molecule
from torch_prime_sr._molecules.spin_swaps import raised
from torch_prime_sr._wavefunctions.samples import Batch, configurations_of
from torch_prime_sr.hamiltonians._electronic import ElectronicHamiltonian, checked_electrons
from torch_prime_sr.hamiltonians._forces import core_forces, coulomb_forces, pulay_forces
from torch_prime_sr.operators import Operator
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._local import PAULI_MATRICES, in_own_unit, spin_unit
from torch_prime_sr.operators._polynomials import Term, rotated
from torch_prime_sr.operators._spin_products import has_spins, multiplied, spin_product, total_spin_squared
from torch_prime_sr.operators._stored import PauliSum
from torch_prime_sr.operators._terms import checked_term
from torch_prime_sr.spaces import Bosons, Fermions, Space, Spins

__all__ = [
    "ChargeStructureFactor",
    "Density",
    "DimerCorrelation",
    "DipoleMoment",
    "DoubleOccupancy",
    "Fidelity",
    "Forces",
    "Magnetization",
    "PauliObservable",
    "Renyi2",
    "SpinCorrelation",
    "SpinSquared",
    "StructureFactor",
    "VScore",
    "estimate_observables",
]


class PauliObservable:
    """An observable that is any Hermitian sum of Pauli strings.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on. It gives the basis and the magnetisation sector.
        terms: Triples of a coefficient, letters from "IXYZ", and one site for each letter, as `(0.5, "XX", (0, 1))`.
    """

    is_hermitian = True
    _operator: PauliSum

    def __init__(self, hamiltonian: LatticeHamiltonian, terms: Iterable[Term]) -> None:
        _n_sites(hamiltonian)
        operator = Operator(hamiltonian.space, [checked_term(hamiltonian.space, each) for each in terms])
        if not operator.is_hermitian:
            operator.check_as_hamiltonian()
        self.hamiltonian, self._connections = hamiltonian, operator.in_basis(hamiltonian.rotated_sites).connections

    @property
    def unit(self) -> str:
        """What X, Y and Z stand for, which is Pauli matrices for spin ½, and otherwise twice the spin operators."""
        return PAULI_MATRICES if self.hamiltonian.space.is_spin_half else "twice the spin operators"

    @cached_property
    def model_basis(self) -> frozenset[int]:
        """The sites that the sign rule rotates in the model that this observable expects to measure."""
        return self.hamiltonian.rotated_sites

    def in_basis(self, rotated_sites: frozenset[int]) -> Self:
        """Return this observable adapted to a model that was trained with a sign rule on `rotated_sites`."""
        if not (turned := rotated_sites ^ self.model_basis):
            return self
        result, space = copy.copy(self), self._connections.space
        result._connections = Connections(space, rotated(space, self._connections.polynomials, turned))
        result.model_basis = rotated_sites
        return result

    @cached_property
    def _connections(self) -> Connections:
        """Only older pickles come here."""
        return self._operator.upgraded(self.hamiltonian.space)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local value `(Aψ)(x) / ψ(x)` of this observable `A` at each sample `x`, `(n,)`."""
        return self._connections.local_values(model, samples)


class _InOwnUnit(PauliObservable):
    """A spin observable that is in spin operators if its Hamiltonian is, and otherwise in Pauli matrices."""

    def _hold(self, hamiltonian: LatticeHamiltonian, terms: Iterable[Term]) -> None:
        self.hamiltonian, self._connections = hamiltonian, in_own_unit(hamiltonian, terms).connections

    @property
    def unit(self) -> str:
        """What `σ` stands for, `"Pauli matrices"` or `"spin operators"`. It follows the Hamiltonian's convention."""
        return spin_unit(self.hamiltonian)


class Magnetization(_InOwnUnit):
    """The magnetisation per site, `Σᵢ σᵢ / N`, along `axis`, which is "x", "y" or "z"."""

    def __init__(self, hamiltonian: LatticeHamiltonian, axis: str = "z") -> None:
        n_sites, letter = _n_sites(hamiltonian), _letters(axis, most=1)
        self._hold(hamiltonian, [(1 / n_sites, letter, (site,)) for site in range(n_sites)])


class SpinCorrelation(_InOwnUnit):
    """The spin correlation `σᵢ σⱼ` of the sites `i` and `j`, summed over the components in `axes`, such as "xy"."""

    def __init__(self, hamiltonian: LatticeHamiltonian, i: int, j: int, axes: str = "xyz") -> None:
        sites = checked_sites("i and j", (i, j), _n_sites(hamiltonian), distinct=False)
        self._hold(hamiltonian, [(1.0, 2 * letter, sites) for letter in _letters(axes)])


class StructureFactor(_InOwnUnit):
    """The static spin structure factor `Σᵢⱼ exp(i q·(rᵢ − rⱼ)) σᵢ σⱼ / N` of `N` sites.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on.
        q: The wave vector in Cartesian components, such as `(π, π)`.
        axes: The spin components to sum over, as some of the letters "xyz".
        positions: The coordinates `r` of the sites, `(n_sites, dimension)`. By default the Hamiltonian's lattice's.
    """

    def __init__(
        self,
        hamiltonian: LatticeHamiltonian,
        q: float | Sequence[float],
        axes: str = "xyz",
        positions: Tensor | None = None,
    ) -> None:
        n_sites, letters = _n_sites(hamiltonian), _letters(axes)
        phases = _phases(hamiltonian, q, positions).tolist()
        terms: list[Term] = [(1 / n_sites, 2 * letter, (site, site)) for site in range(n_sites) for letter in letters]
        for first, second in combinations(range(n_sites), 2):
            strength = 2 * math.cos(phases[first] - phases[second]) / n_sites
            terms += [(strength, 2 * letter, (first, second)) for letter in letters]
        self._hold(hamiltonian, terms)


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
        space = _space_with_spins("DimerCorrelation", hamiltonian)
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


class VScore:
    """The V-score `N Var(E) / (E − E∞)²`, which falls with the energy's relative error but needs no exact energy.

    For spins, `N` is the number of sites, and `E∞` is the mean of the Hamiltonian's eigenvalues over all
    magnetisations. For particles, `N` is their number, and `E∞` is the mean over the states with that number of each
    species. In `evolve`, the score refers to the Hamiltonian at the time of each measurement.

    Reference:
        Wu et al., Science 386, 296 (2024).
    """

    unit = "dimensionless"
    _quenched: LatticeHamiltonian | None = None

    def __init__(self, hamiltonian: LatticeHamiltonian) -> None:
        _n_sites(hamiltonian, Space)
        self.hamiltonian = hamiltonian

    @property
    def model_basis(self) -> frozenset[int]:
        """The sites that the sign rule rotates in the model that it expects to measure."""
        return (self._quenched or self.hamiltonian).rotated_sites

    def for_hamiltonian(self, hamiltonian: Any) -> Self:
        """Return a `VScore` that refers to another Hamiltonian on the same space, as after a quench."""
        if not isinstance(hamiltonian, LatticeHamiltonian):
            raise TypeError(f"VScore needs an operator or a built-in Hamiltonian, got {type(hamiltonian).__name__}.")
        result = copy.copy(self)
        result._quenched = hamiltonian
        vars(result).pop("_mean_level", None)
        return result

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the local energies minus `E∞`, `(n,)`. `estimate_observables` forms the score from them."""
        # Nobody seeks the ground state of a quenched Hamiltonian, so it need not look for caveats on that.
        local = self.hamiltonian.local_energy if self._quenched is None else self._quenched.connections.local_values
        return local(model, samples) - self._mean_level

    @cached_property
    def _mean_level(self) -> float:
        space = self.hamiltonian.space
        averaged = Spins(space.n_sites, space.spin) if isinstance(space, Spins) else space
        return (self._quenched or self.hamiltonian).connections.mean_level(averaged)

    @property
    def _size(self) -> int:
        space = self.hamiltonian.space
        return sum(space.totals) if space.totals and not isinstance(space, Spins) else space.n_sites

    def linearise(self, values: Tensor, weights: Tensor) -> Tensor:
        """Expand the score to first order in the two means that it depends on, which carries their errors over."""
        mean = (weights * values).sum()
        squares = (values - mean).abs().square()
        shift = 2 * (weights * squares).sum() * (values - mean).real / mean.real
        return self._size * (squares - shift) / mean.real.square()


class _OnSites:
    """A quantity of lattice fermions or bosons on one site, or its mean over all."""

    def __init__(self, hamiltonian: LatticeHamiltonian, site: int | None = None) -> None:
        if not (isinstance(hamiltonian, LatticeHamiltonian) and isinstance(hamiltonian.space, Fermions | Bosons)):
            raise TypeError(f"{type(self).__name__} takes Hubbard or its like first, got {type(hamiltonian).__name__}.")
        self.hamiltonian, n_sites = hamiltonian, hamiltonian.space.n_sites
        self._sites = slice(None) if site is None else slice(checked_sites("site", [site], n_sites)[0], site + 1)

    def _occupations(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the occupation numbers of the chosen sites, `(n, n_species, sites)`."""
        samples = self.hamiltonian.space.checked(model, samples)
        return samples.reshape(len(samples), -1, self.hamiltonian.space.n_sites)[:, :, self._sites]


class Density(_OnSites):
    """The occupation `nᵢ↑ + nᵢ↓` of `site`, or the mean of all. If `n_particles` is one total, each mode is a site."""

    unit = "particles on a site"

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's density, `(n,)`."""
        return self._occupations(model, samples).sum(1).mean(1)


class DoubleOccupancy(_OnSites):
    """The double occupancy `nᵢ↑ nᵢ↓` of `site`, or its mean over all sites if `site` is None."""

    unit = "pairs on a site"

    def __init__(self, hamiltonian: LatticeHamiltonian, site: int | None = None) -> None:
        super().__init__(hamiltonian, site)
        if hamiltonian.space.n_modes != 2 * hamiltonian.space.n_sites:
            raise ValueError("DoubleOccupancy needs two spins. Give the Hamiltonian n_particles=(n_up, n_down).")

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's double occupancy, `(n,)`."""
        return self._occupations(model, samples).prod(1).mean(1)


class ChargeStructureFactor(_OnSites):
    """The charge structure factor `Σᵢⱼ exp(i q·(rᵢ − rⱼ)) (nᵢ − n̄) (nⱼ − n̄) / N` of fermions or bosons on `N` sites.

    `nᵢ` counts both spins, and `n̄` is the number of particles divided by `N`, so the value at `q = 0` is zero.

    Args:
        hamiltonian: The Hamiltonian that the model is trained on.
        q: The wave vector in Cartesian components, such as `(π, π)`.
        positions: The coordinates `r` of the sites, `(n_sites, dimension)`. By default the Hamiltonian's lattice's.
    """

    unit = "particles squared"

    def __init__(
        self, hamiltonian: LatticeHamiltonian, q: float | Sequence[float], positions: Tensor | None = None
    ) -> None:
        super().__init__(hamiltonian)
        phases = _phases(hamiltonian, q, positions)
        self._waves = torch.stack([phases.cos(), phases.sin()], dim=1)

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's `|Σᵢ exp(i q·rᵢ) (nᵢ − n̄)|² / N`, `(n,)`."""
        densities = self._occupations(model, samples).sum(1)
        excess = densities - densities.mean(1, keepdim=True)
        with full_precision(excess.device):
            return (excess @ moved(self._waves, excess.device, excess.dtype)).square().sum(1) / excess.shape[1]


class DipoleMoment:
    """The dipole moment `Σ Z R − Σ r` along `axis`, in e·Bohr (2.5417 debye). For an ion it depends on the origin."""

    unit = "e Bohr"

    def __init__(self, molecule: Molecule, axis: str = "z") -> None:
        self._axis = "XYZ".index(_letters(axis, most=1))
        self._nuclear = float(checked_molecule(molecule).charges @ molecule.positions[:, self._axis])

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return each sample's dipole moment, `(n,)`."""
        return self._nuclear - configurations_of(samples)[:, :, self._axis].sum(1)


class Forces:
    """The forces on the nuclei, `(n_atoms, 3)`, in Hartree/Bohr, from an estimator of finite variance.

    It works for any model, and includes pseudopotentials and the Pulay correction for a ψ that is not exact.
    """

    unit = "Hartree/Bohr"

    def __init__(self, hamiltonian: ElectronicHamiltonian) -> None:
        self.hamiltonian = getattr(hamiltonian, "unpenalised", hamiltonian)
        if not isinstance(self.hamiltonian, ElectronicHamiltonian):
            raise TypeError(f"Forces takes an ElectronicHamiltonian, got {type(self.hamiltonian).__name__}.")
        self.shape = len(self.hamiltonian.molecule.symbols), 3

    def local_values(self, model: nn.Module, samples: Batch) -> Tensor:
        """Return the force estimator at each sample, `(n, n_atoms, 3)`, in Hartree/Bohr."""
        molecule = self.hamiltonian.molecule
        samples = checked_electrons(molecule, model, samples)
        energies, gradient = self.hamiltonian.energy_and_gradient(model, samples)
        with full_precision(samples.device):
            forces = coulomb_forces(molecule, samples, gradient) + pulay_forces(molecule, samples, gradient, energies)
            return forces + core_forces(molecule, model, samples) if any(molecule.pseudopotentials) else forces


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
            self._hold(molecule, [total_spin_squared(_space_with_spins("SpinSquared", molecule))])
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


def _n_sites(hamiltonian: object, kind: type[Space] = Spins) -> int:
    if not (isinstance(hamiltonian, LatticeHamiltonian) and isinstance(hamiltonian.space, kind)):
        raise TypeError(f"A spin observable takes the spin Hamiltonian first, got {type(hamiltonian).__name__}.")
    return hamiltonian.space.n_sites


def _space_with_spins(name: str, hamiltonian: object) -> Space:
    if not isinstance(hamiltonian, LatticeHamiltonian):
        raise TypeError(f"{name} takes the lattice Hamiltonian first, got {type(hamiltonian).__name__}.")
    if not has_spins(space := hamiltonian.space):
        raise ValueError(
            f"{name} needs particles with spin, got {space}. Use spins, or fermions with n_particles=(n_up, n_down)."
        )
    return space


def _phases(hamiltonian: LatticeHamiltonian, q: float | Sequence[float], positions: Tensor | None) -> Tensor:
    """Return `q·r` for each site, `(n_sites,)`."""
    n_sites = hamiltonian.space.n_sites
    if positions is None:
        if hamiltonian.lattice is None:
            raise ValueError("This Hamiltonian has no lattice. Pass positions=lattice.positions.")
        positions = hamiltonian.lattice.positions
    places = torch.as_tensor(positions, dtype=torch.float64, device="cpu")
    vector = torch.as_tensor(q, dtype=torch.float64, device="cpu").reshape(-1)
    if places.shape != (n_sites, len(vector)):
        raise ValueError(
            f"The positions have shape {tuple(places.shape)}, which does not suit {n_sites} sites and a q "
            f"of {len(vector)} components."
        )
    return places @ vector


def _letters(axes: str, most: int = 3) -> str:
    letters = str(axes).upper()
    if not 1 <= len(set(letters) & set("XYZ")) == len(letters) <= most:
        raise ValueError(f"Expected {'one' if most == 1 else 'some'} of the axes 'x', 'y' and 'z', got {axes!r}.")
    return letters
