"""Which atom each electron starts on, for the first walkers and for the first guess of Hartree-Fock."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from torch_prime_sr._molecules.elements import atomic_number, binding_energy, unpaired_electrons
from torch_prime_sr._molecules.molecule import Molecule
from torch_prime_sr._molecules.pseudopotentials import Pseudopotential

# How many electrons of one spin fill the first shell, the first two, and the first three.
_SHELL_ENDS = 1, 5, 14
_VALENCE_SHELL = 2


def first_walkers(molecule: Molecule, n_walkers: int, generator: torch.Generator) -> Tensor:
    """Return electrons in shells around their atoms, `(n_walkers, n_electrons, 3)`. An empty core fills only slowly."""
    homes = home_atoms(molecule)
    places = [
        spin[:index].count(atom)
        for spin in (homes[: molecule.n_up], homes[molecule.n_up :])
        for index, atom in enumerate(spin)
    ]
    filled = [each.n_core // 2 if each else 0 for each in _cores(molecule)]
    shells = molecule.charges.new_tensor(
        [1 + bisect_right(_SHELL_ENDS, filled[atom] + place) for atom, place in zip(homes, places, strict=True)]
    )
    spreads = (shells**3 / molecule.charges[homes]).clamp(max=1)
    noise = torch.randn(n_walkers, len(homes), 3, generator=generator, dtype=spreads.dtype, device="cpu")
    return molecule.positions[homes] + spreads[:, None] * noise


def innermost_exponents(molecule: Molecule) -> Tensor:
    """Return roughly how fast each atom's tightest orbital decays, in inverse Bohr. Without a core that is slow."""
    is_bare = torch.tensor([not (each and each.n_core) for each in _cores(molecule)], device="cpu")
    return torch.where(is_bare, molecule.charges, molecule.charges / _VALENCE_SHELL)


def _cores(molecule: Molecule) -> Sequence[Pseudopotential | None]:
    return molecule.pseudopotentials or [None] * len(molecule.symbols)


def home_atoms(molecule: Molecule) -> list[int]:
    """Return an atom for each electron, spin-up first."""
    in_cores = [each.n_core if each else 0 for each in _cores(molecule)]
    totals, target = _electron_counts(molecule, in_cores), molecule.n_up - molecule.n_down
    counts = [total - core for total, core in zip(totals, in_cores, strict=True)]
    unpaired = [min(unpaired_electrons(total) or count % 2, count) for total, count in zip(totals, counts, strict=True)]
    spins = _orient(molecule, unpaired, target)
    # Whole atoms may not add up to the molecule's spin. Then single electrons turn, unpaired ones first.
    while excess := sum(spins) - target:
        side = 1 if excess > 0 else -1
        able = (atom for atom, count in enumerate(counts) if count + side * spins[atom] > 0)
        spins[max(able, key=lambda atom: (side * spins[atom], counts[atom]))] -= 2 * side
    return [
        atom for side in (1, -1) for atom, count in enumerate(counts) for _ in range((count + side * spins[atom]) // 2)
    ]


def _electron_counts(molecule: Molecule, in_cores: list[int]) -> list[int]:
    """Start from neutral atoms. The loosest electrons leave first, and new ones go where they are bound best."""
    numbers = [atomic_number(symbol) for symbol in molecule.symbols]
    counts, atoms = list(numbers), range(len(numbers))
    for _ in range(molecule.charge):
        able = (atom for atom in atoms if counts[atom] > in_cores[atom])
        counts[min(able, key=lambda atom: binding_energy(numbers[atom], counts[atom]))] -= 1
    for _ in range(-molecule.charge):
        counts[max(atoms, key=lambda atom: binding_energy(numbers[atom], counts[atom] + 1))] += 1
    return counts


def _orient(molecule: Molecule, unpaired: list[int], target: int) -> list[int]:
    """Turn whole atoms' spins, one or two at a time, to reach `target` with neighbours as opposed as possible."""
    closeness = (1 / torch.cdist(molecule.positions, molecule.positions)).fill_diagonal_(0)
    pairs = torch.tensor(list(combinations_with_replacement(range(len(unpaired)), 2)), device="cpu")
    turns = closeness.new_ones(len(pairs), len(unpaired)).scatter_(1, pairs, -1)
    spins = closeness.new_tensor(unpaired)
    while True:
        options = torch.cat([spins[None], turns * spins])
        costs = 1e6 * (options.sum(1) - target).abs() + ((options @ closeness) * options).sum(1)
        if costs.min() > costs[0] - 1e-6:
            return [int(spin) for spin in spins]
        spins = options[costs.argmin()]
