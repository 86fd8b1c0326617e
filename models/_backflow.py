"""Slater determinants of lattice fermions, whose orbitals depend on where all particles are."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry import fermion_states
from torch_prime_sr._geometry.lattice import Lattice, checked_lattice
from torch_prime_sr._runtime import checks
from torch_prime_sr.models._sums import signed_sum

# Of the first corrections, beside orbitals whose entries are of order one. It fills the determinant's exact zeros.
_INITIAL_SCALE = 0.05


class Backflow(nn.Module):
    """`ψ(x) = exp(J(x)) Σₖ det Φₖ↑(x) det Φₖ↓(x)`, after Luo and Clark (2019).

    A perceptron of all occupations corrects the orbitals `Φ`, whose rows at the occupied sites enter the determinants.
    The Jastrow factor `J` is quadratic in the occupations. `forward` gives log|ψ|, and `signed` the sign too.

    Args:
        lattice: The sites and bonds.
        n_up: The number of particles with spin up.
        n_down: The number with spin down, or None for spinless fermions, which have one mode on each site.
        width: The perceptron's hidden units.
        n_determinants: The terms of the sum. If `n_up == n_down`, every second one starts with the spins swapped.
        orbitals: Where each spin's start, `(n_sites, count)`, such as `Hubbard.mean_field_orbitals()`. By default the
            lowest of free particles that hop along the bonds with a positive `t`.
        dtype: The parameters' dtype.

    Example:
        >>> sign, log_magnitude = Backflow(Lattice.chain(3), 1, 1).signed(torch.eye(3).repeat(1, 2).double())
        >>> sign.abs().tolist()
        [1.0, 1.0, 1.0]
    """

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
        counts = {"n_up": n_up} if n_down is None else {"n_up": n_up, "n_down": n_down}
        self.n_particles = fermion_states.checked_counts(self.n_sites, "sites", **counts)
        if not any(self.n_particles):
            raise ValueError("Backflow needs at least one particle, got none.")
        if dtype not in (torch.float32, torch.float64):
            raise ValueError(f"dtype must be torch.float32 or float64, got {dtype!r}.")
        self.n_determinants = checks.integer("n_determinants", n_determinants)
        n_modes, width = len(counts) * self.n_sites, checks.integer("width", width)
        own = self._checked(lattice, orbitals)
        # A start that breaks the symmetry of the spins gets it back from its mirror image, with a singlet's sign.
        starts = own, own[::-1] if n_up == n_down else own
        start = torch.cat([each.flatten() for index in range(self.n_determinants) for each in starts[index % 2]])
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

    def forward(self, occupations: Tensor) -> Tensor:
        """Return log|ψ|, `(n,)`, for occupations `(n, n_modes)`."""
        return self.signed(occupations)[1]

    def signed(self, occupations: Tensor) -> tuple[Tensor, Tensor]:
        """Return the sign of ψ and log|ψ|, each `(n,)`."""
        if occupations.shape[1:] != (self.jastrow.in_features,):
            raise ValueError(
                f"This Backflow has {self.jastrow.in_features} modes, but the samples have shape "
                f"{tuple(occupations.shape)}."
            )
        centred = 2 * occupations.to(self.jastrow.weight.dtype) - 1
        entries = self.orbitals(self.features(centred)).unflatten(1, (self.n_determinants, -1))
        by_species = entries.split([self.n_sites * count for count in self.n_particles], dim=2)
        signs, values = torch.ones_like(entries[:, :, 0]), (self.jastrow(centred) * centred).sum(1, keepdim=True) / 8
        for own, filled, count in zip(by_species, occupations.split(self.n_sites, 1), self.n_particles, strict=True):
            if count:
                # The sites in rising order, which is that of the operators in a state. Empty ones go to place 0.
                places = (filled.cumsum(1) * filled).long()
                numbers = torch.arange(self.n_sites, device=filled.device).expand_as(places)
                sites = places.new_zeros(len(places), count + 1).scatter(1, places, numbers)[:, 1:]
                rows = sites[:, None, :, None].expand(-1, self.n_determinants, -1, count)
                sign, value = torch.linalg.slogdet(own.unflatten(2, (self.n_sites, count)).gather(2, rows))
                signs, values = signs * sign, values + value
        if self.n_determinants == 1:
            return signs[:, 0], values[:, 0]
        total, scale = signed_sum(signs, values)
        return total.sign(), total.abs().log() + scale

    def _checked(self, lattice: Lattice, orbitals: Sequence[Tensor] | None) -> list[Tensor]:
        if orbitals is None:
            free, is_open = fermion_states.free_orbitals(fermion_states.hopping_matrix(lattice, 1.0), self.n_particles)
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
        if [each.shape for each in given] != shapes or any(each.is_complex() for each in given):
            raise ValueError(
                f"orbitals must be real matrices of shapes {shapes}, got {[each.shape for each in given]}."
            )
        return given
