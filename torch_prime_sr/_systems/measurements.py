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
    Density,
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
from torch_prime_sr.operators._local import in_own_unit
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


OfPair = Callable[[int, int], Operator]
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
    entropy = partial(Measurement, Renyi2(range(space.n_sites // 2)))
    return {**offers, "v-score": partial(Measurement, VScore(hamiltonian)), "renyi2": entropy}


def for_spins(hamiltonian: LatticeHamiltonian, axes: str) -> Offers:
    """Return the offers of a spin Hamiltonian, whose correlations are summed over `axes`."""
    offers = {
        f"magnetization-{axis}": lambda axis=axis: Measurement(Magnetization(hamiltonian, axis)) for axis in "xyz"
    }
    return {
        **offers,
        **_of_pairs(
            hamiltonian, lambda i, j: in_own_unit(hamiltonian, [(1.0, 2 * each, (i, j)) for each in axes.upper()])
        ),
    }


def _for_particles(hamiltonian: LatticeHamiltonian) -> Offers:
    """Correlations are those of the spins, if there are two species, and otherwise of the densities."""
    space = hamiltonian.space
    has_spin, sites = space.n_modes == 2 * space.n_sites, range(space.n_sites)
    densities = _Combinations([Density(hamiltonian, site) for site in sites], torch.eye(len(sites), device="cpu"))
    offers: dict[str, Callable[[], Measurement]] = {"density": partial(Measurement, densities)}
    if has_spin:
        offers["double-occupancy"] = partial(Measurement, DoubleOccupancy(hamiltonian))

    def correlation(i: int, j: int) -> Any:
        return sum(each(space, i) * each(space, j) for each in ((sx, sy, sz) if has_spin else (number,)))

    def hops(i: int, j: int) -> Operator:
        return Operator(space, [(1.0, "+-", (i + each, j + each)) for each in range(0, space.n_modes, space.n_sites)])

    offers |= _of_pairs(hamiltonian, correlation)
    # The sums over pairs hold both directions, and so miss the part that a twist makes odd.
    momenta = None if hamiltonian.twist else _of_pairs(hamiltonian, hops).get("structure-factor")
    return offers | ({"momenta": momenta} if momenta else {})


def _of_pairs(hamiltonian: LatticeHamiltonian, of_pair: OfPair) -> Offers:
    if hamiltonian.lattice is None or (crystal := crystal_of(hamiltonian.lattice)) is None:
        return {}
    return {
        "correlations": partial(_correlations, crystal, of_pair),
        "structure-factor": partial(_structure_factor, crystal, of_pair),
    }


def _for_electrons(hamiltonian: ElectronicHamiltonian) -> Offers:
    molecule = hamiltonian.molecule
    components = [DipoleMoment(molecule, axis) for axis in "xyz"]
    return {
        "dipole": partial(Measurement, _Combinations(components, torch.eye(3, device="cpu"))),
        "forces": partial(Measurement, Forces(hamiltonian), nuclei=molecule.positions.tolist()),
        "spin": partial(Measurement, SpinSquared(molecule)),
        "density": lambda: Measurement(grid := DensityGrid(molecule), files={"density.cube": grid.as_cube}),
    }


def _correlations(crystal: Crystal, of_pair: OfPair) -> Measurement:
    """Between site 0 and each site, averaged over the translations."""
    images = crystal.translations().tolist()
    by_site = [
        tuple(sorted(tuple(sorted((each[0], each[site]))) for each in images)) for site in range(crystal.n_sites)
    ]
    # Opposite separations have the same pairs, and are measured once.
    groups = list(dict.fromkeys(by_site))
    picks = torch.eye(len(groups), dtype=torch.float64, device="cpu")[:, [groups.index(each) for each in by_site]]
    sums = _Combinations([_pair_sum(of_pair, each) for each in groups], picks / len(images))
    return Measurement(sums, {"positions": crystal.separations().tolist()})


def _structure_factor(crystal: Crystal, of_pair: OfPair) -> Measurement:
    """At every wavevector, from one amplitude ratio for each pair of sites."""
    groups, positions, wavevectors = crystal.pairs_by_separation(), crystal.positions(), crystal.wavevectors()
    separations = torch.stack([positions[first] - positions[second] for (first, second), *_ in groups])
    waves = (separations @ wavevectors.T).cos() / crystal.n_sites
    sums = _Combinations([_pair_sum(of_pair, each) for each in groups], waves)
    return Measurement(sums, {"wavevectors": wavevectors.tolist()})


def _pair_sum(of_pair: OfPair, pairs: Sequence[tuple[int, ...]]) -> Operator:
    return sum((of_pair(*each) for each in pairs[1:]), of_pair(*pairs[0]))
