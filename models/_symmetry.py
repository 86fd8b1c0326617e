"""Projecting any spin model on a sector of a group."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._geometry import groups
from torch_prime_sr._geometry.lattice import Lattice, checked_crystal, checked_lattice
from torch_prime_sr._geometry.sectors import sectors_at
from torch_prime_sr._jacobian.blocks import Block
from torch_prime_sr._runtime import checks, wavefunction
from torch_prime_sr._runtime.precision import like
from torch_prime_sr.models._projected_rbm import ProjectedRBM
from torch_prime_sr.models._rbm import RBM, widen_if_untrained
from torch_prime_sr.models._sums import log_sum
from torch_prime_sr.protocols import HasSpinShortcuts


class Symmetrized(nn.Module):
    """`ψ(x) = mean over g of conj(χ(g)) ψ_model(x[g])`, so that `ψ(x[g]) = χ(g) ψ(x)`.

    It costs one evaluation of `model` for each `g`. Its output is complex unless ψ is sure to be positive.

    The quantum numbers are those of the model's basis, since this class sees no Hamiltonian. Under Marshall's sign rule
    they differ from the physical ones if the number of spins down is odd: the wavevector by π along each axis of a
    chain or a square lattice. The spin parity differs if the number of rotated sites is odd.

    Args:
        model: Any wavefunction of spins. An `RBM` keeps its fast paths. If a sector is named and the `RBM` is
            untrained, its weights are scaled up in place, since the images of a nearly constant ψ would cancel.
        lattice: The sites.
        spin_inversion: Whether to project on `ψ(−x) = spin_parity · ψ(x)` as well.
        symmetries: A group of permutations, `(n_symmetries, n_sites)`. By default the lattice's space group, or the
            part of it that keeps `wavevector`.
        wavevector: `k`, Cartesian. A translation by `R` gets `χ = exp(−i k·R)`, and a rotation or reflection about the
            origin gets 1.
        characters: `χ` for each row of `symmetries`, for any one-dimensional representation.
        spin_parity: 1 or -1.

    Example:
        >>> ring = Lattice.chain(6)
        >>> model = Symmetrized(RBM(6, dtype=torch.complex128), ring, wavevector=2 * math.pi / 3)
        >>> model(torch.tensor([[1.0, 1, -1, 1, -1, -1]], dtype=torch.float64)).dtype
        torch.complex128
    """

    _images: Tensor
    # None for the trivial representation, which is the only one that the pickles of version 0.1 have.
    _characters: Tensor | None = None

    def __init__(
        self,
        model: nn.Module,
        lattice: Lattice,
        spin_inversion: bool = False,
        *,
        symmetries: Tensor | None = None,
        wavevector: float | Sequence[float] | Tensor | None = None,
        characters: Sequence[complex] | Tensor | None = None,
        spin_parity: int = 1,
    ) -> None:
        super().__init__()
        spin_inversion = checks.flag("spin_inversion", spin_inversion)
        if spin_parity not in (1, -1):
            raise ValueError(f"spin_parity must be 1 or -1, got {spin_parity!r}.")
        if spin_parity == -1 and not spin_inversion:
            raise ValueError("spin_parity=-1 needs spin_inversion=True, without which it would be ignored.")
        device = wavefunction.placement(model)[1]
        self.model, self.spin_inversion = model, spin_inversion
        images, found = _representation(checked_lattice(lattice), symmetries, wavevector, characters)
        if groups.is_empty(images, found, spin_parity if spin_inversion else None, None):
            raise ValueError(
                f"This sector is empty: no wavefunction of {lattice.n_sites} spins has these characters"
                f"{' and this spin parity' if spin_inversion else ''}. Choose others, or a smaller group."
            )
        if type(model) is RBM and (wavevector is not None or characters is not None or spin_parity == -1):
            widen_if_untrained(model)
        self.register_buffer("_images", images.to(device), persistent=False)
        found = torch.cat([found, spin_parity * found]) if spin_inversion else found
        # No buffer, because converting the module to a real dtype would drop its imaginary part.
        self._characters = None if (found == 1).all() else found

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        if spins.shape[1:] != self._images.shape[1:]:
            raise ValueError(
                f"The lattice has {self._images.shape[1]} sites, but the samples have shape {spins.shape}."
            )
        images = spins[:, self._images]
        if self.spin_inversion:
            images = torch.cat([images, -images], dim=1)
        signs, values = wavefunction.signed(self.model, images.flatten(0, 1))
        values = values.reshape(images.shape[:2]) - math.log(images.shape[1])
        if signs is None and self._characters is None and not values.is_complex():
            return values.logsumexp(1)
        factors = like(self._factors(), values.dtype.to_real()).to(values.device)
        return log_sum(factors if signs is None else factors * signs.reshape(values.shape), values)

    def site_permutations(self) -> Tensor:
        return self._images

    def spin_shortcuts(self) -> ProjectedRBM | None:
        """Return cheap amplitude ratios for the present parameters, if the model is an `RBM` on the CPU."""
        if not isinstance(rbm := wavefunction.fast_path(self.model, HasSpinShortcuts), RBM):
            return None
        return ProjectedRBM.if_safe(rbm, self._images, self.spin_inversion, self._factors())

    def jacobian_blocks(self, spins: Tensor) -> list[Block] | None:
        own = self.spin_shortcuts()
        return own.jacobian_blocks(spins) if own is not None and (spins.abs() == 1).all() else None

    def _factors(self) -> Tensor:
        """Return what multiplies each image's amplitude, on the CPU."""
        if self._characters is None:
            return torch.ones(len(self._images) * (1 + self.spin_inversion), dtype=torch.complex128, device="cpu")
        return self._characters.conj_physical().cpu()


def _representation(
    lattice: Lattice, symmetries: object, wavevector: object, characters: object
) -> tuple[Tensor, Tensor]:
    """Return the group that these arguments stand for, and its characters."""
    sector = None if wavevector is None else next(sectors_at(checked_crystal(lattice, "wavevector"), wavevector))
    if symmetries is None:
        symmetries = lattice.symmetries() if sector is None else sector.symmetries
    group = groups.checked_group(symmetries, lattice.n_sites)
    found = torch.ones(len(group), dtype=torch.complex128, device="cpu")
    if characters is not None:
        found = groups.checked_characters(symmetries, characters, group)
    if sector is None:
        return group, found
    rows = groups.places(group, sector.symmetries)
    if (rows < 0).any():
        raise ValueError("Some of these symmetries do not keep the wavevector. Leave symmetries out for all that do.")
    if characters is None:
        return group, sector.characters[rows]
    shifts = groups.places(group, lattice.translations()) >= 0
    if not torch.allclose(found[shifts], sector.characters[rows[shifts]]):
        raise ValueError("characters contradict wavevector: a translation by R has exp(−i k·R). Give only one of them.")
    return group, found
