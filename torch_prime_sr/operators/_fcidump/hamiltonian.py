"""The Hamiltonian of a file, which knows its starting determinant and the symmetry that is sought."""

import warnings
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy.linalg
import torch
from torch import nn

from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr.operators._fcidump.isym import CHOOSE
from torch_prime_sr.operators._fcidump.point_group import N_IRREPS, InSector, Sector, SignedInSector
from torch_prime_sr.operators._fcidump.start import Start, Starts
from torch_prime_sr.operators._hamiltonian import Reference
from torch_prime_sr.operators._lanczos import lowest_eigenvalue
from torch_prime_sr.operators._operator import Operator
from torch_prime_sr.operators._polynomials import Term
from torch_prime_sr.operators._symmetries import can_diagonalise

_DENSE_STATES = 4096
# Energies closer than this, in Hartree, count as equal.
_SAME_ENERGY = 1e-7
# Correlation and the coupling of spins can reverse the order of two determinants that are closer than this.
_CLOSE_DETERMINANTS = 0.1


class OrbitalHamiltonian(Operator):
    """The Hamiltonian of an FCIDUMP file. It acts on all irreps, but its exact energies are those within `sector`.

    Sums and multiples keep the sector, as long as their terms conserve it.
    """

    path: Path
    starts: Starts
    sector: Sector | None
    is_sector_chosen: bool
    """False for ISYM=1, which may be only a writer's default."""

    @cached_property
    def start(self) -> Start:
        """The determinant that training starts from."""
        return self.starts.within(self.sector)

    def projected(self, model: nn.Module) -> nn.Module:
        """Return a model that equals `model` on the states of the symmetry that is sought, and vanishes elsewhere."""
        if (sector := self._conserved) is None:
            return model
        self.space.check_model(model)
        return (SignedInSector if wavefunction.has_sign(model) else InSector)(model, sector)

    def ground_state_energy(self) -> float:
        """Return the lowest eigenvalue of the symmetry that is sought, by Lanczos."""
        if self._conserved is None:
            return super().ground_state_energy()
        energy = self._lowest[0]
        if doubt := self.doubt_of_default():
            warnings.warn(doubt, stacklevel=2)
        return energy

    def level(self, n_below: int) -> Reference | None:
        if (sector := self._conserved) is None:
            return super().level(n_below)
        n_below = checks.integer("n_below", n_below, minimum=0)
        if not (self.space.can_list and self.n_states <= _DENSE_STATES):
            return None
        if n_below >= len(inside := np.flatnonzero(sector.contains(self.basis_states()))):
            return None
        self.check_as_hamiltonian()
        found = scipy.linalg.eigvalsh(self.to_sparse()[inside][:, inside].toarray(), subset_by_index=(n_below, n_below))
        return Reference(float(found[0]), f"exact; level {n_below} of ISYM={sector.irrep + 1}, by diagonalisation")

    def doubt_of_default(self) -> str | None:
        """Return a warning if ISYM=1, which the user may not have meant, excludes a lower state."""
        if self.is_sector_chosen or not (rival := self.lower_state_elsewhere):
            return None
        return (
            f"{self.path} has ISYM=1, so the lowest totally symmetric state is sought, but {rival}. PySCF writes "
            f"ISYM=1 for any state. {CHOOSE}"
        )

    @cached_property
    def lower_state_elsewhere(self) -> str | None:
        """Says in words that another symmetry has a lower state, or in a large space that it may have."""
        if (sector := self._conserved) is None:
            return None
        if can_diagonalise(self):
            inside, outside = self._lowest
            return f"another symmetry has a lower state, at {outside:.6f}" if outside < inside - _SAME_ENERGY else None
        others = (Sector(sector.irreps, irrep) for irrep in range(N_IRREPS) if irrep != sector.irrep)
        energies = (self.starts.lowest(other).energy for other in others if other.has_states(self.starts.totals))
        is_close = any(energy < self.start.energy + _CLOSE_DETERMINANTS for energy in energies)
        return "another symmetry may have a lower state" if is_close else None

    def __radd__(self, other: object) -> Operator:
        # Python then asks this side first, so that the sector is kept on either side of a sum.
        return self + other

    @cached_property
    def _conserved(self) -> Sector | None:
        sector = self.sector
        return None if sector is None or any(map(sector.product, self.connecting_modes())) else sector

    @cached_property
    def _lowest(self) -> tuple[float, float]:
        """The lowest energy within the sector, and the lowest outside it, which is infinite unless cheap to compute."""
        assert self.sector is not None
        self.check_as_hamiltonian()
        matrix, is_inside = self.to_sparse(), self.sector.contains(self.basis_states()).numpy()
        inside, outside = (
            lowest_eigenvalue(matrix[rows][:, rows], self.connections.norm_bound) if rows.any() else np.inf
            for rows in (is_inside, ~is_inside & can_diagonalise(self))
        )
        return inside, outside

    def _doubts(self, model: nn.Module, generator: torch.Generator) -> Iterator[str]:
        yield from super()._doubts(model, generator)
        if (sector := self._conserved) is None:
            return
        states = self.space.random_states(64, generator)
        dtype, device = wavefunction.placement(model)
        others = states[~sector.contains(states)].to(dtype).to(device)
        leaks = len(others) > 0 and bool(wavefunction.evaluate(model, others).real.isfinite().any())
        if leaks and (rival := self.lower_state_elsewhere):
            yield (
                f"{self.path} is read with ISYM={sector.irrep + 1}, but {rival}, and this model can fall into it. "
                "Train hamiltonian.projected(model) in its place, or read the file with isym=0 to allow any symmetry."
            )

    def _with(self, terms: list[Term], size: int, other: Operator | None = None) -> Operator:
        result = OrbitalHamiltonian(self.space)
        vars(result).update(vars(super()._with(terms, size, other)))
        result.path, result.starts, result.sector = self.path, self.starts, self.sector
        result.is_sector_chosen = self.is_sector_chosen
        return result
