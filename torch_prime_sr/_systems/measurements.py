"""What `--observe` offers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry.crystal import Crystal
from torch_prime_sr._geometry.lattice import crystal_of
from torch_prime_sr._molecules.density import DensityGrid
from torch_prime_sr._runtime.ranks import Ranks
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, FermionHamiltonian
from torch_prime_sr.hamiltonians._spin import SpinHamiltonian
from torch_prime_sr.observables import (
    Density,
    DipoleMoment,
    DoubleOccupancy,
    Forces,
    Magnetization,
    PauliObservable,
    SpinSquared,
    VScore,
)
from torch_prime_sr.protocols import HasLattice, Observable


@dataclass(frozen=True)
class Measurement:
    observable: Observable
    points: Mapping[str, list[list[float]]] = field(default_factory=dict)
    """Where an array's components belong, under "positions" or "wavevectors". One that has such gets a picture."""
    nuclei: list[list[float]] | None = None
    """For forces, where the nuclei are, in Bohr."""
    files: Mapping[str, Callable[[Ranks], bytes]] = field(default_factory=dict)
    """What the observable has gathered beside its mean, by the name of its file. All ranks must ask together."""


# Each is built only if it is asked for.
Offers = Mapping[str, Callable[[], Measurement]]


@dataclass(frozen=True)
class _Combinations:
    """Sums of `parts`, with a column of `coefficients`, `(n_parts, n_components)`, for each."""

    parts: Sequence[Observable]
    coefficients: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        values = torch.stack([part.local_values(model, samples).real for part in self.parts], dim=1)
        return values @ self.coefficients.to(values.dtype).to(values.device)


def for_spins(hamiltonian: SpinHamiltonian, axes: str) -> Offers:
    """Return the offers of a spin Hamiltonian, whose correlations are summed over `axes`."""
    offers: dict[str, Callable[[], Measurement]] = {
        f"magnetization-{axis}": partial(Measurement, Magnetization(hamiltonian, axis)) for axis in "xyz"
    }
    if isinstance(hamiltonian, HasLattice) and (crystal := crystal_of(hamiltonian.lattice)) is not None:
        offers["correlations"] = partial(_correlations, hamiltonian, crystal, axes)
        offers["structure-factor"] = partial(_structure_factor, hamiltonian, crystal, axes)
    return offers | {"v-score": partial(Measurement, VScore(hamiltonian))}


def for_fermions(hamiltonian: FermionHamiltonian) -> Offers:
    """Return the density on each site, and for two species the double occupancy of the mean site."""
    n_sites = hamiltonian.n_modes // len(hamiltonian.n_particles)
    densities = _Combinations([Density(hamiltonian, site) for site in range(n_sites)], torch.eye(n_sites, device="cpu"))
    offers: dict[str, Callable[[], Measurement]] = {"density": partial(Measurement, densities)}
    if len(hamiltonian.n_particles) == 2:
        offers["double-occupancy"] = partial(Measurement, DoubleOccupancy(hamiltonian))
    return offers


def for_electrons(hamiltonian: ElectronicHamiltonian) -> Offers:
    molecule = hamiltonian.molecule
    components = [DipoleMoment(molecule, axis) for axis in "xyz"]
    return {
        "dipole": partial(Measurement, _Combinations(components, torch.eye(3, device="cpu"))),
        "forces": partial(Measurement, Forces(hamiltonian), nuclei=molecule.positions.tolist()),
        "spin": partial(Measurement, SpinSquared(molecule)),
        "density": lambda: Measurement(grid := DensityGrid(molecule), files={"density.cube": grid.as_cube}),
    }


def _correlations(hamiltonian: SpinHamiltonian, crystal: Crystal, axes: str) -> Measurement:
    """Between site 0 and each site, averaged over the translations."""
    images = crystal.translations().tolist()
    by_site = [
        tuple(sorted(tuple(sorted((each[0], each[site]))) for each in images)) for site in range(crystal.n_sites)
    ]
    # Opposite separations have the same pairs, and are measured once.
    groups = list(dict.fromkeys(by_site))
    picks = torch.eye(len(groups), dtype=torch.float64, device="cpu")[:, [groups.index(each) for each in by_site]]
    sums = _Combinations([_pair_sum(hamiltonian, each, axes) for each in groups], picks / len(images))
    return Measurement(sums, {"positions": crystal.separations().tolist()})


def _structure_factor(hamiltonian: SpinHamiltonian, crystal: Crystal, axes: str) -> Measurement:
    """At every wavevector, from one amplitude ratio for each pair of sites."""
    groups, positions, wavevectors = crystal.pairs_by_separation(), crystal.positions(), crystal.wavevectors()
    separations = torch.stack([positions[first] - positions[second] for (first, second), *_ in groups])
    waves = (separations @ wavevectors.T).cos() / crystal.n_sites
    sums = _Combinations([_pair_sum(hamiltonian, each, axes) for each in groups], waves)
    return Measurement(sums, {"wavevectors": wavevectors.tolist()})


def _pair_sum(hamiltonian: SpinHamiltonian, pairs: Sequence[tuple[int, ...]], axes: str) -> PauliObservable:
    terms = [(1.0, "", ()) if pair[0] == pair[1] else (1.0, 2 * axis, pair) for pair in pairs for axis in axes]
    return PauliObservable(hamiltonian, terms)
