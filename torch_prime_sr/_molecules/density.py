"""The electron density on a grid, counted from samples, and Gaussian's cube format for it."""

from itertools import product

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._molecules.elements import atomic_number
from torch_prime_sr._molecules.molecule import Molecule

# In Bohr. A finer grid would have too few samples in each cell.
_SPACING, _MARGIN = 0.2, 5.0
_MOST_CELLS = 2_000_000


class DensityGrid:
    """An observable, the number of electrons on the grid, that also remembers where they were."""

    unit = "electrons on the grid"

    def __init__(self, molecule: Molecule) -> None:
        self._molecule = molecule
        low, high = molecule.positions.aminmax(dim=0)
        sides = high - low + 2 * _MARGIN
        self._spacing = max(_SPACING, float(sides.prod() / _MOST_CELLS) ** (1 / 3))
        self._shape = 2 * (sides / (2 * self._spacing)).ceil().long() + 1
        self._origin = (low + high - self._spacing * (self._shape - 1)) / 2
        self._counts, self._n_samples = sides.new_zeros(self._shape.tolist()), 0

    def local_values(self, model: nn.Module, samples: Tensor) -> Tensor:
        """Share each electron between the eight grid points around it, which keeps the charge and the dipole."""
        places = (samples.detach().cpu().double() - self._origin) / self._spacing
        inside = ((places >= 0) & (places < self._shape - 1)).all(-1)
        cells, rests = places[inside].long(), places[inside].frac()
        for corner in map(cells.new_tensor, product((0, 1), repeat=3)):
            shares = torch.where(corner > 0, rests, 1 - rests).prod(1)
            self._counts.index_put_(tuple((cells + corner).T), shares, accumulate=True)
        self._n_samples += len(samples)
        return inside.sum(1).to(samples)

    def as_cube(self, ranks: Ranks) -> bytes:
        """Return the mean over all ranks' samples, in electrons for each cubic Bohr."""
        molecule, n_samples = self._molecule, sum(ranks.gather_objects(self._n_samples))
        density = ranks.sum(self._counts.clone()) / (n_samples * self._spacing**3)
        steps = self._spacing * torch.eye(3, dtype=torch.float64, device="cpu")
        atoms = torch.column_stack([molecule.charges, molecule.positions])
        heading = zip(
            [len(atoms), *self._shape.tolist(), *map(atomic_number, molecule.symbols)],
            [self._origin, *steps, *atoms],
            strict=True,
        )
        lines = [f"Electron density of {molecule}", f"In electrons/Bohr^3, from {n_samples} samples"]
        lines += [f"{count:5}" + "".join(f"{each:12.6f}" for each in values.tolist()) for count, values in heading]
        for row in density.flatten(0, 1).tolist():
            lines += ["".join(f"{each:13.5E}" for each in row[start : start + 6]) for start in range(0, len(row), 6)]
        return "".join(f"{line}\n" for line in lines).encode()
