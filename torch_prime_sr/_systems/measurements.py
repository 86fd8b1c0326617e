"""What `--observe` offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.lattice import crystal_of
from torch_prime_sr._molecules.density import DensityGrid
from torch_prime_sr.hamiltonians import (
    ElectronicHamiltonian,
    TransverseFieldIsing,
)
from torch_prime_sr.observables import (
    ChargeStructureFactor,
    Density,
    DimerCorrelation,
    DipoleMoment,
    DoubleOccupancy,
    Forces,
    Magnetization,
    Renyi2,
    SpinSquared,
    VScore,
)
from torch_prime_sr.operators import Operator, number, sx, sy, sz
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._local import in_own_unit, spin_unit
from torch_prime_sr.operators._spin_products import has_spins
from torch_prime_sr.protocols import Observable
from torch_prime_sr.spaces import Spins


@dataclass(frozen=True)
class Measurement:
    observable: Observable
    points: Mapping[str, list[list[float]]] = field(default_factory=dict)
    """Where an array's components belong, under "positions" or "wavevectors". One that has such gets a picture."""
    nuclei: list[list[float]] | None = None
    """For forces, where the nuclei are, in Bohr."""
    files: Mapping[str, Callable[[Ranks], bytes]] = field(default_factory=dict)
    """What the observable has gathered beside its mean, by the name of its file. All ranks must ask together."""

    @property
    def unit(self) -> str:
        return str(getattr(self.observable, "unit", "as you defined it"))


# Each is built only if it is asked for.
Offers = Mapping[str, Callable[[], Measurement]]


@dataclass(frozen=True)
class _Combinations:
    """Hermitian sums of `parts`, with a column of `coefficients`, `(n_parts, n_components)`, for each."""

    parts: Sequence[Observable]
    coefficients: Tensor
    unit: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        values = torch.stack([part.local_values(model, samples) for part in self.parts], dim=1)
        # Only a whole sum is Hermitian, so the parts' imaginary values count where the coefficients have such.
        dtype = values.dtype.to_complex() if self.coefficients.is_complex() else values.dtype
        return (values.to(dtype) @ self.coefficients.to(dtype).to(values.device)).real


@dataclass(frozen=True)
class _Pairs:
    """A quantity of two sites, such as their spins' product, whose sums over pairs are measured."""

    hamiltonian: LatticeHamiltonian
    of_pair: Callable[[int, int], Operator]
    unit: str
    is_directed: bool = False
    """Whether it depends on the order of the sites."""

    def summed(self, pairs: Sequence[tuple[int, ...]]) -> Operator:
        total = sum((self.of_pair(*pair) for pair in pairs[1:]), self.of_pair(*pairs[0]))
        return total.in_basis(self.hamiltonian.rotated_sites)


def offers_of(hamiltonian: object) -> Offers:
    """Return what can be measured on a Hamiltonian of its kind."""
    if isinstance(hamiltonian, ElectronicHamiltonian):
        return _for_electrons(hamiltonian)
    if not isinstance(hamiltonian, LatticeHamiltonian):
        return {}
    if isinstance(space := hamiltonian.space, Spins):
        offers = for_spins(hamiltonian, "z" if isinstance(hamiltonian, TransverseFieldIsing) else "xyz")
    else:
        offers = _for_particles(hamiltonian)
    if has_spins(space):
        offers = {**offers, **_of_spin_products(hamiltonian)}
    entropy = partial(Measurement, Renyi2(range(space.n_sites // 2)))
    return {**offers, "v-score": partial(Measurement, VScore(hamiltonian)), "renyi2": entropy}


def for_spins(hamiltonian: LatticeHamiltonian, axes: str) -> Offers:
    """Return the offers of a spin Hamiltonian, whose correlations are summed over `axes`."""
    offers = {
        f"magnetization-{axis}": lambda axis=axis: Measurement(Magnetization(hamiltonian, axis)) for axis in "xyz"
    }

    def pairs(axes: str) -> _Pairs:
        def correlation(i: int, j: int) -> Operator:
            return in_own_unit(hamiltonian, [(1.0, 2 * axis, (i, j)) for axis in axes.upper()])

        return _Pairs(hamiltonian, correlation, f"{spin_unit(hamiltonian)}, {' + '.join(2 * axis for axis in axes)}")

    return {**offers, **_of_pairs(pairs(axes)), **_of_pairs(pairs("z"), "-z")}


def _for_particles(hamiltonian: LatticeHamiltonian) -> Offers:
    """Correlations are those of the spins, if there are two species, and otherwise of the densities."""
    space = hamiltonian.space
    has_spin, sites = space.n_modes == 2 * space.n_sites, range(space.n_sites)

    def densities() -> Measurement:
        parts = [Density(hamiltonian, site) for site in sites]
        return Measurement(_Combinations(parts, torch.eye(len(sites), device="cpu"), Density.unit))

    offers: dict[str, Callable[[], Measurement]] = {"density": densities}
    if has_spin:
        offers["double-occupancy"] = partial(Measurement, DoubleOccupancy(hamiltonian))

    def correlation(i: int, j: int) -> Any:
        return sum(each(space, i) * each(space, j) for each in ((sx, sy, sz) if has_spin else (number,)))

    def hops(i: int, j: int) -> Operator:
        return Operator(space, [(1.0, "+-", (i + each, j + each)) for each in range(0, space.n_modes, space.n_sites)])

    unit = "spin operators, xx + yy + zz" if has_spin else "particles squared"
    offers |= _of_pairs(_Pairs(hamiltonian, correlation, unit))
    if has_spin:
        along_z = _Pairs(hamiltonian, lambda i, j: sz(space, i) * sz(space, j), "spin operators, zz")
        offers |= _of_pairs(along_z, "-z")
    momenta = _of_pairs(_Pairs(hamiltonian, hops, "particles", is_directed=True)).get("structure-factor")
    if crystal := _crystal(hamiltonian):
        offers["charge-structure-factor"] = partial(_charge_structure_factor, crystal, hamiltonian)
    return offers | ({"momenta": momenta} if momenta else {})


def _of_spin_products(hamiltonian: LatticeHamiltonian) -> Offers:
    offers = {"spin": lambda: Measurement(SpinSquared(hamiltonian))}
    if (crystal := _crystal(hamiltonian)) and hamiltonian.lattice and (bonds := hamiltonian.lattice.bonds):
        offers["dimer-correlations"] = lambda: Measurement(
            DimerCorrelation(hamiltonian, bonds[0], bonds), {"positions": crystal.bond_separations(bonds).tolist()}
        )
    return offers


def _crystal(hamiltonian: LatticeHamiltonian) -> Crystal | None:
    return None if hamiltonian.lattice is None else crystal_of(hamiltonian.lattice)


def _charge_structure_factor(crystal: Crystal, hamiltonian: LatticeHamiltonian) -> Measurement:
    wavevectors, positions = crystal.wavevectors().tolist(), crystal.positions()
    parts = [ChargeStructureFactor(hamiltonian, q, positions) for q in wavevectors]
    factors = _Combinations(parts, torch.eye(len(parts), device="cpu"), ChargeStructureFactor.unit)
    return Measurement(factors, {"wavevectors": wavevectors})


def _of_pairs(pairs: _Pairs, suffix: str = "") -> Offers:
    if (crystal := _crystal(pairs.hamiltonian)) is None:
        return {}
    return {
        f"correlations{suffix}": partial(_correlations, crystal, pairs),
        f"structure-factor{suffix}": partial(_fourier_transform, crystal, pairs),
    }


def _for_electrons(hamiltonian: ElectronicHamiltonian) -> Offers:
    molecule = hamiltonian.molecule
    components = [DipoleMoment(molecule, axis) for axis in "xyz"]
    return {
        "dipole": partial(Measurement, _Combinations(components, torch.eye(3, device="cpu"), DipoleMoment.unit)),
        "forces": partial(Measurement, Forces(hamiltonian), nuclei=molecule.positions.tolist()),
        "spin": partial(Measurement, SpinSquared(molecule)),
        "density": lambda: Measurement(grid := DensityGrid(molecule), files={"density.cube": grid.as_cube}),
    }


def _correlations(crystal: Crystal, pairs: _Pairs) -> Measurement:
    """Between site 0 and each site, averaged over the translations."""
    images = crystal.translations().tolist()
    by_site = [
        tuple(sorted(tuple(sorted((each[0], each[site]))) for each in images)) for site in range(crystal.n_sites)
    ]
    # Opposite separations have the same pairs, and are measured once.
    groups = list(dict.fromkeys(by_site))
    picks = torch.eye(len(groups), dtype=torch.float64, device="cpu")[:, [groups.index(each) for each in by_site]]
    sums = _Combinations([pairs.summed(group) for group in groups], picks / len(images), pairs.unit)
    return Measurement(sums, {"positions": crystal.separations().tolist()})


def _fourier_transform(crystal: Crystal, pairs: _Pairs) -> Measurement:
    """`Σᵢⱼ exp(i q·(rᵢ − rⱼ)) Aᵢⱼ / N` at every wavevector, from one amplitude ratio for each pair of sites."""
    groups, positions = crystal.pairs_by_separation(pairs.is_directed), crystal.positions()
    separations = torch.stack([positions[first] - positions[second] for (first, second), *_ in groups])
    angles = separations @ (wavevectors := crystal.wavevectors()).T
    waves = (1j * angles).exp() if pairs.is_directed else angles.cos()
    sums = _Combinations([pairs.summed(group) for group in groups], waves / crystal.n_sites, pairs.unit)
    return Measurement(sums, {"wavevectors": wavevectors.tolist()})
