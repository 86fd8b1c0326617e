"""What the networks for molecules share: input features, envelopes, determinants and the cusp factor."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_prime_sr._devices.constants import placed
from torch_prime_sr._input import checks
from torch_prime_sr._kernels import inference
from torch_prime_sr._molecules.molecule import Molecule, checked_molecule, nuclei_of
from torch_prime_sr.models._sums import signed_sum

# In Bohr. A pseudopotential has no singularity for a cusp to cancel, so distances to it are rounded off within this.
_ROUNDING = 0.3


def new_linear(n_inputs: int, n_outputs: int, dtype: torch.dtype, fan_in: int = 0, bias: bool = True) -> nn.Linear:
    """Return a layer whose outputs have unit variance for `fan_in` inputs of unit variance."""
    layer = nn.Linear(n_inputs, n_outputs, bias=bias, dtype=dtype)
    nn.init.normal_(layer.weight, std=(fan_in or n_inputs) ** -0.5)
    if bias:
        nn.init.normal_(layer.bias)
    return layer


def check_dtype(dtype: object) -> None:
    if dtype not in (torch.float32, torch.float64):
        raise ValueError(f"dtype must be torch.float32 or torch.float64, got {dtype!r}.")


def check_electrons(model: nn.Module, electrons: Tensor, n_electrons: int) -> None:
    if electrons.shape[1:] != (n_electrons, 3):
        raise ValueError(
            f"This {type(model).__name__} takes electrons of shape (n, {n_electrons}, 3), got {tuple(electrons.shape)}."
        )


class OrbitalLayer(nn.Module):
    """All orbitals of one spin: a linear map times `Σ weight · exp(−|decay| r)` over the atoms."""

    def __init__(self, width: int, n_orbitals: int, n_atoms: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.linear = new_linear(width, n_orbitals, dtype)
        self.envelope_weight = nn.Parameter(torch.ones(n_atoms, n_orbitals, dtype=dtype))
        self.envelope_decay = nn.Parameter(torch.ones(n_atoms, n_orbitals, dtype=dtype))

    def forward(self, features: Tensor, distances: Tensor) -> Tensor:
        """Take `(n, electron, width)` and `(n, electron, n_atoms, 1)`, and return `(n, electron, n_orbitals)`."""
        envelopes = (self.envelope_weight * torch.exp(distances * -self.envelope_decay.abs())).sum(-2)
        return inference.linear(self.linear, features) * envelopes


# The name in the pickles of version 0.3 and before.
Orbitals = OrbitalLayer


class Cusp(nn.Module):
    """`−Σ c a² / (a + rᵢⱼ)`, whose slope at contact is Kato's: `c` is 1/4 for equal spins and 1/2 for opposite ones."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.ranges = nn.Parameter(torch.ones(2, dtype=dtype))

    def forward(self, separations: Tensor, n_up: int) -> Tensor:
        """Return the factor's logarithm, `(n,)`, for distances `(n, i, j, 1)`."""
        are_opposite = placed(pair_kinds, separations, separations.shape[1], n_up, dtype=torch.long)[1]
        ranges = self.ranges.abs()[are_opposite]
        strengths = placed(_cusp_strengths, separations, separations.shape[1], n_up)
        return ((separations + ranges).reciprocal() * (strengths * ranges.square())).sum((1, 2, 3))


def pair_kinds(n_electrons: int, n_up: int) -> "np.ndarray[Any, Any]":
    """Return which pairs of two electrons have equal spins, and which opposite ones, `(2, i, j, 1)`."""
    is_up = np.arange(n_electrons) < n_up
    are_equal = is_up[:, None] == is_up
    return np.stack([are_equal & ~np.eye(n_electrons, dtype=bool), ~are_equal])[..., None]


def _cusp_strengths(n_electrons: int, n_up: int) -> "np.ndarray[Any, Any]":
    """Return each ordered pair's half of `−c`."""
    return np.tensordot([-1 / 8, -1 / 4], pair_kinds(n_electrons, n_up), 1)


class Inputs(NamedTuple):
    """Vectors `(n, i, ·, 3)` and their lengths `(n, i, ·, 1)`: from each nucleus, and from each other electron."""

    from_nuclei: Tensor
    distances: Tensor
    between: Tensor
    separations: Tensor


class DeterminantNetwork(nn.Module, ABC):
    """A sum of dense determinants with isotropic envelopes. A subclass gives the layers before the orbitals."""

    orbitals: nn.ModuleList
    cusp: Cusp | None

    def __init__(self, molecule: Molecule, width: int, n_determinants: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.molecule = checked_molecule(molecule)
        self.width = checks.integer("width", width)
        self.n_determinants = checks.integer("n_determinants", n_determinants)
        check_dtype(dtype)
        self._n_up, self._n_electrons = molecule.n_up, molecule.n_electrons
        self._spins = [slice(0, self._n_up), slice(self._n_up, None)][: 2 if molecule.n_down else 1]

    def _add_orbitals(self, cusp: bool, dtype: torch.dtype) -> None:
        sizes = self.width, self.n_determinants * self._n_electrons, len(self.molecule.symbols)
        self.orbitals = nn.ModuleList(OrbitalLayer(*sizes, dtype) for _ in self._spins)
        self.cusp = Cusp(dtype) if checks.flag("cusp", cusp) else None

    @abstractmethod
    def _features(self, inputs: Inputs) -> Tensor:
        """Return `(n, n_electrons, width)`. Exchanging two electrons of one spin must exchange their rows."""

    def forward(self, electrons: Tensor) -> Tensor:
        """Return log|ψ|, `(n,)`, for electron positions `(n, n_electrons, 3)` in Bohr, with spin up first."""
        return self.signed(electrons)[1]

    def signed(self, electrons: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of ψ and log|ψ|, each `(n,)`, for electron positions `(n, n_electrons, 3)` in Bohr."""
        inputs = self._inputs(electrons)
        sign, log_psi = signed_sum(*inference.slogdet(self._matrices(inputs)), may_cancel=False)
        return sign, log_psi if self.cusp is None else log_psi + self.cusp(inputs.separations, self._n_up)

    def orbital_matrices(self, electrons: Tensor) -> Tensor:
        """Return the orbital matrices whose determinants are summed in ψ, `(n, n_determinants, electron, orbital)`."""
        return self._matrices(self._inputs(electrons))

    def _matrices(self, inputs: Inputs) -> Tensor:
        features = self._features(inputs)
        by_spin = zip(self.orbitals, self._spins, strict=True)
        rows = torch.cat([each(features[:, spin], inputs.distances[:, spin]) for each, spin in by_spin], dim=1)
        return torch.unflatten(rows, -1, (self.n_determinants, self._n_electrons)).transpose(1, 2)

    def _inputs(self, electrons: Tensor) -> Inputs:
        check_electrons(self, electrons, self._n_electrons)
        each = electrons.unsqueeze(2)
        from_nuclei, between = each - nuclei_of(self.molecule, electrons)[0], each - electrons.unsqueeze(1)
        distances = torch.linalg.vector_norm(from_nuclei, dim=-1, keepdim=True)
        if any(self.molecule.pseudopotentials):
            roundings = placed(_roundings, electrons, self.molecule)
            distances = (distances.square() + roundings.square()).sqrt() - roundings
        # The norm of a zero vector has no derivative, so the diagonal is moved off zero and then masked.
        diagonal, off_diagonal = placed(_diagonal, electrons, self._n_electrons)
        separations = torch.linalg.vector_norm(between + diagonal, dim=-1, keepdim=True) * off_diagonal
        return Inputs(from_nuclei, distances, between, separations)


def _roundings(molecule: Molecule) -> list[list[float]]:
    return [[_ROUNDING if each else 0.0] for each in molecule.pseudopotentials]


def _diagonal(size: int) -> list[list[list[list[bool]]]]:
    return [[[[(i == j) == on] for j in range(size)] for i in range(size)] for on in (True, False)]
