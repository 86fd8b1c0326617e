"""Which atom each electron starts on. Walkers do not cross between distant atoms, so wrong spins there would last."""

from itertools import combinations_with_replacement

import torch

from torch_prime_sr._chemistry.elements import COVALENT_RADII, UNPAIRED_ELECTRONS
from torch_prime_sr._chemistry.molecule import Molecule


def home_atoms(molecule: Molecule) -> list[int]:
    """Return an atom for each electron, spin-up first."""
    counts = _electron_counts(molecule)
    target = molecule.n_up - molecule.n_down
    spins = _orient(molecule, [UNPAIRED_ELECTRONS.get(count, count % 2) for count in counts], target)
    # Whole atoms may not add up to the molecule's spin. Then single electrons turn, unpaired ones first.
    while excess := sum(spins) - target:
        side = 1 if excess > 0 else -1
        able = (atom for atom, count in enumerate(counts) if count + side * spins[atom] > 0)
        spins[max(able, key=lambda atom: (side * spins[atom], counts[atom]))] -= 2 * side
    return [
        atom for side in (1, -1) for atom, count in enumerate(counts) for _ in range((count + side * spins[atom]) // 2)
    ]


def _electron_counts(molecule: Molecule) -> list[int]:
    """Start from neutral atoms. Large atoms lose electrons first, and those closest to a full shell gain them."""
    numbers = [int(number) for number in molecule.charges]
    counts, atoms = list(numbers), range(len(numbers))
    for _ in range(molecule.charge):
        able = (atom for atom in atoms if counts[atom])
        counts[max(able, key=lambda atom: (counts[atom] - numbers[atom], COVALENT_RADII[numbers[atom]]))] -= 1
    for _ in range(-molecule.charge):
        missing = [min((full - count for full in (2, 10, 18, 36) if full > count), default=8) for count in counts]
        counts[min(atoms, key=lambda atom: (counts[atom] - numbers[atom], missing[atom], -numbers[atom]))] += 1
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
