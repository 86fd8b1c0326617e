"""Slater determinants of lattice fermions, whose orbitals depend on where all particles are."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._input import checks
from torch_prime_sr._kernels import inference
from torch_prime_sr._lattices.hopping import free_orbitals, hopping_matrix
from torch_prime_sr._lattices.lattice import Lattice, checked_lattice
from torch_prime_sr.models._backflow.slater import occupied_determinants
from torch_prime_sr.models._sums import as_logarithm, signed_sum
from torch_prime_sr.spaces import Fermions
from torch_prime_sr.spaces._recognition import fermions_of

# Of the first corrections, beside orbitals whose entries are of order one. It fills the determinant's exact zeros.
_INITIAL_SCALE = 0.05


class Backflow(nn.Module):
    """Neural backflow for lattice fermions, `ψ(x) = exp(J(x)) Σₖ det Φₖ↑(x) det Φₖ↓(x)`, after Luo and Clark (2019).

    A perceptron of all occupations corrects the orbitals `Φ`, whose rows at the occupied sites form the determinants.
    The Jastrow factor `J` is quadratic in the occupations. For a real ψ, `forward` gives log|ψ| and `signed` the sign.

    Args:
        lattice: The sites and bonds.
        n_up: The number of particles with spin up.
        n_down: The number with spin down, or None for spinless fermions, which have one mode on each site.
        width: The number of hidden units in each layer of the perceptron.
        n_determinants: The number of terms `k`. If `n_up == n_down`, every second one starts with the spins swapped.
        orbitals: The initial orbitals of each spin, `(n_sites, count)`, such as `Hubbard.mean_field_orbitals()`. By
            default the lowest orbitals of free particles that hop along the bonds with a positive `t`.
        dtype: The precision. A complex dtype, or complex `orbitals`, makes ψ complex. The parameters are always real.

    Example:
        >>> sign, log_magnitude = Backflow(Lattice.chain(3), 1, 1).signed(torch.eye(3).repeat(1, 2).double())
        >>> sign.abs().tolist()
        [1.0, 1.0, 1.0]
    """

    _is_complex = False

    def __init__(
        self,
        lattice: Lattice,
        n_up: int,
        n_down: int | None,
        width: int = 64,
        n_determinants: int = 1,
        *,
        orbitals: Sequence[Tensor] | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        super().__init__()
        self.n_sites = checked_lattice(lattice).n_sites
        self.n_particles = Fermions(self.n_sites, n_up, n_down).totals
        if not any(self.n_particles):
            raise ValueError("Backflow needs at least one particle, got none.")
        if dtype not in (torch.float32, torch.float64, torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.float32, float64, complex64 or complex128, got {dtype!r}.")
        self.n_determinants = checks.integer("n_determinants", n_determinants)
        n_modes, width = self.space.n_modes, checks.integer("width", width)
        own = self._checked(lattice, orbitals)
        # A start that breaks the symmetry of the spins gets it back from its mirror image, with a singlet's sign.
        starts = own, own[::-1] if n_up == n_down else own
        start = torch.cat([each.flatten() for index in range(self.n_determinants) for each in starts[index % 2]])
        self._is_complex, dtype = dtype.is_complex or start.is_complex(), dtype.to_real()
        start = torch.view_as_real(start.to(torch.complex128)).flatten() if self._is_complex else start
        layers = nn.Linear(n_modes, width, dtype=dtype), nn.Linear(width, width, dtype=dtype)
        self.features = nn.Sequential(layers[0], nn.SiLU(), layers[1], nn.SiLU())
        self.orbitals = nn.Linear(width, len(start), dtype=dtype)
        self.jastrow = nn.Linear(n_modes, n_modes, bias=False, dtype=dtype)
        with torch.no_grad():
            for layer in layers:
                nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
            self.orbitals.weight.normal_(std=_INITIAL_SCALE / math.sqrt(width))
            self.orbitals.bias.copy_(math.sqrt(self.n_sites) * start)
            self.jastrow.weight.zero_()

    @property
    def space(self) -> Fermions:
        """The Hilbert space of the fermions that this model describes."""
        return fermions_of(len(self.n_particles) * self.n_sites, self.n_particles)

    def forward(self, occupations: Tensor) -> Tensor:
        """Return log|ψ| for a real ψ, or log ψ for a complex one, `(n,)`, for occupations `(n, n_modes)`."""
        return as_logarithm(*self.signed(occupations))

    def signed(self, occupations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign or phase of ψ, and log|ψ|, each `(n,)`, for occupations `(n, n_modes)`."""
        if occupations.shape[1:] != (self.jastrow.in_features,):
            raise ValueError(
                f"This Backflow has {self.jastrow.in_features} modes, but the samples have shape "
                f"{tuple(occupations.shape)}."
            )
        centred = 2 * occupations.to(self.jastrow.weight.dtype) - 1
        features = centred
        for layer in self.features:
            features = inference.linear(layer, features)
        entries = inference.linear(self.orbitals, features)
        entries = torch.complex(*entries.unflatten(1, (-1, 2)).unbind(2)) if self._is_complex else entries
        signs, values = occupied_determinants(
            entries.unflatten(1, (self.n_determinants, -1)), occupations, self.n_particles
        )
        values = values + (inference.linear(self.jastrow, centred) * centred).sum(1, keepdim=True) / 8
        if self.n_determinants == 1:
            return signs[:, 0], values[:, 0]
        return signed_sum(signs, values)

    def allow_phases(self) -> None:
        if not self._is_complex:
            self._is_complex, self.orbitals.out_features = True, 2 * self.orbitals.out_features
            for name, each in list(self.orbitals.named_parameters()):
                setattr(self.orbitals, name, nn.Parameter(torch.stack([each, 0 * each], 1).flatten(0, 1).detach()))

    def _checked(self, lattice: Lattice, orbitals: Sequence[Tensor] | None) -> list[Tensor]:
        if orbitals is None:
            free, is_open = free_orbitals(hopping_matrix(lattice, 1.0), self.n_particles)
            if is_open:
                warnings.warn(
                    "This filling is an open shell: the free orbitals are degenerate, and the random choice among them "
                    "can decide which state training finds. Use n_determinants=2, and compare several seeds and "
                    "orbitals=hubbard.mean_field_orbitals().",
                    stacklevel=3,
                )
            return free
        given = [torch.as_tensor(each, device="cpu") for each in orbitals]
        shapes = [(self.n_sites, count) for count in self.n_particles]
        if [each.shape for each in given] != shapes:
            raise ValueError(f"orbitals must be matrices of shapes {shapes}, got {[each.shape for each in given]}.")
        return given
