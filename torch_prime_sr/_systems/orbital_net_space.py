"""The OrbitalNets of one mean field, through which a long run grows."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch

from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.orbitals import FittedOrbitals
from torch_prime_sr._systems.search_space import Candidate, Design, Lengths
from torch_prime_sr.hamiltonians import ElectronicHamiltonian
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.samplers import ElectronSampler

WIDTHS = 32, 48, 64, 96
# In proposals. Even walkers that are warm need some, since a new sampler has to find its stride.
_BURN_IN, _WARM_BURN_IN = 300, 150
# Seconds on one core of a server from 2024: for each walker, electron and parameter, and for an operation of the solve.
_PER_PARAMETER, _PER_OPERATION = 7e-10, 1e-11
# The orbitals and the determinants cost as much as this many parameters.
_FIXED_PARAMETERS = 7000
# What each electron adds to a walker's cost if there are pseudopotentials, as a share of it.
_PER_VALENCE_ELECTRON = 0.2


def n_parameters(molecule: Molecule, width: int, n_determinants: int) -> int:
    """Return about how many there are, with dense determinants."""
    return width * (3 * width + 16 * (len(molecule.symbols) + 1) + 4 * n_determinants * molecule.n_electrons)


def has_time_to_grow(molecule: Molecule, seconds: float) -> bool:
    """Return whether so many seconds of one core are likely to suffice for twice the first width."""
    step = _seconds(molecule, 2 * WIDTHS[0], 1, OrbitalNetSpace.trial_walkers)
    return seconds > OrbitalNetSpace.lengths.enough * step


def _seconds(molecule: Molecule, width: int, n_determinants: int, n_walkers: int) -> float:
    size, n_electrons = n_parameters(molecule, width, n_determinants), molecule.n_electrons
    factor = 1 + any(molecule.pseudopotentials) * _PER_VALENCE_ELECTRON * n_electrons
    solve = _PER_OPERATION * n_walkers**2 * (size + 2 * n_walkers)
    return factor * _PER_PARAMETER * n_walkers * n_electrons * (size + _FIXED_PARAMETERS) + solve


@dataclass
class OrbitalNetSpace:
    """A `SearchSpace` with one candidate, whose designs differ in their width."""

    hamiltonian: ElectronicHamiltonian
    orbitals: FittedOrbitals
    n_determinants: int
    dense: bool
    dtype: torch.dtype

    lengths, trial_walkers = Lengths(piece=500, fewest=3000, enough=6000), 1024

    def first_design(self) -> Design:
        return {"width": WIDTHS[0]}

    def candidates(self) -> Iterator[Candidate]:
        yield Candidate("the mean field", design := self.first_design(), self.build(design))

    def build(self, design: Design) -> OrbitalNet:
        return OrbitalNet(
            self.hamiltonian.molecule,
            self.orbitals,
            width=design["width"],
            n_determinants=self.n_determinants,
            dense=self.dense,
            dtype=self.dtype,
        )

    def larger(self, design: Design) -> list[Design]:
        return [{"width": width} for width in WIDTHS if width >= design["width"]]

    def sector_of(self, design: Design) -> str:
        return f"multiplicity {self.hamiltonian.molecule.multiplicity}"

    def size_of(self, design: Design) -> str:
        return f"width {design['width']}"

    def least_walkers(self, design: Design) -> int:
        return self.trial_walkers

    def sampler(self, n_walkers: int, n_proposals: int | None, is_warm: bool) -> ElectronSampler:
        assert n_proposals is not None
        burn_in = _WARM_BURN_IN if is_warm else _BURN_IN
        return ElectronSampler(self.hamiltonian, n_walkers, n_proposals=n_proposals, burn_in=burn_in)

    def seconds(self, design: Design, n_walkers: int) -> float:
        return _seconds(self.hamiltonian.molecule, design["width"], self.n_determinants, n_walkers)
